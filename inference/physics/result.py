"""From a fit with physics to a Posterior.

Error bars are those of the Gaussian model about the fit, with what that model leaves out added.
"""

import functools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray
from jax import Array
from jax.scipy.special import ndtr

from gmp_model.physics import CALIBRATION_SCALES
from gmp_model.shares import is_a_volume
from inference.core.arrays import as_array
from inference.core.by_class import ByClass
from inference.core.problem import Posed, Problem
from inference.physics import fields as smooth
from inference.physics import gaussian
from inference.physics.algorithm import SOLVER_STEPS, RoundInfo
from inference.physics.gaussian import System
from inference.physics.response import flattened, hardening_stds
from inference.physics.shares import nearby
from inference.physics.state import State
from inference.physics.thin_parts import thickness
from inference.results.class_order import class_order, reordered, unless_known
from inference.results.dims import data_dims
from inference.results.draws import DRAWS, nearest_covariance, parameter_draws, relative_gamma
from inference.results.posterior import Posterior
from inference.vba.result import measurement_fields

# All are tuned for coverage on the lab scans of seeds 0 to 3, at 2,000 to 200,000 photons, and on the Ketton rock.
# The sd of the share in the middle of an edge: what no data resolve, and the rest where they give one sd of noise.
_UNRESOLVED_SHARE, _NOISY_SHARE = 0.05, 0.27
# In voxels, the sd of an error in the place of a whole edge, which does not average out along it.
# In the lab cones of seeds 0 to 2, the body's surface lies about 0.05 too far in.
_EDGE_SHIFT, _SURFACE_SHIFT = 0.027, 0.04
# The relative sd of the contrast of a material that lies wholly on edges.
_THIN_DOUBT = 0.2


def to_posterior(posed: Posed, state: State, info: RoundInfo, history: np.ndarray, **record: Any) -> Posterior:
    """`history` holds each round's class means, and then its counts of voxels."""
    problem, units, model, data = posed
    physics: Any = model.physics
    means, system, rng = np.asarray(state.means, float), info.system, np.random.default_rng(0)
    order = class_order(model, means)
    mean, variance, probabilities, slopes, edge_areas, squares, thick = _voxels(
        problem, state, system, info.eases, physics.shares
    )
    counts = np.array([np.sum(part, dtype=float) for part in map(np.asarray, state.shares)])
    mean_covariance, count_covariance = _covariances(problem, state, system, slopes, int(counts.argmax()))
    shading_rms = np.sqrt(np.asarray(squares, float) / (counts + 1e-9))

    # Where an edge lies, the class mean makes up for it.
    shift = _SURFACE_SHIFT if is_a_volume(problem.lattice) else _EDGE_SHIFT
    shifts = shift * np.asarray(edge_areas, float) * physics.shares
    trades = np.eye(len(means))[:, None] - np.eye(len(means))
    count_covariance += np.einsum("ab,abk,abl->kl", shifts**2 / 2, trades, trades)
    of_edges = np.sum((shifts * (means[:, None] - means)) ** 2, axis=1) / (counts + 1) ** 2
    mean_covariance += np.diag(of_edges * np.isnan(model.known_means))
    # A thin material can as well be thinner and denser.
    doubts = _THIN_DOUBT * (1 - np.asarray(thick, float)) ** 2 * np.isnan(model.known_means)
    for k, areas in enumerate(shifts * (1 - np.eye(len(means)))):
        if areas.sum() > 0:
            trade = np.eye(len(means))[k] - areas / areas.sum()
            count_covariance += np.outer(trade, trade) * (doubts[k] * counts[k]) ** 2
            mean_covariance[k, k] += (doubts[k] * trade @ means) ** 2
    # Where parts are as thin as a voxel, volume and level trade slowly. What the later rounds moved counts as one sd.
    mean_drift, count_drift = np.split(history[-1] - history[len(history) // 2], 2)
    mean_covariance += np.outer(mean_drift, mean_drift)
    count_covariance += np.outer(count_drift, count_drift)
    variance = np.asarray(variance) + sum(
        np.asarray(share) ** 2 * float(own) for share, own in zip(state.shares, np.diag(mean_covariance), strict=True)
    )

    def normal(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return rng.multivariate_normal(centre, covariance, DRAWS, check_valid="ignore")

    def stacked(field: ByClass) -> np.ndarray:
        return np.stack([field.parts[k] for k in order], axis=-1)

    stds, count = units.volume * np.sqrt(np.asarray(state.scatter, float)), float(problem.num_measurements)
    per_rate = (
        1 if model.noise_variance_per_rate is None else model.noise_variance_per_rate * float(problem.noise_shape)
    )
    noise_std = model.noise_std or units.noise * float(per_rate * state.noise_variance) ** 0.5
    # The scatter is at the edge of what the data see, so its prior says how well it is known.
    shapes = np.broadcast_to(problem.class_shape, means.shape)
    per_class = {
        "class_means": unless_known(model.known_means, units.volume * normal(means, mean_covariance)),
        "class_stds": unless_known(model.known_stds, stds / np.sqrt(relative_gamma(rng, shapes))),
        "volume_fractions": np.clip(normal(counts, count_covariance) / mean.size, 0, 1),
    }
    draws = parameter_draws(
        **{name: values[..., order] for name, values in per_class.items()},
        noise_std=noise_std / np.sqrt(relative_gamma(rng, np.array(np.inf if model.has_known_noise else count / 2))),
        independent=True,
    )
    each_class = np.ones(model.num_classes, mean.dtype)
    return Posterior(
        model=reordered(model, order),
        data=data,
        label_probabilities=stacked(probabilities),
        mixed_shares=stacked(state.shares) if physics.shares else None,
        conditional_means=units.volume * np.asarray(mean)[..., None] * each_class,
        conditional_stds=units.volume * np.sqrt(variance)[..., None] * each_class,
        class_means=unless_known(model.known_means, units.volume * means)[order],
        class_stds=unless_known(model.known_stds, stds)[order],
        noise_std=noise_std,
        groups={"posterior": draws} | _offsets(posed, state),
        attrs=_instrument(posed, state, shading_rms, order),
        **measurement_fields(posed, np.asarray(_residual(problem, state, info, mean)), np.asarray(state.precisions)),
        **record,
    )


@partial(jax.jit, static_argnames="are_mixed")
def _voxels(problem: Problem, state: State, system: System, eases: ByClass, are_mixed: bool) -> tuple[Any, ...]:
    """Each voxel's mean and variance, the chance that each class fills most of it, and how its shares follow its
    value. Then the area in voxel faces along which each pair of classes meets, and each one's squared shading
    and `thickness`.
    """
    shares, means, shading = state.shares, ByClass(state.means), smooth.shading(problem, state.fields, state.shares)
    scatter, hold = (shares * ByClass(state.scatter)).over_classes(), 2 * system.curvatures.voxels
    mean = state.ideal + (shares * shading).over_classes() + state.changes * scatter * system.precisions.voxels
    near = nearby(problem, shares)
    steps = gaussian.squared_step(near, state.means)
    slopes = 4 * near * (means - (near * means).over_classes()) / (steps + 1e-3 * jnp.ptp(state.means) ** 2 + 1e-20)

    variance, probabilities = 1 / (1 / scatter + hold / 4), shares
    if are_mixed:
        middling = 4 * (near * (1 - near)).over_classes() / 2
        noise = _NOISY_SHARE**2 / jnp.sqrt(0.3 + hold * steps / (middling + 1e-6))
        variance += steps * (_UNRESOLVED_SHARE**2 + noise) / jnp.sqrt((near * eases).over_classes())
        top = functools.reduce(jnp.maximum, shares)
        leads = shares.map(lambda share: share - jnp.where(share < top, top, 1 - top))
        probabilities = (leads / (2 * slopes.map(jnp.abs) * jnp.sqrt(variance) + 1e-3)).map(ndtr)
        probabilities /= probabilities.over_classes()
    else:
        variance += gaussian.squared_step(shares, state.means) / 4
    for field, precision in system.precisions.fields.items():
        if field.kind == "shading":
            each = 1 / (precision + system.curvatures.fields[field])
            variance += shares.parts[field.material] ** 2 * field.values(problem, each, 2)
    # Across a flat edge, the product of two classes' nearby shares adds up to about this share of its area.
    areas = jnp.stack([(near * part).over_voxels() for part in near]) / 0.42
    squares = (shares * shading**2).over_voxels()
    return mean, variance, probabilities, slopes * are_mixed, areas, squares, thickness(problem, shares)


@jax.jit
def _residual(problem: Problem, state: State, info: RoundInfo, mean: Array) -> Array:
    """Of the mean, which leaves out the changes on edges."""
    shading = (state.shares * smooth.shading(problem, state.fields, state.shares)).over_classes()
    return info.residual + info.system.view.forward(problem, state.ideal + shading + state.changes - mean)


def _covariances(problem: Problem, state: State, system: System, slopes: ByClass, largest: int) -> list[np.ndarray]:
    """Of the class means, and of each class's count of voxels, with the instrument and the fields integrated out."""
    nothing, no_data = gaussian.zeros_like(state.probe), as_array(np.zeros(problem.data.shape))
    still, each = jax.tree.map(lambda part: np.zeros(part.shape), state.response), np.eye(problem.num_classes)

    def responses(part: str, forces: list[np.ndarray]) -> np.ndarray:
        """How far each force on this part of the unknowns moves them along every other."""
        rows = np.zeros((len(forces),) * 2)
        for row, force in zip(rows, forces, strict=True):
            if force.any():
                shift: Any = as_array(force / np.asarray(getattr(system.precisions, part)))
                centre = nothing._replace(**{part: shift})
                answer = getattr(gaussian.solve(problem, system, nothing, no_data, centre, SOLVER_STEPS)[0], part)
                row[:] = [np.sum(other * np.asarray(answer), dtype=float) for other in forces]
        return rows

    shifts = [flattened(still | {"shifts": row}) for row in each * np.isnan(np.asarray(problem.known_means))]
    # The counts add up to a constant, so the largest needs no solve of its own.
    others = [k for k in range(problem.num_classes) if k != largest]
    trades, of_others = each[others] - each[largest], responses("voxels", [np.asarray(slopes.parts[k]) for k in others])
    return [nearest_covariance(responses("response", shifts)), nearest_covariance(trades.T @ of_others @ trades)]


def _instrument(posed: Posed, state: State, shading_rms: np.ndarray, order: np.ndarray) -> dict[str, Any]:
    """What was found, in the user's units: as numbers, and as lines of the summary."""
    problem, units, model, _ = posed
    physics: Any = model.physics
    found: dict[str, Any] = {}
    lines = {}
    found["response"] = {
        name: np.asarray(value, float)[order if name == "hardening_shares" else ...].tolist()
        for name, value in state.response.items()
        if name in CALIBRATION_SCALES
    }
    if physics.blur:
        found["blur_std"] = float(np.sqrt(state.response["blur_variance"]))
        lines["blur"] = f"sd {found['blur_std']:.2f} pixels"
    if physics.axis:
        found["axis_shift"] = float(state.response["axis_shift"])
        lines["axis"] = f"{found['axis_shift']:+.2f} columns from where it was taken to be"
    if physics.hardening:
        found["hardening"] = np.asarray(hardening_stds(state.response, state.means), float)[order].tolist()
        lines["hardening"] = f"by class, an sd of {_listed(found['hardening'], '.2f')} in the log attenuation"
    for kind in ("offsets", "air"):
        if getattr(physics, kind):
            values = units.data * _total(problem, state, kind)
            found[f"{kind}_rms"] = float(np.sqrt(np.mean(values**2)))
            lines[kind] = f"rms {found[f'{kind}_rms']:.2%} of the beam"
    if physics.air:
        found["air_level"] = float(state.response["air_level"])
        lines["air"] = f"transmits {np.exp(-found['air_level']):.2%}, and varies by {found['air_rms']:.2%} (rms)"
    if physics.shading:
        found["shading_rms"] = (units.volume * shading_rms)[order].tolist()
        percents = 100 * shading_rms[order] / (np.ptp(np.asarray(state.means)) or abs(float(state.means[0])) or 1)
        lines["shading"] = f"by class, rms {_listed(percents.tolist(), '.1f')}% of the contrast"
    return {"physics": found, "physics_summary": lines}


def _offsets(posed: Posed, state: State) -> dict[str, xarray.Dataset]:
    if not any(field.kind == "offsets" for field in state.fields):
        return {}
    offsets = posed.units.data * _total(posed.problem, state, "offsets")
    return {"instrument": xarray.Dataset({"offsets": (data_dims(posed.model.operator)[1:], offsets)})}


def _total(problem: Problem, state: State, kind: str) -> np.ndarray:
    return smooth.values_on_host(problem, {field: part for field, part in state.fields.items() if field.kind == kind})


def _listed(values: list[float], style: str) -> str:
    return ", ".join(format(value, style) for value in values)
