"""Why a scan is not explained: the usual mistakes, each tried on a small copy of one slice.

A trial is a non-negative least-squares fit, which knows of no classes. So it tests the geometry and nothing else.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize_scalar

from gmp_model import ConeBeam, FanBeam, ParallelBeam
from gmp_model.scans.axis import arc_covered, find_center, views_in_use
from gmp_model.scans.robust import bridged
from gmp_model.scans.transmission import could_be_transmission

# So that the readings outnumber the voxels, and a trial takes some hundredths of a second.
_MOST_VIEWS, _MOST_COLUMNS, _ITERATIONS = 60, 48, 80
# A cause must leave no more than this share of the misfit, and a second one must gain as much again to be preferred.
_CURED, _CLEARLY_BETTER = 0.62, 0.8
_EXPLAINED = 0.01
_ARCS = (60, 90, 120, 150, 180, 210, 240, 270, 315, 360, 450, 540, 720)
# The detector's width over the source's distance from it. The first stands for a parallel beam.
_FANS = (1e-3, 0.12, 0.25, 0.45, 0.7)
# A narrower one counts as parallel.
_LEAST_FAN = 0.03
SHUFFLED = "views at neighbouring angles are not alike, so the angles seem to be in another order: check --angles"


class _Trial(NamedTuple):
    sinogram: np.ndarray
    angles: np.ndarray
    center: float
    fan: float


def likely_cause(operator: Any, integrals: np.ndarray, unbinned: Callable[[float], float]) -> str | None:
    """The rest of a sentence that names the mistake and its remedy. None if none explains the data.

    `unbinned` gives the user's number for one of the operator's columns.
    """
    (integrals, angles), width = views_in_use(integrals, np.asarray(operator.angles_deg)), operator.num_columns
    if len(angles) < 10:
        return None
    is_parallel = isinstance(operator, ParallelBeam)
    fan = _FANS[0] if is_parallel else min(width * operator.pixel_size / operator.source_detector, 0.9)
    given = _Trial(_best_slice(operator, integrals), angles, operator.center, fan)
    # On a short arc, other angles can fit by chance.
    if not np.ptp(given.sinogram) > 0 or (own := _misfit(given)) < _EXPLAINED * (3 if arc_covered(angles) < 100 else 1):
        return None
    arc = np.ptp(angles) * len(angles) / (len(angles) - 1)

    def with_arc(log_arc: float, sign: int = 1) -> _Trial:
        return _recentred(given._replace(angles=sign * (angles - angles[0]) * np.exp(log_arc) / arc))

    def with_fan(fan: float, sign: int = 1) -> _Trial:
        return _recentred(given._replace(fan=fan, angles=sign * angles))

    # The simplest come first.
    found: dict[str, float] = {}
    center, misfit = _search(lambda at: given._replace(center=at), np.linspace(0.15, 0.85, 15) * (width - 1))
    found[f"the axis fits better at column {unbinned(center):.1f}: try that --center"] = misfit
    if not is_parallel:
        cure = "the stage seems to turn in the other direction: try --reverse"
        found[cure] = _misfit(with_fan(fan, -1))
    if (readings := given.sinogram).min() > 0:
        cure = "the readings seem to be counts, not line integrals: try --counts"
        found[cure] = _misfit(_recentred(given._replace(sinogram=np.log(np.quantile(readings, 0.99) / readings))))
    if could_be_transmission(readings):
        cure = "the readings seem to be line integrals, not counts: try --line-integrals"
        found[cure] = _misfit(_recentred(given._replace(sinogram=np.exp(-np.clip(readings, -20, 20)))))
    log_arc, misfit = _search(with_arc, np.log(_ARCS))
    cure = f"the angles fit better if they cover {np.exp(log_arc):.0f} degrees, not {arc:.0f}"
    found[f"{cure}: check their range and unit, and try --angle-range"] = misfit
    for sign in (1, -1) if is_parallel else (1,):
        wide, misfit = _search(lambda fan, sign=sign: with_fan(fan, sign), _FANS)  # type: ignore[misc]
        distance = width * operator.pixel_size / wide
        beam = "a parallel beam" if wide < _LEAST_FAN else f"a source {distance:.3g} from the detector"
        cure = f"the magnification seems wrong, as {beam} fits better: check --source-detector and --pixel-size"
        found[cure] = misfit

    best, least = None, _CURED / _CLEARLY_BETTER * own
    for cure, misfit in found.items():
        if misfit < _CLEARLY_BETTER * least:
            best, least = cure, misfit
    if (best is None or least > 0.03) and _are_shuffled(given):
        return SHUFFLED
    return best


def _best_slice(operator: Any, integrals: np.ndarray) -> np.ndarray:
    """In a cone, that in the source's plane. Otherwise, the one that changes most as it turns."""
    rows = np.reshape(integrals, (len(integrals), -1, integrals.shape[-1]))
    if isinstance(operator, ConeBeam):
        if 0 <= (row := round(operator.center_row)) < rows.shape[1]:
            return bridged(rows[:, row])
        # An oblique row may graze a floor, which no flat slice explains. The mean of the rows evens that out.
        return np.asarray(sum(bridged(rows[:, row]) for row in range(rows.shape[1]))) / rows.shape[1]
    rows = rows[:, :: -(-rows.shape[1] // 32)]
    return bridged(rows[:, np.nan_to_num(np.nanmean(np.nanvar(rows, axis=0), axis=1)).argmax()])


def _recentred(trial: _Trial) -> _Trial:
    """An axis that was found under a mistake is wrong too."""
    stride, width = -(-len(trial.angles) // _MOST_VIEWS), trial.sinogram.shape[1]
    angles = trial.angles[::stride]
    center = find_center(trial.sinogram[::stride], angles, None if trial.fan < _LEAST_FAN else width / trial.fan)
    return trial if center is None else trial._replace(center=center)


def _search(trial_at: Callable[[float], _Trial], points: Iterable[float]) -> tuple[float, float]:
    """Where the misfit is least, and that misfit."""
    points = list(points)
    misfits = [_misfit(trial_at(point)) for point in points]
    at = int(np.argmin(misfits))
    bounds = points[max(at - 1, 0)], points[min(at + 1, len(points) - 1)]
    found = minimize_scalar(lambda point: _misfit(trial_at(point)), bounds=bounds, options={"maxiter": 8, "xatol": 0})
    return (found.x, found.fun) if found.fun < misfits[at] else (points[at], misfits[at])


def _misfit(trial: _Trial) -> float:
    """As a share of the readings' own spread."""
    stride, width = -(-len(trial.angles) // _MOST_VIEWS), trial.sinogram.shape[1]
    count = min(_MOST_COLUMNS, width)
    step = width / count
    # The blur takes out what a coarse grid could not follow, and what the detector's own blur would have.
    smooth = gaussian_filter1d(trial.sinogram[::stride], step, axis=1, mode="nearest")
    small = np.array([np.interp((np.arange(count) + 0.5) * step - 0.5, np.arange(width), view) for view in smooth])
    center, distance = (trial.center + 0.5) / step - 0.5, count / trial.fan
    operator = FanBeam(
        (count, count),
        # Whole turns keep a short arc from being taken for radians.
        angles_deg=trial.angles[::stride] % 360 + 360,
        num_columns=count,
        center=center,
        voxel_size=1.25,
        source_origin=distance,
        source_detector=distance,
    )
    return float(_least_misfit(operator, jnp.asarray(small / (small.std() + 1e-30), float)))


@jax.jit
def _least_misfit(operator: FanBeam, data: jax.Array) -> jax.Array:
    """By accelerated projected gradients."""
    blank = jnp.zeros(operator.shape)
    steps = 1 / (operator.adjoint(operator.forward(blank + 1)) + 1e-3)

    def iterate(count: int, volumes: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        last, ahead = volumes
        volume = jnp.maximum(ahead + steps * operator.adjoint(data - operator.forward(ahead)), 0)
        return volume, volume + count / (count + 3) * (volume - last)

    residual = data - operator.forward(jax.lax.fori_loop(0, _ITERATIONS, iterate, (blank, blank))[0])
    return jnp.sqrt(jnp.mean(residual**2))


def _are_shuffled(trial: _Trial) -> bool:
    """Whether views are much less like the next in angle than like some other view."""
    order = np.argsort(trial.angles % 360)
    views = gaussian_filter1d(trial.sinogram[order], trial.sinogram.shape[1] / _MOST_COLUMNS, axis=1)
    squares = np.sum(views**2, axis=1)
    distances = squares[:, None] + squares - 2 * views @ views.T + np.diag(np.full(len(views), np.inf))
    second_nearest = np.partition(distances, 1, axis=1)[:, 1]
    is_even = arc_covered(trial.angles) / len(views) * 2 > np.diff(trial.angles[order] % 360)
    return bool(
        np.mean((np.diag(distances, 1) > np.maximum(6 * second_nearest[:-1], np.median(distances) / 3))[is_even]) > 0.08
    )
