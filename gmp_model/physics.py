"""What a real scan has that the paper's model lacks, as parts that can be switched on one by one."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gmp_model import checks
from gmp_model.errors import InputError

# The scales of the priors. Each leaves room for a poor laboratory scanner, and is the sd of a normal or half-normal.
BLUR_VARIANCE_SCALE = 1.0  # squared pixels
HARDENING_SCALE = 0.4  # the sd of a log attenuation over the spectrum; a factor of 4 across it is 0.5
MOST_HARDENING = 0.65  # a factor of 6: more would stand in for the shapes of thin parts
LEAST_HARDENING_SHARE = 0.3  # of the densest material's: what hardens in a metal hardens in a plastic too
SPECTRUM_SCALE = 0.4  # the log of an energy's share
AXIS_SCALE = 0.3  # columns
MOTION_SCALE = 0.1  # columns: what is left of each view's shift once the views are aligned
FRINGE_SCALE = 3.0  # squared pixels
SCATTER_SCALE = 0.1  # of the light
OFFSET_SCALE = 0.02  # line integrals, and so relative gains
AIR_LEVEL_SCALE = 0.05  # likewise
MOST_AIR_LEVEL = 0.15  # thousands of readings would overrule a normal's tail, and a wide, light body would pass for air
SHADING_SCALE = 0.05  # the range of the class means
CALIBRATION_SCALES = {"blur_variance": 0.03, "hardening": 0.01, "hardening_shares": 0.02, "spectrum": 0.03}
"""The sites that an earlier scan can calibrate, and by how much each may have drifted since."""
WIDEST_STD = 0.05
"""Wider deviations of single voxels would stand in for fine pores, as they pay nothing for their edges."""
MOST_CELLS = 8
PARTS = ("shares", "blur", "hardening", "axis", "offsets", "air", "shading")
FURTHER_PARTS = {"fringes": "blur", "scatter": "blur", "motion": "axis", "undeclared": "shading"}
"""Those that most scans lack, each with the part that it extends."""
# Offsets are a sum of fields that are smooth over so many pixels, and shading over so many voxels.
OFFSET_LENGTHS, SHADING_LENGTHS = (0.0, 2.0, 8.0), (3.0, 12.0)


@dataclass(frozen=True, kw_only=True)
class Physics:
    """Each part is a few sites of the model, and is inferred with the rest.

    Attributes:
        shares: the labels lie on cells finer than the voxels, so that a voxel may hold several materials.
        blur: the detector spreads light by a Gaussian.
        hardening: the beam has several energies, which each material attenuates in its own way.
        axis: the rotation axis lies a fraction of a column from where the operator has it.
        offsets: each detector pixel is off by the same amount in all views, which would make rings.
        air: the beam is not quite that of the flats, and changes from view to view. Air itself attenuates nothing.
        shading: each material's attenuation varies smoothly from place to place. That of air can only rise.
        calibration: values of some of the instrument's sites from an earlier scan, about which their priors are narrow.
        transmission: whether the readings are minus the log of a transmission. If not, they may be in any unit, there
            is no hardening, and the blur acts on the readings themselves.
        cells: how many cells lie along a voxel's side. None lets the fit choose. Without `shares` it is one.
        reading_scale: without `transmission`, the reading that stands for a line integral of one in the priors of the
            offsets and the air. None takes it from the data.
        widest_std: the most that the classes' inferred sd may be. None is `WIDEST_STD` contrasts, or no limit if the
            priors give `class_rate`.
        fringes: near-field phase contrast puts a bright and a dark fringe at every edge.
        scatter: some of the light is spread over much of the detector.
        motion: each view is shifted along the rows by a fraction of a column. These three extend `blur` or `axis`.
            None leaves one out, unless `fit_scan` finds that the scan shows it.
        light_floor: a transmission that was added to every reading before its log was taken, so that a count of zero
            is a reading too. It stands for two counts, and the likelihood is then Poisson's. `fit_scan` sets it where
            counts are few.
        undeclared: a broad class of small weight, "none of these materials", whose voxels keep their own attenuation.
            It extends `shading`. None leaves it out of the model as written, and lets a fit switch it on.
    """

    shares: bool = True
    blur: bool = True
    hardening: bool = True
    axis: bool = True
    offsets: bool = True
    air: bool = True
    shading: bool = True
    calibration: dict[str, Any] | None = field(default=None, hash=False)
    transmission: bool = True
    cells: int | None = None
    reading_scale: float | None = None
    widest_std: float | None = None
    fringes: bool | None = None
    scatter: bool | None = None
    motion: bool | None = None
    light_floor: float | None = None
    undeclared: bool | None = None

    @classmethod
    def only(cls, *parts: str) -> "Physics":
        """With the named `parts` on, and the others off."""
        for part in parts:
            checks.one_of("A part of the physics", part, [*PARTS, *FURTHER_PARTS])
        return cls(**dict[str, Any]({name: name in parts for name in PARTS} | dict.fromkeys(parts, True)))

    @property
    def needs_a_scanner(self) -> bool:
        return self.blur or self.hardening or self.axis or self.offsets or self.air

    def __post_init__(self) -> None:
        for name in (*PARTS, "transmission"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} in Physics must be True or False, not {value!r}.")
        object.__setattr__(self, "hardening", self.hardening and self.transmission)
        for name, base in FURTHER_PARTS.items():
            if not isinstance(value := getattr(self, name), bool | None):
                raise InputError(f"{name} in Physics must be True, False or None, not {value!r}.")
            if value and not getattr(self, base):
                raise InputError(f"{name} in Physics extends {base}. Switch that on too.")
        if self.light_floor is not None:
            checks.real_number("light_floor", self.light_floor, above=0)
        if (self.scatter or self.light_floor) and not (self.blur and self.transmission):
            raise InputError(
                "scatter and light_floor act on light. Switch on blur and transmission, or leave them out."
            )
        if self.cells is not None:
            object.__setattr__(self, "cells", checks.whole_number("cells", self.cells, 1))
            if self.cells > (MOST_CELLS if self.shares else 1):
                raise InputError(f"cells is {self.cells}, but can be at most {MOST_CELLS}, or 1 without shares.")
        if self.widest_std is not None:
            checks.real_number("widest_std", self.widest_std, above=0)
        if self.reading_scale is not None:
            checks.real_number("reading_scale", self.reading_scale, above=0)
            if self.transmission:
                raise InputError("The log of a transmission has no scale to choose. Leave out reading_scale.")
        if not isinstance(self.calibration or {}, dict):
            raise InputError("calibration must map sites to values, as attrs['physics']['response'] of a result does.")
        for name, value in (self.calibration or {}).items():
            checks.one_of("A calibrated site", name, CALIBRATION_SCALES)
            array, is_listed = checks.real_array(name, value), name in ("hardening_shares", "spectrum")
            if not np.isfinite(array).all() or array.ndim > is_listed:
                kind = "a list of finite numbers" if is_listed else "one finite number"
                raise InputError(f"The calibration of {name} must be {kind}, not {value!r}. Mend it, or leave it out.")
