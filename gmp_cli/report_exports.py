"""The files that `gmp report` writes for other programs."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from gmp_cli import own_files
from gmp_cli.outputs import Outputs, stack_files
from gmp_model import InputError
from inference import Posterior
from inference.results import volume_files
from inference.results.inspection_files import mesh_path, write_features, write_meshes
from inference.results.outline_files import check_outlines
from inference.results.surface import check_has_surfaces
from inference.scan_fit import export_tiffs


class Exports(NamedTuple):
    """Where each goes, as the flag of the same name gives it."""

    tiff: Path | None
    features: Path | None
    meshes: Path | None
    nifti: Path | None
    vtk: Path | None
    zarr: Path | None
    outlines: Path | None
    slice: int | None

    @property
    def flags(self) -> list[str]:
        return [f"--{name}" for name, value in self._asdict().items() if value is not None]

    def checked(self, posterior: Posterior, others: Outputs) -> Outputs:
        """Their files, after the `others`. It refuses an export that this result cannot give."""
        outputs = [*others, *stack_files(self.tiff), *([(self.features, own_files.FEATURES)] if self.features else [])]
        if self.meshes:
            check_has_surfaces(posterior)
            kind = own_files.meshes_of(posterior)
            outputs += [(mesh_path(self.meshes, material), kind) for material in range(posterior.model.num_classes)]
        if self.nifti:
            volume_files.check_nifti(posterior, self.nifti)
            outputs += [(path, own_files.NIFTI) for path in volume_files.nifti_paths(self.nifti)]
        if self.vtk:
            volume_files.check_vtk(posterior, self.vtk)
            outputs.append((self.vtk, own_files.VTK))
        if self.outlines:
            check_outlines(posterior, self.outlines, self.slice)
            outputs.append((self.outlines, own_files.OUTLINES))
        elif self.slice is not None:
            raise InputError("--slice chooses the slice that --outlines draws. Give --outlines too, or leave it out.")
        if self.zarr:
            if inside := [path for path, _ in outputs if path.resolve().is_relative_to(self.zarr.resolve())]:
                raise InputError(f"{inside[0]} would lie in the folder of --zarr. Give that a folder of its own.")
            volume_files.check_zarr(posterior, self.zarr)
        return outputs

    def write(self, posterior: Posterior, features: pd.DataFrame) -> list[Path]:
        written = export_tiffs(posterior, self.tiff) if self.tiff else []
        written += [write_features(features, self.features)] if self.features else []
        written += write_meshes(posterior, self.meshes) if self.meshes else []
        written += posterior.export_nifti(self.nifti) if self.nifti else []
        written += [posterior.export_vtk(self.vtk)] if self.vtk else []
        written += [posterior.export_zarr(self.zarr)] if self.zarr else []
        return written + ([posterior.export_outlines(self.outlines, self.slice)] if self.outlines else [])
