"""The [operator] section."""

from pathlib import Path
from typing import Any

from gmp_model import Identity, InputError, LinearOperator, MatrixOperator
from gmp_model.operators import Convolution, Fourier
from gmp_model.scans.formats import read_array, read_matrix
from gmp_model.scans.simulation import gaussian_psf, projector_around
from gmp_model.scans.text import read_angles

_CT = {"views", "arc", "angles", "num_columns", "voxel_size", "pixel_size", "center"}
_SOURCE = {"source_origin", "source_detector"}
KEYS = {
    "parallel": _CT,
    "fan": _CT | _SOURCE,
    "cone": _CT | _SOURCE | {"num_rows"},
    "blur": {"sigma", "psf", "sigma_range"},
    "matrix": {"matrix"},
    "identity": set(),
    "fourier": {"mask", "fraction"},
}


def build_operator(table: dict[str, Any], shape: Any, kinds: list[str]) -> LinearOperator:
    """`shape` is the default grid. A key may serve any of `kinds`, the types that the file sweeps over."""
    kind, shape = table["type"], table.get("shape", shape)
    if unused := sorted(table.keys() - {"type", "shape"} - set().union(*(KEYS[name] for name in kinds))):
        raise InputError(f'An operator of type "{kind}" has no use for {", ".join(unused)}. Remove it.')
    options = {key: value for key, value in table.items() if key in KEYS[kind]}
    if kind == "identity":
        return Identity(shape)
    if kind == "matrix":
        _require_one(options, "matrix")
        return MatrixOperator(read_matrix(options["matrix"]), shape)
    if kind == "fourier":
        _require_one(options, "mask", "fraction")
        if "fraction" in options:
            return Fourier.random(shape, options["fraction"])
        mask = read_array(options["mask"])
        return Fourier(table.get("shape", mask.shape), mask)
    if kind == "blur" and options.keys() == {"sigma_range"}:
        return Identity(shape)  # It only holds the grid, until the fit draws a width.
    if kind == "blur":
        _require_one(options, "sigma", "psf")
        psf = read_array(options["psf"]) if "psf" in options else gaussian_psf(options["sigma"], shape)
        return Convolution(shape, psf)
    _require_one(options, "views", "angles")
    if isinstance(options.get("angles"), Path):
        options["angles"] = read_angles(options["angles"]).in_degrees
    return projector_around(kind, shape, **options)


def _require_one(options: dict[str, Any], *keys: str) -> None:
    if sum(key in options for key in keys) != 1:
        raise InputError(f"This [operator] needs {' or '.join(keys)}. Give exactly one.")
