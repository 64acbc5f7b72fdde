"""`refine`: learn the parameters afresh, average some more rounds, and check that all went well."""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gmp_model import InputError, ResultWarning, checks
from inference import memory
from inference.by_class import ByClass
from inference.posterior import Posterior
from inference.problem import Posed, pose
from inference.progress import progress_bar
from inference.refinement import result
from inference.refinement.effort import effort_for
from inference.refinement.propagation import Propagation
from inference.vba.algorithm import init
from inference.vba.factors import Classes, Gamma, Normal
from inference.vba.state import State

_SETTLED_LOG_VARIANCE = 0.2
# A sound refinement fits the data about as well as VBA, and changes labels only near edges.
_MOST_NOISE_GROWTH = 1.6
_MOST_SURPRISES = 0.1


def refine(
    posterior: Posterior,
    data: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    partial_volume: bool | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Posterior:
    """Correct a VBA fit's means, sds, label probabilities and parameters by expectation propagation.

    If that goes astray, a `ResultWarning` says so and the VBA fit comes back.

    Args:
        posterior: from `VBA.fit`, or loaded.
        data: the data that it was fitted to. None takes them from `posterior`.
        mask: leaves out further measurements.
        partial_volume: whether edges cut through voxels, as in every real scan. None lets the data say.
        seed: for the label chain and the probes.
        progress: whether to show a progress bar. None shows one in a terminal or a notebook.
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"refine takes the Posterior of a fit, not {type(posterior).__name__}. Call VBA.fit first.")
    memory.check_fits(posterior.model.operator, posterior.model.num_classes, refining=True)
    seed = checks.whole_number("seed", seed, 0)
    posed = pose(posterior.model, _own_data(posterior, data), mask)
    with progress_bar(progress) as report:
        try:
            refined = _refined(posed, posterior, partial_volume, seed, report)
            fault = _fault(posterior, refined)
        except (FloatingPointError, np.linalg.LinAlgError):
            fault = "its numbers overflowed"
    if fault is None:
        return refined
    message = f"refining was abandoned because {fault}. These are VBA's error bars, which are too small at edges"
    warnings.warn(f"The {message}. Check the number of classes and the geometry.", ResultWarning, stacklevel=2)
    return posterior.replace(stop_reason=f"{posterior.stop_reason}; {message}")


def state_of(posed: Posed, posterior: Posterior) -> State:
    """The solver's state that `posterior` was made from, near enough to go on from."""
    unit = posed.units.volume
    state = init(posed.problem, jnp.asarray(posterior.mean / unit, float), jnp.asarray(posterior.labels, jnp.uint8))
    means, precisions = (
        jnp.asarray(part, float) for part in (posterior.class_means / unit, (unit / posterior.class_stds) ** 2)
    )
    q = ByClass(jnp.asarray(part, float) for part in np.moveaxis(posterior.label_probabilities, -1, 0))
    return state._replace(probabilities=q, classes=Classes(Normal(means, 0 * means), Gamma.known(precisions)))


def _refined(
    posed: Posed,
    start: Posterior,
    partial_volume: bool | None,
    seed: int,
    report: Callable[[str, float], None],
) -> Posterior:
    run = Propagation(posed.problem, state_of(posed, start), partial_volume, seed)
    least, most, averaged, *_ = effort_for(posed.problem)
    for count in range(1, most + 1):
        report("refining the parameters", 0.8 * min(count / least, 1))
        run.advance()
        change = run.learn()
        if not np.isfinite(change):
            raise FloatingPointError
        if (settled := change < _SETTLED_LOG_VARIANCE) and count >= least:
            break
    report("refining the labels", 0.8)
    moments, centres = None, run.beliefs.materials.means
    for _ in range(averaged):
        moments = result.add_round(moments, run.advance(), centres)
    if not np.isfinite(run.beliefs.leverage):
        raise FloatingPointError
    is_cut = bool(run.beliefs.materials.cut_share > 0)
    reason = f"refined in {count + averaged} rounds" + ", with edges that cut through voxels" * is_cut
    return result.to_posterior(
        posed,
        run,
        result.average(moments, centres),
        np.random.default_rng(seed),
        engine="Refined VBA",
        settings=start.settings | {"partial_volume": is_cut, "seed": seed},
        free_energy=start.free_energy,
        converged=settled,
        stop_reason=reason if settled else f"{reason}, but the class sds had not settled",
        attrs=start.attrs,
    )


def _own_data(posterior: Posterior, data: ArrayLike | None) -> np.ndarray:
    if data is None:
        return posterior.data
    given, used = checks.real_array("data", data), posterior.mask
    checks.same_shape("data", given.shape, used.shape, "the result was fitted to data of shape")
    if not np.allclose(given[used], posterior.data[used], rtol=0, atol=1e-4 * np.nanmax(np.abs(posterior.data))):
        raise InputError("These are not the data that the result was fitted to. Leave data out to use its own.")
    return np.where(used, given, np.nan)


def _fault(start: Posterior, refined: Posterior) -> str | None:
    if not all(np.isfinite(part).all() for part in (refined.mean, refined.std, refined.class_stds)):
        return "its numbers overflowed"
    errors = [np.nanmedian(np.abs(fit.residuals) * np.sqrt(fit.model.relative_precisions)) for fit in (start, refined)]
    if errors[1] > _MOST_NOISE_GROWTH * max(errors[0], 0.67 * start.noise_std):
        return "it fitted the data much worse"
    kept = np.take_along_axis(refined.label_probabilities, start.labels[..., None], axis=-1)
    if np.count_nonzero(kept < 0.05) > max(_MOST_SURPRISES * kept.size, 10):
        return "it overturned too many labels"
    return None
