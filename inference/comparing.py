"""Which variant of a model is better: cross-validation and the evidence, in the table that `arviz.compare` gives."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp, softmax

from gmp_model import InputError, ResultWarning, checks
from inference.diagnostics import without_diagnostics
from inference.engines import JMAP, VBA, Gibbs, refine
from inference.results.grid import refuse_a_region
from inference.results.posterior import Posterior
from inference.runtime.arviz_import import import_arviz
from inference.runtime.progress import progress_bar
from inference.selection.partition import log_evidence, log_partition_error

if TYPE_CHECKING:
    from pandas import DataFrame

_ENGINES = ("VBA", "Refined VBA", "Gibbs", "JMAP")
_STACKING_STEPS = 2000


def compare_variants(
    fits: Mapping[str, Posterior], *, folds: Any = 5, seed: int = 0, progress: bool | None = None
) -> "DataFrame":
    """Rank fits of the same data by how well they predict measurements that they have not seen.

    Each variant is fitted again without each fold, by the engine that made it and from a fresh start.

    Args:
        fits: a result for each name.
        folds: how many random parts the measurements are split into. Or else a whole number for each measurement,
            in an array that broadcasts to the data, such as one for each view. Those with one number are held out
            together.
        seed: for the split and the predictions.
        progress: whether to show a progress bar. None shows one in a terminal or a notebook.

    Returns:
        A row for each variant, the best first, which `arviz.plot_compare` draws. `elpd` is the log density of the
        held-out measurements, and `se` its standard error. `elpd_diff` is how far it falls short of the best, and `dse`
        the standard error of that. `p` is how much better the fit explains what it has seen, and `weight` is its share
        in the mixture that predicts best. `warning` says that a fit did not converge, or that its model's own sites
        were held at their estimates. `log_evidence` is NaN where there is none, `evidence_diff` is how far it falls
        short of the highest, and `evidence_se` is its Monte Carlo error.
    """
    import pandas as pd

    used = _shared_mask(fits)
    numbers = _fold_numbers(folds, used, checks.whole_number("seed", seed, 0))
    with progress_bar(progress) as report, without_diagnostics(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ResultWarning)
        scores, rows, parts = np.empty((len(fits), numbers.size)), [], np.unique(numbers)
        for index, (name, fit) in enumerate(fits.items()):
            is_sound = fit.converged and "unknowns" not in fit.attrs
            for count, number in enumerate(parts):
                report(f"{name}: fold {count + 1} of {parts.size}", (index + count / parts.size) / len(fits))
                held_out = np.zeros(used.shape, bool)
                held_out[used] = numbers == number
                again = _refitted(fit, ~held_out)
                scores[index, numbers == number] = _log_densities(again, np.where(held_out, fit.data, np.nan), seed)
                is_sound &= again.converged
            rows.append({"seen": _log_densities(fit, fit.data, seed).sum(), "warning": not is_sound, **_evidence(fit)})
    if not np.isfinite(scores).all():
        name = list(fits)[np.isfinite(scores).all(axis=1).argmin()]
        raise InputError(
            f"The variant {name!r} finds a held-out measurement impossible. Check its model, or leave it out."
        )
    return _table(pd.DataFrame(rows, index=list(fits)), scores)


def _shared_mask(fits: Any) -> np.ndarray:
    if not (isinstance(fits, Mapping) and len(fits) > 1 and all(isinstance(each, Posterior) for each in fits.values())):
        raise InputError(
            'Give two or more results by name, such as {"two": VBA(a).fit(data), "three": VBA(b).fit(data)}.'
        )
    first, data = next((name, np.asarray(fit.data)) for name, fit in fits.items())
    for name, fit in fits.items():
        refuse_a_region(fit, "Comparing fits")
        if fit.model.physics:
            raise InputError(f"{name!r} has physics, with which no held-out reading is predicted. Fit it without.")
        if fit.engine not in _ENGINES:
            raise InputError(f"{name!r} is a result of {fit.engine}, which is not run again here. Fit it with Gibbs.")
        is_alike = fit.data.shape == data.shape
        if not (is_alike and np.allclose(fit.data, data, 0, 1e-5 * np.nanmax(np.abs(data)), equal_nan=True)):
            raise InputError(f"{first!r} and {name!r} have different data or masks. Fit every variant to the same.")
    return ~np.isnan(data)


def _fold_numbers(folds: Any, used: np.ndarray, seed: int) -> np.ndarray:
    """For each measurement in use."""
    if np.ndim(folds) == 0:
        count = checks.whole_number("folds", folds, 2)
        return np.random.default_rng(seed).permutation(np.count_nonzero(used)) % count
    numbers = checks.broadcast("folds", checks.real_array("folds", folds), used.shape)[used]
    if not (numbers % 1 == 0).all() or np.ptp(numbers) == 0:
        raise InputError("An array of folds must hold whole numbers, and at least two different ones.")
    return numbers


def _refitted(fit: Posterior, mask: np.ndarray) -> Posterior:
    """A start from `fit` would carry the held-out measurements into the labels."""
    model, data, settings = fit.model, np.asarray(fit.data), fit.settings
    # A granularity that was learned came with sharper starts, which the usual one would not match.
    model = model.replace(granularity=None) if "learned_granularity" in fit.attrs else model

    def given(*names: str) -> dict[str, Any]:
        return {name: settings[name] for name in names if name in settings}

    if fit.engine == "Gibbs":
        options = given("seed", "num_chains", "num_draws", "num_warmup", "num_voxel_draws")
        return Gibbs(model).fit(data, mask=mask, progress=False, **options)
    if fit.engine == "JMAP":
        return JMAP(model, **given("max_sweeps", "tolerance")).fit(data, mask=mask, progress=False)
    again = VBA(model, **given("schedule", "max_sweeps", "tolerance")).fit(data, mask=mask, progress=False)
    return again if fit.engine == "VBA" else refine(again, progress=False, **given("partial_volume", "seed"))


def _log_densities(fit: Posterior, data: np.ndarray, seed: int) -> np.ndarray:
    """The log predictive density of each of these measurements that is not NaN."""
    draws = fit.replace(data=data).to_arviz(voxels=False, log_likelihood=True, seed=seed)["log_likelihood"]["data"]
    values = draws.values.reshape(draws.sizes["chain"] * draws.sizes["draw"], -1)
    return logsumexp(values, axis=0) - np.log(len(values))


def _evidence(fit: Posterior) -> dict[str, float]:
    try:
        return {"log_evidence": log_evidence(fit), "evidence_se": log_partition_error(fit.model)}
    except InputError:
        return {"log_evidence": np.nan, "evidence_se": np.nan}


def _table(found: "DataFrame", scores: np.ndarray) -> "DataFrame":
    """`scores` has a row for each variant, and a column for each measurement."""
    totals, root = scores.sum(axis=1), np.sqrt(scores.shape[1])
    table = found[[]].assign(
        rank=np.argsort(np.argsort(-totals, kind="stable")),
        elpd=totals,
        p=found["seen"] - totals,
        elpd_diff=totals.max() - totals,
        weight=_stacking_weights(scores),
        se=root * scores.std(axis=1),
        dse=root * (scores - scores[totals.argmax()]).std(axis=1),
        warning=found["warning"],
        log_evidence=found["log_evidence"],
        evidence_diff=found["log_evidence"].max() - found["log_evidence"],
        evidence_se=found["evidence_se"],
    )
    if import_arviz().__version__.startswith("0."):
        # Its plot knows the first two only by these names.
        table = table.assign(elpd_loo=table["elpd"], p_loo=table["p"], scale="log")
    return table.sort_values("rank")


def _stacking_weights(scores: np.ndarray) -> np.ndarray:
    """Those of Yao and others (2018), by the EM iteration for the weights of a mixture."""
    densities, weights = softmax(scores, axis=0), np.full(len(scores), 1 / len(scores))
    for _ in range(_STACKING_STEPS):
        weights = weights * (densities @ (1 / (weights @ densities))) / scores.shape[1]
    return weights
