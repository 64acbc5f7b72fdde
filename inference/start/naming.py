"""Numbering the classes of a segmentation by grey level so that they agree with the model's priors."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from gmp_model.terms import IMPOSSIBLE
from inference.core.by_class import ByClass
from inference.core.problem import Problem

# A rough segmentation violates any prior at a few voxels, so the cost of one voxel is capped at this.
_MOST_NATS = 10.0


def named(problem: Problem, volume: Array, labels: Array) -> Array:
    """`labels`, with the inferred classes permuted to best suit the priors on their means and positions."""
    if not problem.names_its_classes:
        return labels
    members = ByClass(labels == k for k in range(problem.num_classes))
    levels = np.asarray((members * volume).over_voxels() / jnp.maximum(members.over_voxels(), 1), float)
    scores = -((levels[:, None] - np.asarray(problem.mean_loc)) ** 2) / (2 * np.asarray(problem.mean_variance))
    if problem.label_potential is not None:
        capped = problem.label_potential.map(lambda part: jnp.maximum(part, -_MOST_NATS))
        scores = scores + np.array([(capped * member).over_voxels() for member in members], float)
    # In a tie, the classes stay in order of rising mean.
    names, inferred = np.arange(problem.num_classes), np.flatnonzero(np.isnan(problem.known_means))
    scores = scores + 1e-6 * np.eye(problem.num_classes)
    names[inferred] = inferred[linear_sum_assignment(scores[np.ix_(inferred, inferred)], maximize=True)[1]]
    return jnp.asarray(names, jnp.uint8)[labels]


def allowed(problem: Problem, labels: Array) -> Array:
    """`labels`, with the prior's likeliest class in place of any label that the prior rules out."""
    if problem.label_potential is None:
        return labels
    potential = jnp.stack(problem.label_potential.parts)
    is_possible = jnp.take_along_axis(potential, labels[None].astype(int), axis=0)[0] > IMPOSSIBLE / 2
    return jnp.where(is_possible, labels, jnp.argmax(potential, axis=0)).astype(jnp.uint8)
