"""A Posterior as ArviZ's groups: an `InferenceData` under ArviZ 0.x, an `xarray.DataTree` under 1.x."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray
from scipy import stats

from gmp_model import InputError, ResultWarning, checks, emission
from inference.results import cell_draws
from inference.results.dims import CHANNEL_DIM, data_dims, volume_dims
from inference.results.grid import refuse_a_region
from inference.results.mixture import chosen
from inference.results.result import Result
from inference.runtime.arviz_import import import_arviz

_SAMPLE = ("chain", "draw")
# Unless told otherwise, draws are cut to hold about this many values, but to no fewer than `_FEWEST_DRAWS`.
_USUAL_VALUES = 2**24
_FEWEST_DRAWS = 100
# A gigabyte in single precision.
_MOST_VALUES = 2**28
_COMPARING = "Compare fits with inference.compare_variants, which holds measurements out and fits again."


def to_arviz(
    posterior: Result,
    *,
    voxels: bool | None = None,
    posterior_predictive: bool = False,
    log_likelihood: bool = False,
    num_draws: int | None = None,
    seed: int = 0,
) -> Any:
    """The groups `posterior`, `observed_data` and `sample_stats`, and two more on request.

    Args:
        posterior: the result of any engine.
        voxels: whether `volume` and `labels` join the parameters. For MCMC, that thins the chains to the
            draws whose voxels were stored. None includes them unless they would take over a gigabyte or so.
        posterior_predictive: add replicated data, with fresh noise.
        log_likelihood: add each measurement's log likelihood, with its own precision integrated out.
        num_draws: the most draws to keep of each chain.
        seed: for the draws that are made here.
    """
    arviz = import_arviz()
    rng = np.random.default_rng(checks.whole_number("seed", seed, 0))
    needs_volumes = posterior_predictive or log_likelihood
    if needs_volumes:
        refuse_a_region(posterior, "Predicting the readings")
    if needs_volumes and posterior.model.physics:
        raise InputError(
            "A fit with physics keeps too little of each draw to predict its readings, whichever engine made it. "
            "Leave out log_likelihood and posterior_predictive, and check the fit by its scaled_residuals and warnings."
        )
    if (
        log_likelihood
        and posterior.groups["posterior"].attrs.get("sampling") == "independent"
        and posterior.engine != "Exact"
    ):
        message = f"Draws of {posterior.engine} lack the correlations between voxels, so do not trust LOO from them."
        warnings.warn(f"{message} {_COMPARING}", ResultWarning, stacklevel=3)
    if needs_volumes and "unknowns" in posterior.attrs:
        message = (
            "These predictions hold the operator at its estimate, and leave out the spread of the model's own sites."
        )
        warnings.warn(message, ResultWarning, stacklevel=3)
    if needs_volumes and posterior.mean.shape != posterior.model.operator.shape:
        raise InputError("One slab of a result cannot predict the data. Load the whole result from its file.")
    if voxels is None:
        voxels = posterior.mean.size * min(num_draws or _FEWEST_DRAWS, _FEWEST_DRAWS) <= _MOST_VALUES
        if not voxels:
            message = "Draws of this volume are too large to include. Pass voxels=False, or a small num_draws."
            warnings.warn(message, ResultWarning, stacklevel=3)

    size = posterior.mean.size * bool(voxels or needs_volumes) + posterior.data.size * needs_volumes
    draws = _choose_draws(posterior, size, num_draws)
    groups: dict[str, Any] = {"sample_stats": _sample_stats(posterior, draws)}
    if size:
        draws = draws.merge(_voxel_draws(posterior, draws, rng), combine_attrs="override")
    groups["observed_data"] = _measurements(posterior, posterior.data, draws)
    if needs_volumes:
        projections = _project(posterior, draws["volume"].values)
        likelihood = _likelihood(posterior, draws, projections)
        if posterior_predictive:
            replicated = likelihood.rvs(projections.shape, random_state=rng)
            groups["posterior_predictive"] = _measurements(posterior, replicated, draws)
        if log_likelihood:
            log_density = likelihood.logpmf if posterior.model.has_counts else likelihood.logpdf
            groups["log_likelihood"] = _measurements(posterior, log_density(posterior.data), draws)
    if size and not voxels:
        draws = draws.drop_dims(volume_dims(len(posterior.shape)))
    groups["posterior"] = draws.assign_attrs(inference_library="gauss-markov-potts", engine=posterior.engine)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _choose_draws(posterior: Result, values_a_draw: int, num_draws: int | None) -> xarray.Dataset:
    draws = posterior.groups["posterior"]
    kept = "voxel_draws" if _has_voxel_draws(posterior) else cell_draws.GROUP
    if values_a_draw and kept in posterior.groups:
        draws = draws.sel(draw=posterior.groups[kept]["draw"].values)
    if num_draws is None:
        num_draws = max(_USUAL_VALUES // values_a_draw, _FEWEST_DRAWS) if values_a_draw else draws.sizes["draw"]
    count = min(checks.whole_number("num_draws", num_draws, 1), draws.sizes["draw"])
    return draws.isel(draw=np.arange(count) * draws.sizes["draw"] // count)


def _has_voxel_draws(posterior: Result) -> bool:
    stored = posterior.groups.get("voxel_draws")
    return stored is not None and stored["volume"].shape[2:] == posterior.mean.shape


def _voxel_draws(posterior: Result, draws: xarray.Dataset, rng: np.random.Generator) -> xarray.Dataset:
    """The stored draws, or else independent ones: each voxel's label, then its value given that label.

    Where only the cells were stored, a volume has those and its own class means, with the deviations at their mean.
    """
    shape, whole = posterior.shape, posterior.mean.shape
    coords = {name: np.arange(size) for name, size in zip(volume_dims(len(shape)), shape, strict=True)}
    if _has_voxel_draws(posterior):
        return posterior.groups["voxel_draws"].sel(draw=draws["draw"].values).assign_coords(coords)
    sample = draws.sizes["chain"], draws.sizes["draw"]
    volumes = np.empty(sample + whole, posterior.mean.dtype)
    labels = np.empty(sample + shape, np.int16)
    thresholds = np.cumsum(np.moveaxis(posterior.label_probabilities, -1, 0)[:-1], axis=0)
    cells, model = posterior.groups.get(cell_draws.GROUP), posterior.model
    bits = None if cells is None else cells["labels"].sel(draw=draws["draw"].values).values
    for index in np.ndindex(sample):
        if bits is None:
            labels[index] = np.sum(rng.random(shape) >= thresholds, axis=0)
            each = np.broadcast_to(labels[index], whole)
            mean, std = chosen(posterior.conditional_means, each), chosen(posterior.conditional_stds, each)
            volumes[index] = mean + std * rng.standard_normal(whole)
        else:
            shares = model.cells.shares(cell_draws.unpacked(bits[index], model.cells.shape), model.num_classes)
            change = shares @ draws["class_means"].values[index] - posterior.shares @ posterior.class_means
            labels[index], volumes[index] = shares.argmax(axis=-1), posterior.mean + change
    dims = (*_SAMPLE, *[CHANNEL_DIM] * model.has_channels, *coords)
    return xarray.Dataset({"volume": (dims, volumes), "labels": ((*_SAMPLE, *coords), labels)}, coords)


def _sample_stats(posterior: Result, draws: xarray.Dataset) -> xarray.Dataset:
    recorded = posterior.groups.get("sample_stats")
    if recorded is not None:
        return recorded.sel(draw=draws["draw"].values) if "draw" in recorded.dims else recorded
    energy = posterior.free_energy
    return xarray.Dataset({"free_energy": ("sweep", energy)}, {"sweep": np.arange(1, energy.size + 1)})


def _project(posterior: Result, volumes: np.ndarray) -> np.ndarray:
    operator = posterior.model.operator
    forward = jax.jit(lambda operator, volume: operator.forward(volume))
    projections = [np.asarray(forward(operator, volume)) for volume in volumes.reshape(-1, *operator.shape)]
    return np.reshape(projections, volumes.shape[:2] + operator.data_shape)


class _ComplexValues(NamedTuple):
    """The distribution of complex measurements, from those of their parts."""

    real: Any
    imaginary: Any

    def rvs(self, shape: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        return self.real.rvs(shape, random_state) + 1j * self.imaginary.rvs(shape, random_state)

    def logpdf(self, values: np.ndarray) -> np.ndarray:
        return self.real.logpdf(values.real) + self.imaginary.logpdf(values.imag)


def _likelihood(posterior: Result, draws: xarray.Dataset, projections: np.ndarray) -> Any:
    """The distribution of a new measurement, for each draw."""
    model: Any = posterior.model
    if np.iscomplexobj(projections):
        return _ComplexValues(*(_likelihood(posterior, draws, part) for part in (projections.real, projections.imag)))
    if model.has_counts:
        mean = model.mean_data(projections)
        return stats.poisson(np.asarray(emission.rate(mean)) if model.is_emission else mean)
    # For each measurement, the number of its channel.
    own = (
        model.operator.join(range(len(model.channels)))
        if model.has_channels
        else np.zeros((1,) * posterior.data.ndim, int)
    )
    std = np.atleast_3d(draws["noise_std"].values)[..., own]
    if model.noise_std is not None or model.noise == "shared":
        return stats.norm(projections, std / np.sqrt(model.relative_precisions))
    each = [(one.priors.noise_shape, one.priors.noise_rate, one.noise_variance_per_rate) for one in model.channels]
    shape, rate, per_rate = np.transpose(np.array(each, float))[:, own]
    rate = rate if model.noise_variance_per_rate is None else std**2 / per_rate
    return stats.t(2 * shape, projections, np.sqrt(rate / shape / model.relative_precisions))


def _measurements(posterior: Result, values: np.ndarray, draws: xarray.Dataset) -> xarray.Dataset:
    """`values` under the data's own axes. ArviZ cannot skip NaN, so a mask flattens them to those in use."""
    mask = posterior.mask
    coords = {name: draws[name].values for name in _SAMPLE[: values.ndim - mask.ndim]}
    if mask.all():
        coords |= dict(zip(data_dims(posterior.model.operator), map(np.arange, mask.shape), strict=True))
    else:
        coords["measurement"], values = np.flatnonzero(mask), values[..., mask]
    return xarray.Dataset({"data": (tuple(coords), values)}, coords)
