"""The choices in getting from a scan to a problem."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any

from gmp_model import checks
from gmp_model.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """How to prepare a scan. Columns and lengths are those of the unbinned detector.

    Attributes:
        size, voxel_size: voxels a side, and their size. By default the grid matches the binned detector;
            with one of them given, it covers the same field.
        bin: how many detector pixels to merge, each way.
        center, tilt: the axis's column, and a cone-beam detector's rotation in degrees. "auto" finds them;
            None takes the file's, and finds those that it lacks.
        i0: the reading through air, where there are no flats. None takes it from the detector's margins.
        saturation: readings at or above this are left out. None recognises a detector's full scale.
        weights: whether to trust each reading in proportion to its counts.
        stripes: whether to remove the stripes that uneven detector gain leaves.
        beam_hardening: "auto", or (c0, c1, ...) to replace each line integral p by c0 + c1 p + ...
    """

    size: int | None = None
    voxel_size: float | None = None
    bin: int = 1
    center: Any = None
    tilt: Any = None
    i0: float | None = None
    saturation: float | None = None
    weights: bool = True
    stripes: bool = True
    beam_hardening: Any = None

    def replace(self, **changes: Any) -> "ScanOptions":
        return dataclasses.replace(self, **changes)

    def __post_init__(self) -> None:
        for name in ("center", "tilt", "beam_hardening"):
            if isinstance(word := getattr(self, name), str):
                object.__setattr__(self, name, word.strip().lower())
        checks.whole_number("--bin", self.bin, 1)
        if self.size is not None:
            checks.whole_number("--size", self.size, 2)
        for name in ("voxel_size", "i0", "saturation"):
            if getattr(self, name) is not None:
                checks.real_number(f"--{name.replace('_', '-')}", getattr(self, name), above=0)
        for name in ("center", "tilt"):
            if (value := getattr(self, name)) is not None and value != "auto":
                object.__setattr__(self, name, _number(f"--{name}", value, "a number"))
        object.__setattr__(self, "beam_hardening", _coefficients(self.beam_hardening))


def _number(name: str, value: Any, expected: str) -> float:
    try:
        return checks.real_number(name, float(value))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be auto or {expected}, not {value!r}.") from None


def _coefficients(value: Any) -> Any:
    if value is None or (isinstance(value, str) and value in ("auto", "none")):
        return None if value == "none" else value
    expected = "the coefficients c0,c1,c2,... of c0 + c1 p + c2 p^2 + ..., such as 0,1,0.1"
    parts = re.split(r"[,\s]+", value.strip()) if isinstance(value, str) else value
    if not hasattr(parts, "__len__") or len(parts) < 2:
        raise InputError(f"--beam-hardening must be auto or {expected}, not {value!r}.")
    return tuple(_number("--beam-hardening", part, expected) for part in parts)
