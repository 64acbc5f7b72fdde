"""Small, dense inclusions, such as metal beads, which hold too few voxels to win a class by their number."""

import jax.numpy as jnp
import numpy as np

from gmp_model import GaussMarkovPotts
from inference.core.problem import pose_declared
from inference.start.thresholds import segment

# Fewer than a 2 x 2 x 2 block may be a streak.
_LEAST_VOXELS = 8
# The share of the grid below which a material wins no class. Set on the cone-beam cylinder's beads.
_RARE = 1e-3


def with_inclusions(
    model: GaussMarkovPotts, data: np.ndarray, volume: np.ndarray, labels: np.ndarray
) -> tuple[GaussMarkovPotts, np.ndarray]:
    """The model and a start's labels, with the last class given to dense inclusions if `volume` shows any.

    That class also gets a small prior weight. It is broad, so it would otherwise gather every stray voxel.
    """
    if (
        model.num_classes < 3
        or model.class_means is not None
        or model.class_weights is not None
        or model.names_its_classes
    ):
        return model, labels
    common = [np.median(volume[labels == k]) for k in np.unique(labels) if np.mean(labels == k) > _RARE]
    far_out = volume > max(common) + 2 * np.ptp(common)
    if len(common) < 2 or not _LEAST_VOXELS <= far_out.sum() < _RARE * volume.size:
        return model, labels
    others = pose_declared(GaussMarkovPotts(model.operator, model.num_classes - 1), data)
    rest = jnp.minimum(volume, max(common)) / others.units.volume
    labels = np.asarray(segment(others.problem, rest))
    # An inclusion's edge lies halfway up to its own level, not where its blur ends.
    inside = far_out & (volume > (max(common) + np.quantile(volume[far_out], 0.9)) / 2)
    weights = [1.0] * (model.num_classes - 1) + [_RARE]
    return model.replace(class_weights=weights), np.where(inside, model.num_classes - 1, labels)
