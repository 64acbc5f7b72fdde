"""Lists of frames, for notes."""

import numpy as np

_MOST_RUNS = 8


def numbered(numbers: np.ndarray) -> str:
    """Rising numbers, as in "0 to 4, 9"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    shown = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:_MOST_RUNS]]
    return ", ".join(shown) + (" and more" if len(runs) > _MOST_RUNS else "")
