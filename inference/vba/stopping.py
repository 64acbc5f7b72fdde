"""When to stop, read off the free energy."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_CALM_SWEEPS = 2
_FALLING_SWEEPS = 5
# A loss of this many nats a voxel is far beyond the overshoot of an iteration that will settle.
_RUNAWAY = 10.0


class Verdict(NamedTuple):
    converged: bool
    reason: str
    diverged: bool = False


def judge(energies: Sequence[float], num_voxels: int, tolerance: float, max_sweeps: int) -> Verdict | None:
    """Why to stop after these sweeps, or None to go on."""
    count = len(energies)
    changes = [(after - before) / num_voxels for before, after in zip(energies, energies[1:], strict=False)]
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
