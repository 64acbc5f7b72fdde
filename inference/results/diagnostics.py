"""Whether chains have converged.

ArviZ's R-hat, ESS and MCSE, computed for many quantities at once: ArviZ itself takes them one at a time,
which is minutes for a volume. Draws are (chain, draw, ...).
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import fft, special

if TYPE_CHECKING:
    import xarray

# Looser than the 1.01 usual for one quantity: of thousands of voxels, with few stored draws each, some always miss.
R_HAT_LIMIT, LEAST_VOXEL_SHARE = 1.05, 0.99
# A mean's Monte Carlo error is then a tenth of its sd.
LEAST_ESS = 100
# Each half of a split chain needs two draws for a variance.
LEAST_DRAWS = 4
PARAMETERS = ("class_means", "class_stds", "noise_std")


class Convergence(NamedTuple):
    converged: bool
    reason: str


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised, folded, split R-hat. NaN for one chain, and for what never changes."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    values = np.fmax(_plain_r_hat(_normal_scores(halves)), _plain_r_hat(_normal_scores(folded)))
    return values if len(draws) > 1 else np.full_like(values, np.nan)


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the ranks. NaN for what never changes."""
    return _ess(_normal_scores(_split(draws)))


def mcse_mean(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of the mean. Zero for what never changes."""
    draws = np.asarray(draws, float)
    return np.nan_to_num(draws.std(axis=(0, 1), ddof=1) / np.sqrt(_ess(_split(draws))))


def judge(draws: "xarray.Dataset", voxel_r_hat: np.ndarray) -> Convergence:
    """The verdict on chains with these parameter draws and this R-hat for each voxel."""
    if draws.sizes["chain"] < 2:
        return Convergence(False, "one chain cannot show convergence; raise num_chains")
    each = [draws[name].values for name in (*PARAMETERS, "correlation") if name in draws]
    values = np.concatenate([part.reshape(*part.shape[:2], -1) for part in each], axis=-1)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    share = np.mean(voxel_r_hat < R_HAT_LIMIT)
    facts = f"R-hat is below {R_HAT_LIMIT} on {share:.1%} of voxels"
    converged = share >= LEAST_VOXEL_SHARE
    if values.size:
        worst, fewest = r_hat(values).max(), ess_bulk(values).min()
        facts += f" and at most {worst:.3f} on the parameters, whose least ESS is {fewest:.0f}"
        converged = converged and worst < R_HAT_LIMIT and fewest >= LEAST_ESS
    if converged:
        return Convergence(True, f"converged: {facts}")
    return Convergence(False, f"not converged: {facts}; raise num_draws and num_warmup")


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]], dtype=float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    count = len(draws) * draws.shape[1]
    # Tied ranks are whole or half numbers, so a table spares an inverse CDF for each draw.
    scores = special.ndtri((np.arange(2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    from scipy.stats import rankdata

    ranks = rankdata(np.ascontiguousarray(draws.reshape(count, -1).T), axis=1)
    return scores[(2 * ranks.T).astype(int)].reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate of the whole that allows for their differences."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    whole = within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)
    return within, np.where(np.ptp(draws, axis=(0, 1)) > 0, whole, np.nan)


def _plain_r_hat(draws: np.ndarray) -> np.ndarray:
    within, whole = _variances(draws)
    with np.errstate(divide="ignore"):
        return np.sqrt(whole / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    length, count = draws.shape[1], len(draws) * draws.shape[1]
    padded = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded, axis=1)
    covariances = fft.irfft(np.mean(np.abs(spectra) ** 2, axis=0), padded, axis=0)[:length] / length
    within, whole = _variances(draws)
    correlations = 1 - (within - covariances) / whole
    correlations[0] = 1
    evens, odds = correlations[0:-1:2], correlations[1::2]
    last = max((length - 3) // 2, 0)
    pairs = np.minimum.accumulate(evens + odds, axis=0)[:last]
    end = np.sum(pairs > 0, axis=0, keepdims=True)
    time = 2 * np.maximum(pairs, 0).sum(axis=0) - 1 + np.maximum(np.take_along_axis(evens, end, 0)[0], 0)
    return np.where(np.isnan(whole), np.nan, count / np.maximum(time, 1 / np.log10(count)))
