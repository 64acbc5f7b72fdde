"""The table of features and the meshes, as files."""

from pathlib import Path

import pandas as pd
from trimesh.exchange.stl import export_stl

from gmp_model.files import SOFTWARE, atomic_write
from inference.results.csv_text import as_text
from inference.results.result import Result
from inference.results.surface import find_surface

_STL_HEADER_BYTES = 80


def write_features(table: pd.DataFrame, path: Path) -> Path:
    """As CSV, with the unit of its lengths in a column."""
    rounded = table.assign(probability=table["probability"].round(3), unit=table.attrs["unit"])
    guarded = rounded.map(as_text).rename(columns=as_text)
    with atomic_write(path) as scratch:
        guarded.to_csv(scratch, float_format="%.6g", compression=None)
    return path


def write_meshes(posterior: Result, folder: Path) -> list[Path]:
    """material_K.stl for each class that fills some voxel."""
    paths, header = [], SOFTWARE.encode().ljust(_STL_HEADER_BYTES)
    for material in range(posterior.model.num_classes):
        if len((mesh := find_surface(posterior, material)).faces):
            paths.append(mesh_path(folder, material))
            with atomic_write(paths[-1]) as scratch:
                scratch.write_bytes(header + export_stl(mesh)[_STL_HEADER_BYTES:])
    return paths


def mesh_path(folder: Path, material: int) -> Path:
    return folder / f"material_{material}.stl"
