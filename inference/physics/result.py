"""From a fit with physics to a Posterior on the user's grid.

Error bars are those of the Gaussian model about the fit, with what cells of half a voxel cannot resolve added.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr

from gmp_model.instrument import log_attenuation_stds
from gmp_model.linear_solver import dot
from gmp_model.operators.subdivided import block_means
from inference.core.by_class import ByClass
from inference.core.problem import Posed, Problem
from inference.physics import fields as smooth
from inference.physics import gaussian
from inference.physics.algorithm import SOLVER_STEPS, RoundInfo, State
from inference.physics.gaussian import System, Unknowns
from inference.results.class_order import class_order, reordered, unless_known
from inference.results.draws import DRAWS, nearest_covariance, parameter_draws, relative_gamma
from inference.results.posterior import Posterior
from inference.vba.result import measurement_fields, noise_level

# Both are tuned for coverage on the lab scans of seeds 0 to 3 and 20.
# The sd of an edge voxel's share that cells leave, which a blur adds to:
_UNRESOLVED_SHARE = 0.07
# and, in voxels, that of an error in the place of a whole edge, which does not average out along it.
_EDGE_SHIFT = 0.02


def to_posterior(posed: Posed, state: State, info: RoundInfo, **record: Any) -> Posterior:
    """`posed.model` is the one with physics."""
    problem, units, model, data = posed
    classes, system = jax.tree.map(lambda part: np.asarray(part, float), state.cells.classes), info.system
    order, rng = class_order(model, classes.means.mean), np.random.default_rng(0)
    mean, variance, probabilities, slopes, edge_areas = _voxels(problem, state, system)
    mean_covariance, count_covariance = _covariances(problem, state, system, slopes)

    variance += (system.shares**2 * ByClass(np.diag(mean_covariance).tolist())).over_classes()

    # The data would move the edges further than the Potts prior lets them. That counts as one sd.
    bias = np.asarray((slopes * info.voxel_changes).over_voxels(), float)
    areas = np.asarray(edge_areas, float) * model.physics.shares  # type: ignore[union-attr]
    moved = np.einsum(
        "ab,abk,abl->kl", (_EDGE_SHIFT * areas) ** 2 / 2, *[np.eye(len(areas))[:, None] - np.eye(len(areas))] * 2
    )
    counts = np.array([np.sum(part, dtype=float) for part in map(np.asarray, system.shares)])

    # Where an edge lies, the class mean makes up for it.
    squares = (system.shares * smooth.shading(problem, state.fields, system.shares) ** 2).over_voxels()
    shading_rms = np.sqrt(np.asarray(squares, float) / (counts + 1e-9))
    gaps = classes.means.mean[:, None] - classes.means.mean
    of_edges = np.sum((_EDGE_SHIFT * areas * gaps) ** 2, axis=1) / (counts + 1) ** 2
    mean_covariance += np.diag(of_edges * np.isnan(model.known_means))

    def normal(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return rng.multivariate_normal(centre, covariance, DRAWS, check_valid="ignore")

    def stacked(field: ByClass) -> np.ndarray:
        return np.stack([field.parts[k] for k in order], axis=-1)

    precisions = np.asarray(state.cells.noise.precisions.mean)
    noise_std, noise_shape = noise_level(posed, state.cells.noise, precisions)
    stds = units.volume / np.sqrt(classes.precisions.mean)
    per_class = {
        "class_means": unless_known(model.known_means, units.volume * normal(classes.means.mean, mean_covariance)),
        "class_stds": unless_known(model.known_stds, stds / np.sqrt(relative_gamma(rng, classes.precisions.shape))),
        "volume_fractions": np.clip(normal(counts, count_covariance + np.outer(bias, bias) + moved) / mean.size, 0, 1),
    }
    draws = parameter_draws(
        **{name: values[..., order] for name, values in per_class.items()},
        noise_std=noise_std / np.sqrt(relative_gamma(rng, noise_shape)),
        independent=True,
    )
    each_class = np.ones(model.num_classes, mean.dtype)
    return Posterior(
        model=reordered(model, order),
        data=data,
        label_probabilities=stacked(probabilities),
        mixed_shares=np.clip(stacked(system.shares), 0, 1),
        conditional_means=units.volume * np.asarray(mean)[..., None] * each_class,
        conditional_stds=units.volume * np.sqrt(variance)[..., None] * each_class,
        class_means=unless_known(model.known_means, units.volume * classes.means.mean)[order],
        class_stds=unless_known(model.known_stds, stds)[order],
        noise_std=noise_std,
        groups={"posterior": draws},
        attrs=_instrument(posed, state, shading_rms, order),
        **measurement_fields(posed, np.asarray(state.cells.residual * state.slope), precisions),
        **record,
    )


@jax.jit
def _voxels(problem: Problem, state: State, system: System) -> tuple[Array, Array, ByClass, ByClass, Array]:
    """Each voxel's mean and variance, the chance that each class fills most of it, and how its shares follow its
    value. Last, the area in voxel faces along which each pair of classes meets.
    """
    shares, means, shape = system.shares, state.cells.classes.means.mean, problem.lattice.shape
    mean = (
        block_means(state.cells.mean, shape) + (shares * smooth.shading(problem, state.fields, shares)).over_classes()
    )
    nearby = gaussian.nearby_shares(problem, shares)
    steps = gaussian.squared_step(nearby, means)
    slopes = (
        4
        * nearby
        * (ByClass(means) - (nearby * ByClass(means)).over_classes())
        / (steps + 1e-3 * jnp.ptp(means) ** 2 + 1e-20)
    )
    has_cells = state.cells.mean.size > mean.size
    unresolved = _UNRESOLVED_SHARE**2 * (1 + state.response.get("blur_variance", 0))

    variance = 1 / (system.precisions.voxels + system.curvatures.voxels / 2) + has_cells * unresolved * steps
    probabilities = shares
    if has_cells:
        top = jnp.sort(jnp.stack(shares.parts), axis=0)[-2:]
        leads = shares.map(lambda share: share - jnp.where(share < top[-1], top[-1], top[0] * (len(means) > 1)))
        probabilities = (leads / (2 * slopes.map(jnp.abs) * jnp.sqrt(variance) + 1e-3)).map(ndtr)
        probabilities /= probabilities.over_classes()
    for field, precision in system.precisions.fields.items():
        if field.kind == "shading":
            each = 1 / (precision + system.curvatures.fields[field])
            variance += shares.parts[field.material] ** 2 * field.values(problem, each, 2)
    # Across a flat edge, the product of two classes' nearby shares adds up to about this share of its area.
    areas = jnp.stack([(nearby * part).over_voxels() for part in nearby]) / 0.35
    return mean, variance, probabilities, slopes * has_cells, areas


def _covariances(problem: Problem, state: State, system: System, slopes: ByClass) -> list[np.ndarray]:
    """Of the class means, and of each class's count of voxels, with the instrument and the fields integrated out."""
    nothing = jax.tree.map(jnp.zeros_like, state.probe)
    still = jax.tree.map(jnp.zeros_like, state.response)
    shifts = [ravel_pytree(still | {"shifts": row})[0] for row in jnp.diag(1.0 * jnp.isnan(problem.known_means))]

    def covariance(forces: list[Unknowns]) -> np.ndarray:
        rows = []
        for force in forces:
            centre = jax.tree.map(jnp.divide, force, system.precisions)
            answer = gaussian.solve(problem, system, nothing, 0 * problem.data, centre, 2 * SOLVER_STEPS)
            rows.append([dot(other, answer) for other in forces])
        return nearest_covariance(np.array(rows, float))

    return [
        covariance([nothing._replace(response=shift) for shift in shifts]),
        covariance([nothing._replace(voxels=slope) for slope in slopes]),
    ]


def _instrument(posed: Posed, state: State, shading_rms: np.ndarray, order: np.ndarray) -> dict[str, Any]:
    """What was found, in the user's units: as numbers, and as lines of the summary."""
    problem, units, model, _ = posed
    physics: Any = model.physics
    found: dict[str, Any] = {}
    lines = {}
    if physics.blur:
        found["blur_std"] = float(np.sqrt(state.response["blur_variance"]))
        lines["blur"] = f"sd {found['blur_std']:.2f} pixels"
    if physics.axis:
        found["axis_shift"] = float(state.response["axis_shift"])
        lines["axis"] = f"{found['axis_shift']:+.2f} columns from where it was taken to be"
    if physics.hardening:
        found["hardening"] = np.asarray(log_attenuation_stds(state.response, state.cells.classes.means.mean), float)[
            order
        ].tolist()
        lines["hardening"] = f"the log attenuation has an sd of {_listed(found['hardening'], '.2f')} over the spectrum"
    for kind in ("offsets", "air"):
        if getattr(physics, kind):
            values = units.data * np.asarray(smooth.total(problem, state.fields, kind))
            found[f"{kind}_rms"] = float(np.sqrt(np.mean(values**2)))
            lines[kind] = f"rms {found[f'{kind}_rms']:.2%} of the beam"
    if physics.shading:
        found["shading_rms"] = (units.volume * shading_rms)[order].tolist()
        lines["shading"] = f"rms {_listed(found['shading_rms'], '.2g')}"
    return {"physics": found, "physics_summary": lines}


def _listed(values: list[float], style: str) -> str:
    return ", ".join(format(value, style) for value in values)
