"""Whether the draws of a fit have mixed, for chains that are kept short."""

import numpy as np
import xarray

from inference.cells.tally import Tally
from inference.results.diagnostics import LEAST_DRAWS, Convergence, ess_bulk, r_hat

# Beyond either, the ends of an interval are too rough to be taken at their word.
_R_HAT_LIMIT, _LEAST_ESS = 1.1, 20
# Halves of chains that differ by more than these disagree about the answer, and not just its last digit: a share of the
# range of the class means, and a share of the grid.
_MEANS_APART, _FRACTIONS_APART = 0.03, 0.005
# A voxel is on an edge if no class has this much of it on average.
_PURE = 0.95


def judge_mixing(draws: xarray.Dataset) -> Convergence:
    """Of the class means and the volume fractions. It has not converged only if they disagree by enough to matter."""
    num_chains, length = draws.sizes["chain"], draws.sizes["draw"]
    account = f"{num_chains} chain{'s' * (num_chains > 1)} of {length} draws"
    if length < 2 * LEAST_DRAWS:
        return Convergence(False, f"{account} are too few to show that they have mixed; raise --draws")
    means, fractions = (draws[name].values[:, length % 2 :] for name in ("class_means", "volume_fractions"))
    values = np.concatenate([means, fractions], axis=-1)
    if "granularity" in draws:
        values, account = (
            _given(draws["granularity"].values[:, length % 2 :], values),
            f"{account} across the granularity's prior",
        )
    halves = values.reshape(2 * num_chains, length // 2, -1)
    if not (varies := np.ptp(values, axis=(0, 1)) > 0).any():
        return Convergence(True, account)
    worst = np.max(r_hat((values if num_chains > 1 else halves)[..., varies]))
    fewest = np.min(ess_bulk(values[..., varies]))
    # Chains that stand still in different places give any number.
    of_r_hat = f"at most {worst:.2f}" if worst < 10 else "over 10"
    account += f", with R-hat {of_r_hat} and ESS at least {fewest:.0f} on the class means and volume fractions"
    if worst < _R_HAT_LIMIT and fewest >= _LEAST_ESS:
        return Convergence(True, account)
    of_means, of_fractions = np.split(np.ptp(halves.mean(axis=1), axis=0), 2)
    span = np.ptp(means.mean(axis=(0, 1))) or np.abs(means).max()
    agree = of_means.max() < _MEANS_APART * span and of_fractions.max() < _FRACTIONS_APART
    return Convergence(
        bool(agree), f"{account}. Those have not mixed, so their intervals are too narrow: raise --draws"
    )


def monte_carlo_error(tallies: list[Tally]) -> float:
    """Over the posterior's sd: the worst of the class means, the volume fractions, and the edge voxels together."""
    means, fractions, granularities = (
        np.array([each.traces[name] for each in tallies], float)
        for name in ("class_means", "volume_fractions", "granularity")
    )
    if means.shape[1] < 2 * LEAST_DRAWS:
        return np.inf
    values = _given(granularities, np.concatenate([means, fractions], axis=-1))
    fewest = np.min(ess_bulk(values[..., varies])) if (varies := np.ptp(values, axis=(0, 1)) > 0).any() else np.inf
    return max(float(fewest) ** -0.5, _of_edge_voxels(tallies))


def _of_edge_voxels(tallies: list[Tally]) -> float:
    """From how far the chains' means lie apart. One chain shows nothing."""
    if len(tallies) < 2:
        return 0.0
    means, squares, largest = [], np.float32(0), np.float32(1)
    for each in tallies:
        shares, _, firsts, seconds = ([np.asarray(part) / len(each) for part in own] for own in each.moments[:4])
        means.append(sum(firsts))
        squares, largest = squares + sum(seconds) / len(tallies), np.minimum(largest, np.max(shares, axis=0))
    if not (on_edges := np.array(means)[:, largest < _PURE]).size:
        return 0.0
    variance = np.sum(np.asarray(squares)[largest < _PURE] - on_edges.mean(axis=0) ** 2, dtype=float)
    return float(np.sum(on_edges.var(axis=0, ddof=1), dtype=float) / len(tallies) / max(variance, 1e-30)) ** 0.5


def _given(granularities: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Less their regression on the granularity, which differs between the legs by design."""
    offsets = granularities - granularities.mean()
    slopes = np.tensordot(offsets, values - values[0, 0]) / (np.sum(offsets**2) + 1e-20)
    return values - offsets[..., None] * slopes
