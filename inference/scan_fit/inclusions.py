"""Small, dense inclusions, such as metal beads, which hold too few voxels to win a class by their number."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from gmp_model import ClassMap, GaussMarkovPotts, Projector
from gmp_model.classical import BINS, cluster
from gmp_model.scans.robust import bridged, spread, thinned
from inference.core.problem import pose_declared
from inference.start.thresholds import segment

# Fewer may be a streak.
_LEAST_VOXELS = 4
# In sds of back-projection's own scatter about the start: a spot that stands out less is not brought back.
_CLEAR = 10
# The share of the grid below which a material wins no class. Set on the cone-beam cylinder's beads.
_RARE = 1e-3
# In steps between the lowest and the highest level: what stands this far above the highest is another material.
_ABOVE = 0.5
# Two levels are of two materials if they are so many sds of their voxels apart. The halves of a normal are 2.4.
_DISTINCT = 6
# A place is bright if it stands above the common levels by their range, and by so many sds of the scatter.
_BRIGHT = 4


class BrightPlaces(ClassMap):
    """Keeps the class of dense inclusions within the solids, and near to what back-projection shows to be dense.

    One of its cells holds as much as several of theirs, with fewer edges. So its specks would stand in for thin walls.
    """

    @classmethod
    def of(cls, model: GaussMarkovPotts, data: np.ndarray, volume: np.ndarray, labels: np.ndarray) -> "BrightPlaces":
        """For a start whose first class is the lightest, and whose last is that of the inclusions."""
        seen, common = _back_projection(model.operator, data), _common_levels(volume, labels)
        least = max(common) + max(np.ptp(common), _BRIGHT * spread(thinned(seen - volume)))
        is_near = ndimage.maximum_filter((seen > least) | (labels == model.num_classes - 1), 3)
        is_inside = ndimage.minimum_filter(labels > 0, 5)
        is_last = np.arange(model.num_classes) == model.num_classes - 1
        return cls((is_near | is_inside)[..., None] | ~is_last)


def with_bright_spots(model: GaussMarkovPotts, data: np.ndarray, volume: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A start's `volume`, with what back-projection shows far above its levels. Annealing draws such spots down."""
    if not (_may_have_inclusions(model) and isinstance(model.operator, Projector)):
        return volume
    seen = _back_projection(model.operator, data)
    least = max(_far_out(_common_levels(volume, labels)), _CLEAR * spread(thinned(seen - volume)))
    if not 0 < np.mean(seen > least) < _RARE:
        return volume
    return np.where(seen > least, np.maximum(seen, volume), volume)


def with_inclusions(
    model: GaussMarkovPotts, data: np.ndarray, volume: np.ndarray, labels: np.ndarray
) -> tuple[GaussMarkovPotts, np.ndarray]:
    """The model and a start's labels, with the last class given to dense inclusions if `volume` shows any.

    That class also gets a small prior weight. It would otherwise gather every stray voxel, or stand in for thin walls.
    """
    if not _may_have_inclusions(model):
        return model, labels
    far_out = volume > _far_out(common := _common_levels(volume, labels))
    if len(common) < 2 or not _LEAST_VOXELS <= far_out.sum() < _RARE * volume.size:
        return model, labels
    others = pose_declared(GaussMarkovPotts(model.operator, model.num_classes - 1), data)
    rest = jnp.minimum(volume, max(common)) / others.units.volume
    labels = np.asarray(segment(others.problem, rest))
    # An inclusion's edge lies halfway up to its own level, not where its blur ends.
    inside = far_out & (volume > (max(common) + np.quantile(volume[far_out], 0.9)) / 2)
    weights = [1.0] * (model.num_classes - 1) + [_RARE]
    return model.replace(class_weights=weights), np.where(inside, model.num_classes - 1, labels)


def with_no_class_on_a_skin(volume: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For rising `levels` of which one is only a skin: one for the densest material, and the others for the rest.

    A rare material then gets a class, and so does a light body around metal. Without either, nothing changes.
    """
    densest = volume > levels[-1] + _ABOVE * np.ptp(levels)
    if densest.sum() < _LEAST_VOXELS:
        densest = volume > (levels[0] + levels[-1]) / 2
    if not (rest := volume[~ndimage.binary_dilation(densest, iterations=2)]).size:
        return levels
    counts, faces = np.histogram(rest, BINS)
    if np.count_nonzero(counts) < len(levels):
        return levels
    centres = cluster((faces[1:] + faces[:-1])[counts > 0] / 2, counts[counts > 0], len(levels) - 1)
    nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, rest)
    found = np.array([np.median(rest[nearest == k]) for k in range(len(centres))])
    widest = max(spread(rest[nearest == k] - level) for k, level in enumerate(found))
    is_distinct = (np.diff(found) > _DISTINCT * widest).all()
    return np.append(found, np.median(volume[densest])) if is_distinct else levels


def _back_projection(projector: Any, data: np.ndarray) -> np.ndarray:
    return np.asarray(projector.filtered_back_projection(bridged(data)))


def _may_have_inclusions(model: GaussMarkovPotts) -> bool:
    is_free = model.class_means is None and model.class_weights is None and not model.names_its_classes
    return model.num_classes > 2 and is_free


def _common_levels(volume: np.ndarray, labels: np.ndarray) -> list[float]:
    return [float(np.median(volume[labels == k])) for k in np.unique(labels) if np.mean(labels == k) > _RARE]


def _far_out(common: list[float]) -> float:
    return max(common) + 2 * float(np.ptp(common))
