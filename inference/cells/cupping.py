"""Whether the hardening that a fit has found could as well be a density that falls towards the middle."""

import functools
import itertools
from typing import Any

import numpy as np
from scipy import ndimage

from gmp_model.physics import SHADING_SCALE
from inference.cells import forward, parameters
from inference.cells.state import Target
from inference.cells.vba import State

# Of the readings: less hardening than this hardly moves a class mean.
_LEAST_EFFECT = 0.03
# With any smooth density allowed, the data must surely need this share of the hardening. The labels have settled to
# suit it, which holds that share up. Set on discs with a gradient, and on the hardened lab scans of seed 0.
_SHOWN, _SDS = 0.7, 4
# Cosines along each axis of the object, in a slice and in a volume.
_COSINES = {False: (1, 7, 7), True: (2, 5, 5)}
_ENOUGH_READINGS = 2**17


def could_be_a_gradient(target: Target, state: State) -> bool:
    """By a regression of the readings on the hardening's effect, the path lengths and smooth changes of density."""
    physics: Any = target.model.physics
    if not (physics.hardening and physics.shading) or "hardening" in (physics.calibration or {}):
        return False
    setting, point = target.setting, state.point
    matter = forward.with_deviations(setting, point, state.labels.matter())
    unhardened = np.where(parameters.named_mask(target, "hardening"), 0, point.parameters)
    bent, straight = (
        np.asarray(forward.predict(setting, each, matter.paths)) for each in (point.parameters, unhardened)
    )
    if np.linalg.norm(bent - straight) < _LEAST_EFFECT * np.linalg.norm(bent):
        return False

    views, paths = slice(None, None, -(-bent.size // _ENOUGH_READINGS)), np.asarray(matter.paths)
    shares = np.stack(matter.shares.parts, axis=-1)
    volume = (shares @ np.asarray(point.means)).reshape(-1, *shares.shape[-3:-1])
    shading = [
        np.asarray(setting.problem.forward((volume * mode).reshape(shares.shape[:-1])))[views]
        for mode in _cosines(volume > 0.1 * volume.max(), target.model.lattice.is_volume)
    ]
    # The edges and the blur have settled to suit the hardening, so they are set free too.
    edges = [
        ndimage.laplace(volume.reshape(shares.shape[:-1])),
        np.sqrt(sum(np.square(np.gradient(volume, axis=(1, 2))))),
    ]
    free = [bent - straight, np.ones_like(bent), *paths[:-1][np.isnan(target.model.known_means)]]
    free += [np.asarray(setting.problem.forward(each.reshape(shares.shape[:-1]))) for each in edges]
    left = np.asarray(forward.residuals(setting, point, matter.paths)) + bent - straight + paths[-1]
    weights = state.noise.weights(setting.problem)[views] * np.float32(views.step)
    gram = parameters.gram_of([*(each[views] for each in free), *shading, left[views]], weights)
    covariance = np.linalg.pinv(gram[:-1, :-1] + np.diag([0] * len(free) + [SHADING_SCALE**-2] * len(shading)), 1e-12)
    return bool((covariance @ gram[:-1, -1])[0] - _SDS * np.sqrt(covariance[0, 0]) < _SHOWN)


def _cosines(is_solid: np.ndarray, is_volume: bool) -> Any:
    """Over the box that holds the object."""
    waves = []
    for places, size, count in zip(np.nonzero(is_solid), is_solid.shape, _COSINES[is_volume], strict=True):
        phases = np.pi * (np.arange(size) + 0.5 - places.min()) / (np.ptp(places) + 1)
        waves.append(np.cos(np.arange(count)[:, None] * phases, dtype=np.float32))
    return (functools.reduce(np.multiply.outer, each) for each in itertools.product(*waves))
