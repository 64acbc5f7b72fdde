"""Reading a scan and correcting it: first what the readings themselves show, then what takes a rough reconstruction."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from gmp_model import ConeBeam, GaussMarkovPotts, InputError
from gmp_model.files import sync
from gmp_model.operators import storage
from gmp_model.scans import PreparedScan, Scan, ScanOptions
from gmp_model.scans.axis import arc_covered
from gmp_model.scans.line_integrals import read_line_integrals
from gmp_model.scans.on_disk import DiskArray
from gmp_model.scans.outline import Outline, find_outline
from gmp_model.scans.preparation import correct
from inference.results.posterior import Posterior
from inference.runtime import memory
from inference.runtime.store import Found
from inference.scan_fit import likeness
from inference.scan_fit.beam_hardening import without_beam_hardening
from inference.scan_fit.surroundings import without_surroundings

SHRINK = "Shrink the scan with --bin, --rows, --views or --size."
# With "auto", the corrections segment roughly into air and two materials.
_USUAL_CLASSES = 3
# On a shorter arc, a wrong shape can explain the hardening, so it is sought before the fit, from several guesses.
_SHORT_ARC_DEG = 120


class Corrected(NamedTuple):
    prepared: PreparedScan
    hardening: Any
    """The coefficients that were applied, or None."""
    outline: Outline | None

    def packed(self) -> Found:
        """For a stage's file. Arrays on disk stay there."""
        prepared, wider = self.prepared, self.prepared.wider_operator
        settings, arrays = storage.describe(prepared.operator)
        large = {name: getattr(prepared, name) for name in ("line_integrals", "noise_weights")}
        for array in large.values():
            if isinstance(array, DiskArray):
                sync(array.path)
        return {
            **{name: array.path.name if isinstance(array, DiskArray) else array for name, array in large.items()},
            **{f"operator.{name}": array for name, array in arrays.items()},
            "operator": settings,
            "wider_shape": None if wider is None else wider.shape,
            "notes": prepared.notes,
            "is_transmission": prepared.is_transmission,
            "warnings": prepared.warnings,
            "hardening": self.hardening,
            "outline": None if self.outline is None else self.outline.distances,
        }

    @classmethod
    def unpacked(cls, found: Found, folder: Any = None) -> "Corrected":
        arrays = {name.removeprefix("operator."): value for name, value in found.items() if "." in name}
        operator: Any = storage.rebuild(found["operator"], arrays)
        integrals, weights = (
            DiskArray(folder / found[name], operator.data_shape) if isinstance(found[name], str) else found[name]
            for name in ("line_integrals", "noise_weights")
        )
        prepared = PreparedScan(
            line_integrals=integrals,
            noise_weights=weights,
            operator=operator,
            wider_operator=None if found["wider_shape"] is None else operator.replace(shape=found["wider_shape"]),
            notes=tuple(found["notes"]),
            # Earlier releases kept neither of these.
            is_transmission=found.get("is_transmission", True),
            warnings=tuple(found.get("warnings", ())),
        )
        hardening = None if found["hardening"] is None else tuple(found["hardening"])
        return cls(prepared, hardening, None if found["outline"] is None else Outline(found["outline"]))


def rough_classes(model: GaussMarkovPotts) -> int:
    return _USUAL_CLASSES if model.num_classes == "auto" else model.num_classes


def corrected(
    scan: Scan,
    options: ScanOptions,
    model: GaussMarkovPotts,
    like: Posterior | None,
    tell: Callable[[str], object],
    folder: Path | None = None,
) -> Corrected:
    """With a `folder` the arrays lie in it, for a fit in slabs, which deals with the surroundings itself."""
    # The rays of a cone cross several slabs, so the detector's offsets would pass into the draft.
    physics, is_split = model.physics, folder is not None and isinstance(model.operator, ConeBeam)
    inferred = dataclasses.replace(physics, offsets=False) if physics and is_split else physics
    prepared = correct(read_line_integrals(scan, options, folder), scan, options, inferred)
    if prepared.wider_operator is not None and folder is None:
        try:
            memory.check_fits(prepared.wider_operator, 1)
        except InputError as error:
            raise InputError(f"{error} {SHRINK}") from None
    for note in (early_notes := prepared.notes):
        tell(note)
    if like is not None and folder is None:
        prepared = likeness.without_known_offsets(prepared, like)
    is_short = scan.is_circular and arc_covered(scan.angles_deg) < _SHORT_ARC_DEG
    outline = find_outline(prepared) if is_short and physics else None
    hardening = options.beam_hardening
    if hardening == "auto" or (hardening is None and physics and physics.hardening and is_short and like is None):
        prepared, hardening = without_beam_hardening(prepared, rough_classes(model), outline)
    if folder is None:
        prepared = without_surroundings(prepared, rough_classes(model))
    for note in prepared.notes[len(early_notes) :]:
        tell(note)
    return Corrected(prepared, hardening, outline)
