"""The raw scan that `gmp demo` and the tutorials start from."""

from pathlib import Path

import h5py
import numpy as np

from gmp_model.files import atomic_write
from gmp_model.phantoms import Phantom
from validation.lab_scans import PHOTONS, LabScan, lab_scan

PIXEL_MM = 0.1
# The first of the seeds that nothing was tuned on.
_SEED = 10
_SIZE, _VIEWS = 128, 60
_FRAMES, _DARK_LEVEL, _READ_NOISE = 20, 300, 5
_PIXEL_SIZE = "measurement/instrument/detector/actual_pixel_size_x"


def demo_scan() -> LabScan:
    """One slice of a disc with holes and dense parts, with blur, hardening, rings and shading. Lengths are pixels."""
    return lab_scan("all", _SIZE, num_views=_VIEWS, seed=_SEED)


def write_demo_scan(path: str | Path) -> Phantom:
    """Write `demo_scan` as a detector would give it, in Data Exchange HDF5. Returns the truth, per mm."""
    lab, rng = demo_scan(), np.random.default_rng(_SEED)
    columns = lab.operator.data_shape[-1]
    photons = {
        "data": np.reshape(lab.scan.readings, (-1, 1, columns)),
        "data_white": rng.poisson(PHOTONS, (_FRAMES, 1, columns)),
        "data_dark": np.zeros((_FRAMES, 1, columns)),
    }
    gains, darks = rng.normal(1, 0.05, columns), rng.normal(_DARK_LEVEL, 0.1 * _DARK_LEVEL, columns)
    with atomic_write(Path(path)) as scratch, h5py.File(scratch, "w") as file:
        for name, frames in photons.items():
            file[f"exchange/{name}"] = rng.normal(darks + gains * frames, _READ_NOISE).round().astype(np.uint16)
        for name, value, unit in (
            ("exchange/theta", lab.scan.angles_deg, "degrees"),
            (_PIXEL_SIZE, PIXEL_MM, "mm"),
        ):
            file.create_dataset(name, data=value).attrs["units"] = unit
    return Phantom(lab.volume / PIXEL_MM, lab.shares.argmax(axis=-1))


def is_demo_scan(path: Path) -> bool:
    """Whether it has just the arrays that `write_demo_scan` writes. The counts themselves differ by processor."""
    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        shapes = {name: file[name].shape for name in names if isinstance(file[name], h5py.Dataset)}
        expected: dict[str, tuple] = {f"exchange/data_{name}": (_FRAMES, 1, _SIZE) for name in ("white", "dark")}
        expected |= {"exchange/data": (_VIEWS, 1, _SIZE), "exchange/theta": (_VIEWS,), _PIXEL_SIZE: ()}
        return shapes == expected and file[_PIXEL_SIZE][()] == PIXEL_MM
