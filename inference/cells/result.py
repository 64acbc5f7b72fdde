"""From the mean field, or from the chains' tallies, to a Posterior in the user's units."""

import math
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray
from scipy.special import ndtr

from gmp_model.instrument import log_attenuation_stds
from gmp_model.physics import CALIBRATION_SCALES
from inference.cells import fields as smooth
from inference.cells import forward, gaussian, noise, parameters, tally, undeclared, vba
from inference.cells.chain import Chain
from inference.cells.sites import site_values
from inference.cells.state import Target
from inference.cells.tally import Tally
from inference.cells.warmup import DIALS
from inference.results import cell_draws
from inference.results.class_order import class_order, reordered, unless_known
from inference.results.dims import CLASS_DIM, data_dims
from inference.results.draws import DRAWS, parameter_draws, relative_gamma
from inference.results.posterior import Posterior
from inference.results.sites import site_group
from inference.results.voxel_groups import voxel_diagnostics, voxel_draws
from inference.vba.result import measurement_fields

_STATS = "lp", "label_changes", "linearisation_error", *DIALS


class _Found(NamedTuple):
    """In the problem's units. The first four have the class axis last, and the traces are (chain, draw, ...)."""

    shares: np.ndarray
    probabilities: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    residual: np.ndarray
    precisions: np.ndarray
    offsets: Any
    traces: dict[str, np.ndarray]


def of_mean_field(target: Target, state: vba.State, **record: Any) -> Posterior:
    """Its draws of the parameters hold the labels and the smooth fields as known, and so spread too little."""
    setting, point, rng = target.setting, state.point, np.random.default_rng(0)
    matter, weights = (
        forward.with_deviations(setting, point, state.labels.matter()),
        state.noise.weights(setting.problem),
    )
    volume, figures = jax.device_get(tally.describe(setting, point, matter.shares))
    shares = np.stack(matter.shares.parts, axis=-1)
    of_shares, of_values, of_totals = state.labels.variances(np.asarray(point.means, float))
    linear = gaussian.linear_model(setting, point, matter, weights)
    of_white = vba.white_variances(setting, point, matter, linear)[0]
    of_values += undeclared.mean_field(target, point.excess, linear.voxel_curvatures)[0]
    variance = of_values + np.asarray(of_white * vba.voxel_stds(point, matter.shares) ** 2)

    # A class fills the most of a voxel if it leads the best other, whose share falls as its own rises.
    ranked = np.sort(shares, axis=-1)
    top, second = ranked[..., -1:], ranked[..., -2:-1] if shares.shape[-1] > 1 else 0
    probabilities = ndtr((shares - np.where(shares < top, top, second)) / (2 * np.sqrt(of_shares) + 1e-4))
    probabilities /= probabilities.sum(axis=-1, keepdims=True)

    free, stride = target.is_free, parameters.stride_of(weights)
    curvature = parameters.gram(target, point.parameters, matter.paths, weights, stride)
    covariance = np.linalg.inv(curvature + np.diag(parameters.proper_stds(target) ** -2.0)) * np.outer(free, free)
    count, num_classes = float(setting.problem.num_measurements), target.model.num_classes
    # The data fix a class's mean only together with the average of its voxels' deviations.
    sizes = np.maximum(figures["volume_fractions"] * volume.size, 1)
    covariance[-num_classes:, -num_classes:] += np.diag(free[-num_classes:] * point.class_stds**2 / sizes)

    def normal(centre: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return rng.multivariate_normal(centre, covariance, DRAWS, check_valid="ignore")

    noise_shape = np.array(np.inf if target.model.has_known_noise else count / 2)
    traces = {name: np.broadcast_to(value, (*DRAWS, *np.shape(value))) for name, value in figures.items()} | {
        "parameters": np.broadcast_to(point.parameters, (*DRAWS, free.size)),
        "class_means": normal(figures["class_means"], covariance[-num_classes:, -num_classes:]),
        "class_stds": np.broadcast_to(point.class_stds, (*DRAWS, num_classes)),
        "volume_fractions": np.clip(normal(figures["volume_fractions"], of_totals / volume.size**2), 0, 1),
        "noise_std": noise.std_of(target.posed, state.noise) / np.sqrt(relative_gamma(rng, noise_shape)),
    }
    each = np.ones(num_classes, volume.dtype)
    found = _Found(
        shares,
        probabilities,
        volume[..., None] * each,
        variance[..., None].astype(volume.dtype) * each,
        np.asarray(forward.residuals(setting, point, matter.paths)),
        np.asarray(state.noise.precisions),
        smooth.total(setting.fields, point.scaled(setting.fields, np), "offsets", np),
        traces,
    )
    order = class_order(target.model, figures["class_means"])
    values = site_values(target, point, volume, state.noise, order)
    groups = {"sites": site_group(values, _renamed(state.labels.labels, order), num_classes)}
    return _posterior(target, found, order, groups, True, record)


def of_draws(target: Target, chains: list[Chain], tallies: list[Tally], **record: Any) -> Posterior:
    last, count = chains[0], sum(map(len, tallies))
    model, unit = target.model, np.float32(target.posed.units.volume)
    traces = {name: np.array([each.traces[name] for each in tallies]) for name in tallies[0].traces}
    moments = jax.tree.map(
        lambda *parts: reduce(np.add, map(np.asarray, parts)) / count, *(each.moments for each in tallies)
    )
    # A label that only one draw has shows no spread of its own.
    overall = moments.seconds.over_classes() - moments.firsts.over_classes() ** 2
    shares, masses = (np.stack(part.parts, axis=-1) for part in moments[:2])
    means, variances = np.empty_like(masses), np.empty_like(masses)
    for k, (mass, first, second) in enumerate(zip(*moments[1:4], strict=True)):
        mean, square = (each / np.maximum(mass, 1e-20) for each in (first, second))
        variances[..., k] = np.maximum(np.where(count * mass < 1.01, overall, square - mean**2), 1e-16)
        means[..., k] = mean + np.asarray(tallies[0].origin)
    found = _Found(shares, masses, means, variances, moments.residual, moments.precisions, moments.offsets, traces)

    order = class_order(model, traces["class_means"].mean(axis=(0, 1)))
    volume = tally.describe(target.setting, last.point, last.matter.shares)[0]
    values = site_values(target, last.point, np.asarray(volume), last.noise, order)
    coords = dict(zip(("chain", "draw"), map(np.arange, traces["lp"].shape), strict=True))
    groups = {
        "sites": site_group(values, _renamed(last.labels.labels, order), model.num_classes),
        "sample_stats": xarray.Dataset({name: (tuple(coords), traces[name]) for name in _STATS}, coords),
    }
    if (bits := traces.get("cells")) is not None:
        numbers, shape = tallies[0].kept[: bits.shape[1]], model.cells.shape
        for index in np.ndindex(bits.shape[:2]) if (np.diff(order) < 0).any() else ():
            bits[index] = cell_draws.packed(_renamed(cell_draws.unpacked(bits[index], shape), order), model.num_classes)
        groups[cell_draws.GROUP] = cell_draws.cell_draws(bits, numbers)
        if "volume" in traces:
            each = [
                model.cells.shares(cell_draws.unpacked(one, shape), model.num_classes) for one in np.concatenate(bits)
            ]
            volumes = unit * traces["volume"]
            groups["voxel_draws"] = voxel_draws(volumes, np.argmax(each, axis=-1).reshape(volumes.shape), numbers)
            groups["voxel_diagnostics"] = voxel_diagnostics(volumes, volumes)
    return _posterior(target, found, order, groups, False, record)


def _renamed(labels: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.argsort(order).astype(np.uint8)[labels]


def _posterior(target: Target, found: _Found, order: np.ndarray, groups: dict, is_vba: bool, record: dict) -> Posterior:
    _, units, model, data = posed = target.posed
    traces, physics = found.traces, model.physics
    draws = parameter_draws(
        class_means=unless_known(model.known_means, units.volume * traces["class_means"].astype(float))[..., order],
        class_stds=unless_known(model.known_stds, units.volume * traces["class_stds"].astype(float))[..., order],
        noise_std=traces["noise_std"],
        volume_fractions=traces["volume_fractions"][..., order].astype(float),
        independent=is_vba,
    )
    instrument = _instrument(target, traces, order)
    for name, values in {} if is_vba else instrument.items():
        draws[name] = ("chain", "draw", CLASS_DIM)[: values.ndim], values
    if np.ptp(traces.get("granularity", 0)):
        draws["granularity"] = ("chain", "draw"), traces["granularity"]
    if physics and physics.offsets:
        groups["instrument"] = xarray.Dataset({"offsets": (data_dims(model.operator)[1:], units.data * found.offsets)})
    unit = found.means.dtype.type(units.volume)
    # Mostly they are in order already, and picking along the last axis is slow.
    classes = order if (np.diff(order) < 0).any() else slice(None)
    return Posterior(
        model=reordered(model, order),
        data=data,
        label_probabilities=found.probabilities[..., classes],
        mixed_shares=found.shares[..., classes] if physics and physics.shares else None,
        conditional_means=unit * found.means[..., classes],
        conditional_stds=unit * np.sqrt(found.variances[..., classes]),
        class_means=unless_known(model.known_means, draws["class_means"].values.mean(axis=(0, 1))),
        class_stds=unless_known(model.known_stds[order], draws["class_stds"].values.mean(axis=(0, 1))),
        noise_std=model.noise_std or float(traces["noise_std"].mean()),
        groups={"posterior": draws} | groups,
        attrs=_account(target, found, instrument, order),
        **measurement_fields(posed, found.residual, found.precisions),
        **record,
    )


def _instrument(target: Target, traces: dict[str, np.ndarray], order: np.ndarray) -> dict[str, np.ndarray]:
    """The draws of its numbers that the data can fix."""
    named = _named(target, traces)
    found: dict[str, np.ndarray] = {
        name: named[name] for name in ("axis_shift", "air_level", "fringes") if name in named
    }
    if "scatter" in named:
        found["scatter"] = named["scatter"].sum(axis=-1)
    if "blur_variance" in named:
        found["blur_std"] = np.sqrt(named["blur_variance"])
    if "hardening" in named:
        found["hardening"] = np.asarray(_hardening(named))[..., order]
    return found


def _named(target: Target, traces: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    places = target.setting.named(np.arange(target.is_free.size))
    return {name: traces["parameters"][..., where].astype(float) for name, where in places.items()}


@jax.jit
def _hardening(named: dict[str, Any]) -> Any:
    return jax.vmap(jax.vmap(log_attenuation_stds))(named, named["means"])


def _account(target: Target, found: _Found, instrument: dict[str, np.ndarray], order: np.ndarray) -> dict[str, Any]:
    """What was found of the physics, in the user's units: as numbers, and as lines of the summary."""
    _, units, model, _ = target.posed
    physics: Any = model.physics
    traces, of_beam = found.traces, float(target.setting.unit)
    whole = "the beam" if physics.transmission else "a typical reading"
    means = {name: values.mean(axis=(0, 1)) for name, values in _named(target, traces).items()}
    told: dict[str, Any] = {name: values.mean(axis=(0, 1)).tolist() for name, values in instrument.items()}
    told["response"] = {
        name: value[order if name == "hardening_shares" else ...].tolist()
        for name, value in means.items()
        if name in CALIBRATION_SCALES
    }
    lines = {}
    if physics.shares:
        drawn = np.ravel(traces.get("granularity", model.granularity))
        ends = " to ".join(dict.fromkeys(f"{each:.2f}" for each in (drawn.min(), drawn.max())))
        lines["cells"] = f"{' x '.join(map(str, model.cells.factors))} a voxel, at a granularity of {ends}"
    if target.metal is not None:
        lines["metal"] = "its outline moves little from the start's, so the interval of its volume is too narrow"
    if target.has_fine_pores and min(model.cells.factors) > 1 and len(model.cells.factors) == 3:
        lines["fine pores"] = "the prior closes the finest, so the porosity may be low by more than its interval allows"
    if physics.blur:
        lines["blur"] = f"sd {told['blur_std']:.2f} pixels"
    if physics.fringes:
        lines["fringes"] = f"{told['fringes']:.2f} squared pixels"
    if physics.scatter:
        lines["scatter"] = f"{told['scatter']:.1%} of the light"
    if physics.axis:
        lines["axis"] = f"{told['axis_shift']:+.2f} columns from where it was taken to be"
    if physics.hardening:
        lines["hardening"] = f"by class, an sd of {_listed(told['hardening'], '.2f')} in the log attenuation"
    if physics.offsets:
        told["offsets_rms"] = of_beam * math.sqrt(np.mean(np.square(found.offsets, dtype=float)))
        lines["offsets"] = f"rms {told['offsets_rms']:.2%} of {whole}"
    if physics.air:
        told["air_rms"] = of_beam * float(traces["air_rms"].mean())
        level = (
            f"transmits {np.exp(-told['air_level']):.2%}" if physics.transmission else f"at {told['air_level']:+.2%}"
        )
        lines["air"] = f"{level}, and varies by {told['air_rms']:.2%} (rms)"
        told["air_level"] *= physics.reading_scale or 1
    if physics.shading:
        rms = traces["shading_rms"].mean(axis=(0, 1), dtype=float)[order]
        told["shading_rms"] = (units.volume * rms).tolist()
        percents = 100 * rms / (np.ptp(means["means"]) or abs(means["means"][0]) or 1)
        lines["shading"] = f"by class, rms {_listed(percents.tolist(), '.1f')}% of the contrast"
    return {"physics": told, "physics_summary": lines}


def _listed(values: list[float], style: str) -> str:
    return ", ".join(format(value, style) for value in values)
