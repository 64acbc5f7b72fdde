"""What the warnings catch."""

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gmp_model import InputError, Physics, ResultWarning
from inference.scan_fit import fit_scan
from validation.faults import FAULTS, SOUND, faulty_scan
from validation.planted_scans import is_reported, planted_scan

# Nothing was set on these.
_SEEDS = range(10, 15)


def warnings_of(kind: str, seed: int, physics: Physics | None) -> tuple[str, ...]:
    """A refusal counts as one, and so does a note that views were moved back."""
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        try:
            fit = fit_scan(*faulty_scan(kind, seed), physics=physics)
            return (*fit.warnings, *(note.lower() for note in fit.attrs["notes"] if "Moved them" in note))
        except InputError as refusal:
            return (str(refusal),)


def faults(_: Path, seeds: Iterable[int] = _SEEDS) -> Iterator[dict[str, Any]]:
    for kind in [*FAULTS, *SOUND]:
        found = [" ".join(warnings_of(kind, seed, Physics())) for seed in seeds]
        named = sum(FAULTS[kind] in each for each in found) if kind in FAULTS else 0
        yield {"kind": kind, "scans": len(found), "warned": sum(map(bool, found)), "with the true cause": named}


def planted(_: Path, count: int = 100) -> Iterator[dict[str, Any]]:
    """Of things that back-projection shows at six sds, how many are reported; and of sound scans, how many warn."""
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        seen = [each for each in map(planted_scan, range(100, 100 + count)) if each.score >= 6]
        missed = [each for each in seen if not is_reported(fit_scan(each.scan, 2, physics=Physics()), each)]
        scores = [round(each.score, 1) for each in missed]
        yield {"scans": "planted", "of": len(seen), "reported": len(seen) - len(missed), "scores of the rest": scores}
        sound = [planted_scan(seed, excess=0) for seed in range(300, 300 + count)]
        warned = sum(bool(fit_scan(each.scan, 2, physics=Physics()).warnings) for each in sound)
        yield {"scans": "sound", "of": count, "reported": warned, "scores of the rest": []}
