"""CPU kernels for what a pixel gains by averaging light across it, as `gmp_model.instrument` declares it.

Arrays are (view, row, column). A neighbour beyond the detector is the pixel itself, which makes no step.
"""

import numpy as np

from gmp_model.instrument import APERTURE
from gmp_model.operators._cpu.native import compiled
from inference.cells.kernel.indexing import at, inlined, put


@compiled
def find_factors(factors: np.ndarray, logs: np.ndarray) -> None:
    """By which each pixel's light rises, from the `logs` of the light."""
    (views, rows, width), share = logs.shape, logs.dtype.type(APERTURE / 4)
    target, source, one = factors.reshape(-1), logs.reshape(-1), logs.dtype.type(1)
    for line in range(views * rows):
        start, below, above = _beside(line, rows, width)
        for own in range(start, start + width):
            put(target, own, _squares(source, own, below, above))
        for own in range(start + 1, start + width - 1):
            put(target, own, at(target, own) + _squares(source, own, -1, 1))
        if width > 1:
            target[start] += _squares(source, start, 0, 1)
            target[start + width - 1] += _squares(source, start + width - 1, -1, 0)
        for own in range(start, start + width):
            put(target, own, one + share * at(target, own))


@compiled
def pull_on_logs(pulls: np.ndarray, logs: np.ndarray, on_factors: np.ndarray) -> None:
    """The gradient of `sum(on_factors * factors)` for the `logs`."""
    (views, rows, width), share = logs.shape, logs.dtype.type(APERTURE / 2)
    target, source, weights = pulls.reshape(-1), logs.reshape(-1), on_factors.reshape(-1)
    for line in range(views * rows):
        start, below, above = _beside(line, rows, width)
        for own in range(start, start + width):
            put(target, own, share * _pull(source, weights, own, below, above))
        for own in range(start + 1, start + width - 1):
            put(target, own, at(target, own) + share * _pull(source, weights, own, -1, 1))
        if width > 1:
            target[start] += share * _pull(source, weights, start, 0, 1)
            target[start + width - 1] += share * _pull(source, weights, start + width - 1, -1, 0)


@inlined
def _beside(line: int, rows: int, width: int) -> tuple[int, int, int]:
    """Where a row starts, and the steps to the rows below and above it."""
    return line * width, -width * (line % rows > 0), width * (line % rows < rows - 1)


@inlined
def _squares(logs: np.ndarray, own: int, before: int, after: int) -> float:
    down, up = at(logs, own + before) - at(logs, own), at(logs, own + after) - at(logs, own)
    return down * down + up * up


@inlined
def _pull(logs: np.ndarray, weights: np.ndarray, own: int, before: int, after: int) -> float:
    log, weight = at(logs, own), at(weights, own)
    of_before = (log - at(logs, own + before)) * (weight + at(weights, own + before))
    return of_before + (log - at(logs, own + after)) * (weight + at(weights, own + after))
