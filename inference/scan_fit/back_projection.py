"""The classical reconstruction of a result's data, to show beside the fit."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gmp_model import Projector
from gmp_model.operators.window import unwrapped
from gmp_model.scans.robust import bridged
from inference.results.result import Result
from inference.scan_fit.large.layout import cut, part_of

# Voxels at a time.
_SLAB_SIZE = 2**24
# In voxel-views: 256^3 from 2,048 views, or 512^3 from 256.
_MOST_WORK = 2**35


def can_back_project(posterior: Result, window: list[range]) -> bool:
    """Whether the operator has a filtered back-projection, and it is quick enough for the slices of `window`."""
    operator = unwrapped(posterior.model.operator)[0]
    voxels = (window[0].stop - window[0].start) * math.prod(operator.shape[1:])
    return isinstance(operator, Projector) and voxels * operator.data_shape[0] <= _MOST_WORK


def back_projection(posterior: Result, window: list[range]) -> np.ndarray:
    """At the voxels that `window` names along each axis."""
    start = unwrapped(posterior.model.operator)[1]
    window = [range(each.start + by, each.stop + by, each.step) for each, by in zip(window, start, strict=True)]
    planes, within = np.array(window[0]), tuple(slice(each.start, each.stop, each.step) for each in window[1:])
    values = np.empty(tuple(map(len, window)), np.float32)
    for kept, first, operator, data in _slabs(posterior):
        if (is_here := (planes >= kept.start) & (planes < kept.stop)).any():
            volume = np.asarray(operator.filtered_back_projection(_line_integrals(posterior, data)))
            values[is_here] = volume[:, *within][planes[is_here] - first]
    return values


def _slabs(posterior: Result) -> Iterator[tuple[slice, int, Any, Any]]:
    """The planes that each gives, the first that it holds, its projector, and the index of its readings."""
    operator = unwrapped(posterior.model.operator)[0]
    if len(shape := operator.shape) < 3 or math.prod(shape) <= _SLAB_SIZE:
        yield slice(0, shape[0]), 0, operator, ...
        return
    for slab in cut(operator, max(_SLAB_SIZE // math.prod(shape[1:]), 8)):
        yield slab.kept_slices, slab.slices.start, part_of(operator, slab.slices, slab.rows), np.s_[:, slab.rows]


def _line_integrals(posterior: Result, index: Any) -> np.ndarray:
    if not posterior.model.has_counts:
        data = np.asarray(posterior.data[index])
    else:
        data = posterior.model.linearised(np.asarray(posterior.data))[0][index]
        data = np.where(posterior.mask[index], data, np.nan)
    # A gap that counted as zero would leave a streak that is not the method's fault.
    return (bridged(data) if np.isnan(data).any() else data).astype(np.float32, copy=False)
