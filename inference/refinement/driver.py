"""A whole refinement: learn the parameters afresh, average some more rounds, and check that all went well."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from inference.core.by_class import ByClass
from inference.core.problem import Posed
from inference.refinement import algorithm, result
from inference.refinement.effort import effort_for
from inference.results.posterior import Posterior
from inference.runtime.progress import progress_bar
from inference.vba.algorithm import init
from inference.vba.factors import Classes, Gamma, Normal
from inference.vba.state import State

# A class sd is then within a tenth of where it is heading.
_SETTLED_LOG_VARIANCE = 0.2
# A sound refinement fits the data about as well as VBA, and changes labels only near edges.
_MOST_NOISE_GROWTH = 1.6
_MOST_OVERTURNED = 0.1


def drive(
    posed: Posed, posterior: Posterior, partial_volume: bool | None, seed: int, progress: bool | None
) -> Posterior:
    """The refined fit, or `posterior` with a warning where that goes astray."""
    with progress_bar(progress) as report:
        try:
            refined = _refined(posed, posterior, partial_volume, seed, report)
            fault = _fault(posterior, refined)
        except (FloatingPointError, np.linalg.LinAlgError):
            fault = "its numbers overflowed"
    if fault is None:
        return refined
    message = f"refining was abandoned because {fault}. These are VBA's error bars, which are too small at edges"
    doubt = f"The {message}, so check the number of classes and the geometry."
    return posterior.replace(stop_reason=f"{posterior.stop_reason}; {message}", warnings=(*posterior.warnings, doubt))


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
    state = algorithm.init(posed.problem, state_of(posed, start), partial_volume, seed)
    least, most, averaged, *_ = effort_for(posed.problem)
    for count in range(1, most + 1):
        report("refining the parameters", 0.8 * min(count / least, 1))
        state, variances, distance = algorithm.learn(*algorithm.step(state))
        if not np.isfinite(distance):
            raise FloatingPointError
        if (
            settled := distance  # A class sd is then within a tenth of where it is heading.
            < _SETTLED_LOG_VARIANCE
        ) and count >= least:
            break
    report("refining the labels", 0.8)
    moments, centres = None, state.beliefs.materials.means
    for _ in range(averaged):
        state, info = algorithm.step(state)
        moments = result.add_round(moments, info.voxels, centres)
        del info
    if not np.isfinite(state.beliefs.leverage):
        raise FloatingPointError
    is_cut = bool(state.partial_volume)
    reason = f"refined in {count + averaged} rounds" + ", with edges that cut through voxels" * is_cut
    return result.to_posterior(
        posed,
        state,
        variances,
        result.average(moments, centres),
        np.random.default_rng(seed),
        engine="Refined VBA",
        settings=start.settings | {"partial_volume": is_cut, "seed": seed},
        free_energy=start.free_energy,
        converged=settled,
        stop_reason=reason if settled else f"{reason}, but the class sds had not settled",
        attrs=start.attrs,
    )


def _fault(start: Posterior, refined: Posterior) -> str | None:
    if not all(np.isfinite(part).all() for part in (refined.mean, refined.std, refined.class_stds)):
        return "its numbers overflowed"
    errors = [np.nanmedian(np.abs(fit.scaled_residuals)) * fit.noise_std for fit in (start, refined)]
    if errors[1] > _MOST_NOISE_GROWTH * max(errors[0], 0.67 * start.noise_std):
        return "it fitted the data much worse"
    kept = np.take_along_axis(refined.label_probabilities, start.labels[..., None], axis=-1)
    if np.count_nonzero(kept < 0.05) > max(_MOST_OVERTURNED * kept.size, 10):
        return "it overturned too many labels"
    return None
