"""From what the chains recorded to a Posterior in the user's units."""

import math

import numpy as np
import xarray

from inference.core.problem import Posed
from inference.gibbs.chains import Plan, Traces
from inference.results.class_order import class_order, reordered, unless_known
from inference.results.diagnostics import judge
from inference.results.draws import parameter_draws
from inference.results.posterior import Posterior
from inference.results.voxel_groups import voxel_diagnostics, voxel_draws
from inference.vba.result import measurement_fields


def to_posterior(
    posed: Posed, traces: Traces, plan: Plan, track: np.ndarray, order: np.ndarray | None = None
) -> Posterior:
    problem, units, model, data = posed
    shape, record = model.operator.shape, traces.record
    order = class_order(model, record.classes[..., 0].mean(axis=(0, 1))) if order is None else order
    model = reordered(model, order)
    draws = _parameter_draws(posed._replace(model=model), record.classes[:, :, order], record.scalars)
    if track.size:
        names = [",".join(map(str, np.unravel_index(index, shape))) for index in track]
        draws["tracked_volume"] = ("chain", "draw", "voxel"), units.volume * record.tracked
        draws = draws.assign_coords(voxel=names)
    groups = {"posterior": draws, "sample_stats": _sample_stats(posed, record.scalars, draws)}
    groups |= _voxel_groups(posed, traces, plan, order)

    mass, first, second = np.moveaxis(record.moments.sum(axis=0)[:, order].reshape(*shape, -1, 3), -1, 0)
    variances = np.maximum(second / mass - (first / mass) ** 2, 1e-16)
    mean = first.sum(axis=-1) / mass.sum(axis=-1)
    residual = np.asarray(problem.data - problem.forward(mean.astype(problem.data.dtype)))
    precisions = record.noise_sums.mean(axis=0).reshape(data.shape) / plan.num_draws
    per_measurement = model.noise_std is None and model.noise == "per_measurement"
    verdict = judge(draws, groups["voxel_diagnostics"]["r_hat"].values)
    class_stds = np.mean(draws["class_stds"].values ** -2, axis=(0, 1)) ** -0.5
    return Posterior(
        model=model,
        data=data,
        label_probabilities=mass / mass.sum(axis=-1, keepdims=True),
        conditional_means=units.volume * first / mass,
        conditional_stds=units.volume * np.sqrt(variances),
        class_means=unless_known(model.known_means, draws["class_means"].values.mean(axis=(0, 1))),
        class_stds=unless_known(model.known_stds, class_stds),
        noise_std=model.noise_std or float(draws["noise_std"].mean()),
        **measurement_fields(posed, residual, precisions if per_measurement else np.asarray(precisions.flat[0])),
        engine="Gibbs",
        settings=plan._asdict(),
        converged=verdict.converged,
        stop_reason=verdict.reason,
        groups=groups,
    )


def _parameter_draws(posed: Posed, classes: np.ndarray, scalars: np.ndarray) -> xarray.Dataset:
    model, units = posed.model, posed.units
    means, precisions, counts = np.moveaxis(classes, -1, 0)
    per_rate = model.noise_variance_per_rate
    noise_std = units.noise * np.sqrt(1 / scalars[..., 0] if per_rate is None else per_rate * scalars[..., 1])
    return parameter_draws(
        class_means=unless_known(model.known_means, units.volume * means),
        class_stds=unless_known(model.known_stds, units.volume / np.sqrt(precisions)),
        noise_std=np.full_like(noise_std, model.noise_std or 1.0) if model.has_known_noise else noise_std,
        volume_fractions=counts / math.prod(model.operator.shape),
        independent=False,
    )


def _sample_stats(posed: Posed, scalars: np.ndarray, draws: xarray.Dataset) -> xarray.Dataset:
    units = posed.units
    log_jacobian = units.log_density - math.prod(posed.model.operator.shape) * math.log(units.volume)
    values = {
        "lp": scalars[..., 2] + log_jacobian,
        "label_changes": scalars[..., 3].astype(int),
        "swaps": scalars[..., 4].astype(int),
    }
    coords = {name: draws[name].values for name in ("chain", "draw")}
    return xarray.Dataset({name: (tuple(coords), value) for name, value in values.items()}, coords)


def _voxel_groups(posed: Posed, traces: Traces, plan: Plan, order: np.ndarray) -> dict[str, xarray.Dataset]:
    unit = np.float32(posed.units.volume)
    volumes, labels, batch_means = (
        values.reshape(*values.shape[:2], *posed.model.operator.shape)
        for values in (
            unit * traces.volumes,
            np.argsort(order).astype(np.int16)[traces.labels],
            unit * traces.batch_means,
        )
    )
    return {
        "voxel_draws": voxel_draws(volumes, labels, plan.kept),
        "voxel_diagnostics": voxel_diagnostics(volumes, batch_means),
    }
