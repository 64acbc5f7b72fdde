"""How far the voxels depart from their classes' means, and the gradient back through that, in NumPy.

`traced.class_deviations` is the same in JAX, and a test holds the two together. Around a projection, XLA's version took
four times as long as the projection itself, much of it to touch the fresh memory that it gets for every call.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gmp_model.operators._cpu.native import in_runs, in_threads, share_out
from inference.cells import fields as smooth
from inference.cells.kernel.sums import sum_of_products
from inference.cells.state import Point, Setting
from inference.core.by_class import ByClass


class Deviations:
    """At one point."""

    def __init__(self, setting: Setting, point: Point) -> None:
        self._fields = setting.fields
        self._point = Point._make(each if each is None else np.asarray(each) for each in point)
        self._white, scaled = self._point.white.reshape(-1), self._point.scaled(setting.fields, np)
        self._is_empty = np.asarray(setting.problem.known_means) == 0
        self._shading: list[Any] = [None] * len(self._is_empty)

        def shade(classes: tuple[int, int]) -> None:
            for k in range(*classes):
                self._shading[k] = smooth.total(setting.fields, scaled, f"shading_{k}", np).reshape(-1)

        if any(field.is_shading for field in setting.fields):
            in_threads(shade, share_out(len(self._shading), self._white.size))

    def by_class(self) -> np.ndarray:
        """(*voxel, class)."""
        found = np.empty_like(self._white, shape=(self._white.size, len(self._is_empty)))

        def fill(run: slice) -> None:
            for k, own in enumerate(self._of_classes(run)):
                found[run, k] = own

        in_runs(fill, len(found))
        return found.reshape(*self._point.white.shape, -1)

    def mixed(self, shares: ByClass) -> np.ndarray:
        """Each voxel's own, by its `shares` of the classes."""
        found, parts = np.zeros_like(self._white), _flat(shares)

        def fill(run: slice) -> None:
            for share, own in zip(parts, self._of_classes(run), strict=True):
                own *= share[run]
                found[run] += own

        in_runs(fill, found.size)
        return found.reshape(self._point.white.shape)

    def gradient(self, shares: ByClass, on_mixed: Any, on_readings: np.ndarray) -> Point:
        """For the fields and their sds, from the gradients for `mixed` and for the readings. It uses up the shading."""
        point, parts, pull, on_white = self._point, _flat(shares), np.ravel(on_mixed), np.zeros_like(self._white)

        def fill(run: slice) -> list[float]:
            on_stds = []
            for share, shading, std, is_empty in zip(
                parts, self._shading, point.class_stds, self._is_empty, strict=True
            ):
                own = pull[run] * share[run]
                on_white[run] += std * own
                on_stds.append(sum_of_products(own, self._white[run]))
                if shading is not None:
                    shading[run] = own * (shading[run] >= 0) if is_empty else own
            return on_stds

        on_class_stds = np.sum(in_runs(fill, pull.size), axis=0)
        by_view = on_readings.reshape(len(on_readings), -1)
        on_sites = {f"shading_{k}": each for k, each in enumerate(self._shading)}
        on_scaled = smooth.pulled(self._fields, on_sites | {"offsets": by_view.sum(axis=0), "air": by_view.sum(axis=1)})
        found = (
            on_class_stds,
            on_white.reshape(point.white.shape),
            point._replace(coefficients=on_scaled).scaled(self._fields, np),
            smooth.sums(self._fields, on_scaled * point.coefficients),
        )
        return Point(None, *(each.astype(pull.dtype, copy=False) for each in found))

    def _of_classes(self, run: slice) -> Iterator[np.ndarray]:
        excess = None if self._point.excess is None else self._point.excess.reshape(-1)
        for shading, std, is_empty in zip(self._shading, self._point.class_stds, self._is_empty, strict=True):
            found = std * self._white[run]
            for part in (each[run] for each in (shading, excess) if each is not None):
                found += np.maximum(part, 0) if is_empty else part
            yield found


def _flat(shares: ByClass) -> list[np.ndarray]:
    return [np.asarray(share).reshape(-1) for share in shares.parts]
