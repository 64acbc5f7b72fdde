"""Sums in double precision over arrays in single, which NumPy would first convert."""

from typing import Any

import numpy as np

from gmp_model.operators._cpu.native import compiled
from inference.cells.kernel.indexing import at, read_only


def sum_of_products(*factors: Any) -> float:
    """Of up to three arrays, element by element."""
    dtype = np.result_type(np.float32, *(np.asarray(each).dtype for each in factors))
    flat = [read_only(each, dtype) for each in np.broadcast_arrays(*factors)]
    return _sum_of_products(len(flat), *(flat * 3)[:3])


@compiled(fastmath={"reassoc", "contract"})
def _sum_of_products(count: int, first: np.ndarray, second: np.ndarray, third: np.ndarray) -> float:
    found = 0.0
    for place in range(first.size):
        term = np.float64(at(first, place))
        term *= at(second, place) if count > 1 else 1
        found += term * at(third, place) if count > 2 else term
    return found
