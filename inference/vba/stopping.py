"""When to stop, read off the free energy."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_CALM_SWEEPS = 2
_FALLING_SWEEPS = 5
# A loss of this many nats a voxel is far beyond the overshoot of an iteration that will settle.
_RUNAWAY = 10.0
_ROUNDING = 1000


class Verdict(NamedTuple):
    converged: bool
    reason: str
    diverged: bool = False


def judge(energies: Sequence[float], num_voxels: int, tolerance: float, max_sweeps: int) -> Verdict | None:
    """Why to stop after these sweeps, or None to go on."""
    count = len(energies)
    changes = [(after - before) / num_voxels for before, after in itertools.pairwise(energies)]
    lost = (max(energies) - energies[-1]) / num_voxels
    falling = len(changes) >= _FALLING_SWEEPS and max(changes[-_FALLING_SWEEPS:]) < -max(tolerance, 1e-4)
    if not math.isfinite(energies[-1]) or lost > _RUNAWAY or falling:
        return Verdict(False, f"diverged at sweep {count}", diverged=True)
    if len(changes) >= _CALM_SWEEPS and max(map(abs, changes[-_CALM_SWEEPS:])) < tolerance:
        return Verdict(
            True, f"converged after {count} sweeps: the free energy moves by under {tolerance:g} a voxel"
        )
    if count >= max_sweeps:
        return Verdict(
            False, f"stopped at the limit of {count} sweeps before the free energy settled; raise max_sweeps"
        )
    return None


def judge_rounding(energies: Sequence[float], num_terms: int, dtype: Any) -> Verdict | None:
    """Where steps cannot lower the free energy, a fall as small as its rounding means that nothing is left."""
    if len(energies) > 1 and 0 < energies[-2] - energies[-1] < _ROUNDING * np.finfo(dtype).eps * num_terms:
        return Verdict(
            True, f"converged after {len(energies) - 1} sweeps: the free energy moves only by rounding"
        )
    return None


def share_done(energies: Sequence[float], num_voxels: int, tolerance: float) -> float:
    """For a progress bar: how far the gain of a sweep has come down, in decades, from 1 to the tolerance."""
    gain = abs(energies[-1] - energies[-2]) / num_voxels if len(energies) > 1 else 1.0
    return float(np.clip(np.nan_to_num(math.log(gain + 1e-30) / math.log(min(tolerance, 0.5) + 1e-12)), 0, 1))
