"""A first volume on disk, by total variation. Each slab starts from it, and takes off what its rays meet elsewhere."""

import math
import os
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.ndimage import affine_transform

from gmp_model import ConeBeam, GaussMarkovPotts
from gmp_model.operators.ct.binning import binned_projector
from gmp_model.scales import Scales, measure_scales, sharing_scales
from gmp_model.scans import PreparedScan
from gmp_model.scans.fringes import without_fringes
from gmp_model.scans.miniature import binned_views
from gmp_model.scans.on_disk import DiskArray, parts, spread_over
from gmp_model.scans.robust import noise_level
from inference.core.problem import pose_declared
from inference.results.posterior import Posterior
from inference.runtime import memory
from inference.scan_fit.large.layout import Slab, moved, part_of
from inference.scan_fit.motion import with_views_moved
from inference.scan_fit.surroundings import inner_window
from inference.start.annealing import Smoother, anneal

# Of a cone's slab, each time that its turn comes.
_STEPS_A_PASS = 10
# Of the coarse copy that a cone's slabs begin from, which more views than these would not improve.
_COARSE_WIDTH, _VIEWS_A_VOXEL = 72, 2
_ROWS_FOR_SCALES = 6
# The share of a slice that a blur of sd 0.8 carries across a face.
_SPILL = 0.25


@dataclass(frozen=True)
class Draft:
    prepared: PreparedScan
    """With its arrays on disk."""
    volume: DiskArray
    """On the grid that holds all that the rays met."""
    num_classes: int
    fringes: float = 0.0
    """The strength of those of phase contrast, which are filtered out for the draft alone."""
    shifts: np.ndarray | None = None
    """By which the views are moved as they are read."""

    @property
    def wide(self) -> Any:
        return self.prepared.wider_operator or self.prepared.operator

    @property
    def is_cone(self) -> bool:
        return isinstance(self.wide, ConeBeam)

    def without_fringes(self, data: np.ndarray) -> np.ndarray:
        return without_fringes(data, self.fringes) if self.fringes else data

    def begin(self, room: int) -> Scales:
        """A cone's volume is filled from a coarse copy. Returns the scales that all slabs are to share."""
        operator, data, weights = self._coarse_copy(room) if self.is_cone else self._some_slices()
        sample, sample_weights = self.readings(spread_over(self.prepared.line_integrals, 1))
        signal = float(
            np.sqrt(np.nanmean(sample.astype(float) ** 2 * (1 if sample_weights is None else sample_weights)))
        )
        found = measure_scales(operator, np.nan_to_num(data), weights)
        if self.is_cone:
            model = GaussMarkovPotts(operator, self.num_classes, noise_weights=np.where(weights > 0, weights, 1))
            with sharing_scales(found):
                posed = pose_declared(model, data, weights > 0)
            self._fill(posed.units.volume * np.asarray(anneal(posed.problem).volume), operator.voxel_size)
        return found._replace(signal=signal)

    def improve(self, slab: Slab) -> None:
        """`slab` is of the wide grid."""
        data, weights = self.readings(slab.rows)
        model = GaussMarkovPotts(part_of(self.wide, slab.slices, slab.rows), self.num_classes, noise_weights=weights)
        if self.is_cone:
            posed, before = pose_declared(model, data - self._seen(slab.rows, (slab.slices,))), self.volume[slab.slices]
            smoother = Smoother(posed.problem, jnp.asarray(before / posed.units.volume))
            smoother.advance(_STEPS_A_PASS, nonnegative=bool(before.min() > -0.2 * posed.units.volume))
            volume = smoother.state.volume
        else:
            posed = pose_declared(model, self.without_fringes(data))
            volume = anneal(posed.problem).volume
        self.volume[slab.kept_slices] = posed.units.volume * np.asarray(volume)[slab.kept["z"]]

    def posed_on(
        self, slab: Slab, model: GaussMarkovPotts, hardening: float = 0
    ) -> tuple[GaussMarkovPotts, np.ndarray]:
        """The model of the slab, and the line integrals that it would have given alone.

        Material elsewhere hardens the beam. Each unit of its line integral lessens the slab's by the share `hardening`.
        """
        (data, weights), beyond = self.readings(slab.rows), self._beyond_slab(slab)
        own = (data - beyond) * np.float32(1 + hardening * beyond)
        if self.is_cone and model.physics and model.physics.blur:
            # The draft is cut sharply, so rays that graze a face would deny the detector's blur.
            grazes = _SPILL * np.abs(self._across_faces(slab)) > noise_level(data[:, len(data[0]) // 2], axis=1)
            grazes = grazes & np.ones(own.shape, bool)
            grazes[:, moved(slab.own_rows or slab.kept_rows, -slab.rows.start)] = False
            own[grazes] = np.nan
        operator = part_of(self.prepared.operator, slab.slices, slab.rows)
        return model.replace(operator=operator, noise_weights=weights), own

    def with_whole_readings(self, slab: Slab, fit: Posterior) -> Posterior:
        """The slab's `fit`, with data that include what a cone's rays met in the other slabs."""
        if not self.is_cone:
            return fit
        whole = self.readings(slab.rows)[0] - self._beyond_grid(slab)
        return fit.replace(data=np.where(np.isnan(fit.data), np.nan, whole).astype(fit.data.dtype))

    def drop_above(self, slab: Slab) -> None:
        """Give the disk back the slices that only later slabs read. Not for a cone, whose rays meet them."""
        os.truncate(self.volume.path, 4 * slab.slices.stop * math.prod(self.volume.shape[1:]))

    def readings(self, rows: Any) -> tuple[np.ndarray, Any]:
        weights = self.prepared.noise_weights
        data, weights = self.prepared.line_integrals[:, rows], None if weights is None else weights[:, rows]
        return (data, weights) if self.shifts is None else with_views_moved(data, weights, self.shifts)

    def slices(self, wanted: Any) -> np.ndarray:
        """Of the grid that was asked for."""
        along, *across = inner_window(self.prepared)
        return np.stack([self.volume[z][*across] for z in np.arange(along.start, along.stop)[wanted]])

    def _beyond_grid(self, slab: Slab) -> np.ndarray | float:
        """What the slab's rays meet outside the grid that was asked for."""
        return 0.0 if self.prepared.wider_operator is None else self._seen(slab.rows, inner_window(self.prepared))

    def _beyond_slab(self, slab: Slab) -> np.ndarray | float:
        """What they meet outside the slab."""
        if not self.is_cone:
            return self._beyond_grid(slab)
        along, *across = inner_window(self.prepared)
        return self._seen(slab.rows, (slice(along.start + slab.slices.start, along.start + slab.slices.stop), *across))

    def _across_faces(self, slab: Slab) -> np.ndarray:
        """How much more a cone's rays meet in the slice just outside each face of the slab than in that just inside."""
        below, total = inner_window(self.prepared)[0].start, np.zeros((), np.float32)
        for face, sign in ((below + slab.slices.start, 1), (below + slab.slices.stop, -1)):
            if 0 < face < len(self.volume):
                pair = slice(face - 1, face + 1)
                signs = np.array([sign, -sign], np.float32)[:, None, None]
                total = total + np.asarray(part_of(self.wide, pair, slab.rows).forward(signs * self.volume[pair]))
        return total

    def _seen(self, rows: slice, hole: tuple[slice, ...]) -> np.ndarray:
        """The projection onto `rows` of all but the `hole`."""
        size, step = len(self.volume), parts(self.volume, 0)[0].stop if self.is_cone else rows.stop - rows.start
        total = np.zeros((len(self.wide.angles_deg), rows.stop - rows.start, self.wide.num_columns), np.float32)
        for start in range(0, size, step) if self.is_cone else [rows.start]:
            seeing = self.wide.rows_seeing(start, start + step) if self.is_cone else rows
            if max(seeing.start, rows.start) < min(seeing.stop, rows.stop):
                # Padded to one shape, which is compiled once.
                part = np.pad(self.volume[start : start + step], [(0, max(start + step - size, 0)), (0, 0), (0, 0)])
                part[max(hole[0].start - start, 0) : max(hole[0].stop - start, 0), *hole[1:]] = 0
                if part.any():
                    total += np.asarray(part_of(self.wide, slice(start, start + step), rows).forward(part))
        return total

    def _some_slices(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """Evenly spaced ones, and the one that attenuates most."""
        stored = self.prepared.line_integrals
        depths = np.max([np.nan_to_num(stored[views]).max(axis=2).mean(axis=0) for views in parts(stored, 0)], axis=0)
        rows = np.unique([depths.argmax(), *np.linspace(0, len(depths) - 1, _ROWS_FOR_SCALES).astype(int)])
        data, weights = self.readings(rows)
        operator = self.prepared.operator
        return (
            operator.replace(shape=(len(rows), *operator.shape[1:])),
            data,
            np.isfinite(data) * np.float32(1 if weights is None else weights),
        )

    def _coarse_copy(self, room: int) -> tuple[Any, np.ndarray, np.ndarray]:
        wide = self.wide
        for factor in range(max(wide.shape[-1] // _COARSE_WIDTH, 1), wide.shape[-1]):
            shape = [math.ceil(size / factor) for size in wide.shape]
            views = slice(None, None, max(len(wide.angles_deg) // (_VIEWS_A_VOXEL * shape[-1]), 1))
            thinned = wide.replace(angles_deg=wide.angles_deg[views])
            operator = binned_projector(thinned, factor, shape, wide.voxel_size * factor)
            if memory.estimate_bytes(operator, self.num_classes) <= room:
                break
        return operator, *binned_views(self.prepared, thinned, factor, views, slice(None))

    def _fill(self, coarse: np.ndarray, voxel_size: float) -> None:
        ratio, shape = self.wide.voxel_size / voxel_size, np.array(self.wide.shape)
        corner = (np.array(coarse.shape) - 1) / 2 - ratio * (shape - 1) / 2
        for slices in parts(self.volume, 0):
            offset, size = corner + ratio * np.array([slices.start, 0, 0]), (slices.stop - slices.start, *shape[1:])
            self.volume[slices] = affine_transform(coarse, [ratio] * 3, offset, size, order=1, mode="nearest")
