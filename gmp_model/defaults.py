"""The settings that a model leaves open, worked out from its grid and its data."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmp_model import checks
from gmp_model.classical import classical_start
from gmp_model.complex_data import in_real_terms
from gmp_model.errors import InputError
from gmp_model.physics import WIDEST_STD
from gmp_model.priors import Priors
from gmp_model.scales import Scales, measure_scales

# Shares of the lattice's default granularity, tuned on seeds 0 to 5. A texture makes edges dearer by itself, and could
# otherwise absorb a small inclusion. Emission counts are mostly too few to hold the corners of one.
_WITH_TEXTURE, _WITH_EMISSION = 0.6, 0.7


def default_settings(model: Any, data: Any, mask: Any) -> dict[str, Any]:
    """The granularity, the class weights, the priors and the physics' scales: as given, or else their defaults."""
    if model.is_automatic:
        raise InputError(
            'A model with num_classes or granularity "auto" is not yet one distribution. '
            "Fit it with VBA, and use the result's model."
        )
    priors = model.priors or Priors()
    class_weights = np.ones(model.num_classes) if model.class_weights is None else model.class_weights
    # Hand-set priors stay usable on traced data; only these defaults need concrete values.
    with jax.ensure_compile_time_eval():
        if model.follows_the_papers_start:
            priors, class_weights = _from_the_papers_start(model, priors, data, mask)
        physics = model.physics
        if not priors.complete:
            scales = _scales(model, data, mask)
            if physics and physics.widest_std is None and priors.class_rate is None:
                physics = dataclasses.replace(physics, widest_std=WIDEST_STD * scales.contrast)
            priors = priors.filled(scales, physics is not None)
        if physics and not physics.transmission and physics.reading_scale is None:
            physics = dataclasses.replace(physics, reading_scale=_reading_scale(model, data, mask))
    granularity = _usual_granularity(model) if model.granularity is None else model.granularity
    return {"granularity": granularity, "class_weights": class_weights, "priors": priors, "physics": physics}


def _usual_granularity(model: Any) -> float:
    share = _WITH_TEXTURE if model.has_texture else _WITH_EMISSION if model.is_emission else 1.0
    return share * model.lattice.default_granularity


def _reading_scale(model: Any, data: Any, mask: Any) -> float:
    """The readings' root mean square. That of a well-exposed scan's line integrals is near one."""
    if data is None:
        return 1.0
    _require_values(model, data, mask)
    readings, weights = model.linearised(data, mask)
    return math.sqrt(np.mean(np.square(readings[weights > 0], dtype=float)))


def _scales(model: Any, data: Any, mask: Any) -> Scales:
    _require_values(model, data, mask)
    model, data = in_real_terms(model, data)
    if data is not None:
        return measure_scales(model.operator, *model.linearised(data, mask))
    squares = model.operator.forward_squared(jnp.ones(model.operator.shape)) * model.relative_precisions
    return Scales(level=0.5, contrast=1.0, signal=0.1 * math.sqrt(jnp.mean(squares)))


def _from_the_papers_start(model: Any, priors: Priors, data: Any, mask: Any) -> tuple[Priors, np.ndarray]:
    """Its equations 44 and 45: the prior mean of the class means, and the class weights."""
    if data is None:
        return priors, np.ones(model.num_classes)
    _require_values(model, data, mask)
    model, data = in_real_terms(model, data)
    integrals, weights = model.linearised(data, mask)
    volume, labels = classical_start(model.operator, integrals, weights, model.num_classes)
    if priors.mean_loc is None:
        priors = dataclasses.replace(priors, mean_loc=(volume.min() + volume.max()) / 2)
    return priors, np.maximum(np.bincount(labels.ravel(), minlength=model.num_classes), 1)


def _require_values(model: Any, data: Any, mask: Any) -> None:
    if checks.is_traced(data, mask, *jax.tree.leaves(model.operator)):
        raise InputError(
            "Default priors come from the values of the data and the operator, which are hidden under jit. "
            "Call model.with_defaults(data) outside it, and use the model that it returns, or its priors."
        )
