"""The table of pores and inclusions."""

import math

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from gmp_model import Projector
from gmp_model.lazy import count_and_rms
from inference.results.grid import positions, voxel_spacing
from inference.results.pieces import Voxels, sum_over_pieces
from inference.results.result import Result, checked_material, tails

# All are tuned on the scans of `validation.pore_scans` with seeds below 10, at 100 to 20,000 photons: on default
# fits, on quick ones, and on fits with less smoothing, in which noise makes pores.
# A piece is as likely real as not at this many sds of its volume, and the odds grow as this power of that number.
_EVEN_ODDS, _ODDS_POWER = 3.6, 5.0
# In voxels, the least sd of a volume. The grid itself leaves specks of this size, however clean the scan.
_LEAST_SD = 0.27
# Even among the surest, a few in a thousand were not real.
_SUREST = 0.999
# The prior shrinks a small piece, by this factor and this power of the noise. Pure voxels also lose a piece's rim.
_SHRINKING, _NOISE_POWER, _LOST_RIM = 0.42, 1.4, 0.06
# In voxels, the sd of an error in the place of a piece's whole surface.
_SURFACE_SHIFT = 0.04
# The same from trading volume for level, over the square root of the level's relative sd.
_LEVEL_TRADE = 0.5
# The sd of a piece's volume, over that of a sum of independent voxels.
_INDEPENDENCE = 0.6


def find_features(posterior: Result, material: int | None, prob: float) -> pd.DataFrame:
    reach, classes = ndtri(tails(prob)[1]), range(posterior.model.num_classes)
    if material is not None:
        materials = [checked_material(posterior, material)]
    else:
        solids = [k for k in classes if k != posterior.class_means.argmin()]
        host = max(solids, key=lambda k: posterior.volume_fractions[k], default=None)
        materials = [k for k in classes if k != host]
    table = pd.concat([_features_of(posterior, k, reach) for k in materials])
    table = table.sort_values("volume", ascending=False, kind="stable", ignore_index=True).rename_axis("feature")
    table.attrs["unit"] = voxel_spacing(posterior)[1]
    return table


def _features_of(posterior: Result, material: int, reach: float) -> pd.DataFrame:
    """`reach` is that of the interval, in sds."""
    ndim, sums = len(posterior.shape), _sums(posterior, material)
    # Air that lines two thirds of the grid's sides lies around the object.
    sides = math.prod(posterior.shape) * (1 - math.prod(max(size - 2, 0) / size for size in posterior.shape[-2:]))
    if material == posterior.class_means.argmin() and sums["on_sides"].sum() > 2 / 3 * sides:
        sums = sums[sums["on_sides"] == 0]
    if posterior.model.num_classes == 1:
        sums = sums[:0]
    probability, shift, spread = _doubts(posterior, material, sums)
    volume = sums["volume"] * math.prod(voxel_spacing(posterior)[0])
    indices = sums[[f"moment_{axis}" for axis in range(ndim)]].to_numpy() / sums[["volume"]].to_numpy()
    return pd.DataFrame(
        {
            "material": material,
            "probability": probability,
            "volume": volume,
            "volume_lower": volume * np.exp(np.minimum(shift - reach * spread, 0)),
            "volume_upper": volume * np.exp(shift + reach * spread),
            "diameter": (volume / (1, math.pi / 4, math.pi / 6)[ndim - 1]) ** (1 / ndim),
            **dict(zip("xyz", positions(posterior, indices).T, strict=False)),
            **dict(zip(("slice", "row", "column")[-ndim:], indices.round().astype(int).T, strict=True)),
            "cut_by_grid": sums["on_faces"] > 0,
        }
    )


def _sums(posterior: Result, material: int) -> pd.DataFrame:
    """In voxels, and in the user's attenuation."""
    level = posterior.class_means[material]

    def measure(voxels: Voxels) -> dict[str, np.ndarray]:
        mean, std = (each[voxels.planes][voxels.indices].astype(float) for each in (posterior.mean, posterior.std))
        shares, indices = voxels.shares, (voxels.indices[0] + voxels.planes.start, *voxels.indices[1:])
        ends = [(at == 0) | (at == size - 1) for at, size in zip(indices, posterior.shape, strict=True)]
        return {
            "volume": shares,
            "area": voxels.slopes,
            "variance": std**2 * np.minimum(4 * np.maximum(voxels.slopes, shares), 1),
            "others": 1 - shares,
            "others_level": mean - shares * level,
            "on_faces": np.any(ends, axis=0) & (shares > 0.5),
            "on_sides": np.any(ends[-2:], axis=0) & (shares > 0.5),
        } | {f"moment_{axis}": shares * at for axis, at in enumerate(indices)}

    # A lone cell is no feature, and in a slice of four cells a voxel it would pass for a faint one.
    count, has_cells = posterior.model.cells.count, bool(posterior.model.physics and posterior.model.physics.cells)
    return sum_over_pieces(posterior.shares, material, measure, 1.3 / count if has_cells and count > 1 else 0)


def _doubts(posterior: Result, material: int, sums: pd.DataFrame) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The probability that each piece is real, and the mean and sd of the log of its true volume over its found one."""
    means, draws = posterior.class_means, posterior.groups["posterior"]["class_means"].values
    gaps = np.where(np.arange(len(means)) == material, np.inf, np.abs(means - means[material]))
    contrast = np.maximum(np.abs(sums["others_level"] / (sums["others"] + 1e-9) - means[material]), gaps.min())
    noise, thinness = _voxel_noise(posterior) / contrast, sums["area"] / sums["volume"]
    # A quick fit's own sds leave out most of the noise.
    from_noise = np.maximum(sums["variance"] / contrast**2, noise**2 * sums["area"] / 4)
    scatter = np.sqrt(from_noise + _LEAST_SD**2) / sums["volume"]
    probability = np.minimum(expit(-_ODDS_POWER * np.log(_EVEN_ODDS * scatter)), _SUREST)

    is_mixed = posterior.mixed_shares is not None
    shrunk = np.log1p(_SHRINKING * noise**_NOISE_POWER * thinness**1.5 + _LOST_RIM * thinness**2 * (not is_mixed))
    variance = shrunk**2 + (_SURFACE_SHIFT * thinness) ** 2 + (_INDEPENDENCE * scatter) ** 2
    if is_mixed and np.isnan(posterior.model.known_means[material]):
        # Its inferred level may have shrunk in place of its volume, which can then be off either way.
        level_doubt = np.std(draws[..., material] - draws[..., gaps.argmin()]) / contrast
        return probability, 0 * shrunk, np.sqrt(variance + (_LEVEL_TRADE * thinness) ** 2 * level_doubt)
    return probability, shrunk, np.sqrt(variance)


def _voxel_noise(posterior: Result) -> float:
    """About the sd that the data leave in one voxel's value, were all others known."""
    operator, shape = posterior.model.operator, posterior.shape
    if isinstance(operator, Projector):
        # Each ray crosses about a row of voxels.
        squares = operator.voxel_size**2 * math.prod(operator.data_shape) / math.prod(shape[:-1])
    else:
        squares = np.sum(operator.forward_squared(np.ones(shape, np.float32)), dtype=float) / math.prod(shape)
    if posterior.model.photons is None:
        count, rms = count_and_rms(posterior.residuals)
    else:
        # The line integral from a count has a variance of one over it.
        count, rms = count_and_rms(np.sqrt(posterior.noise_precisions))
    return rms / math.sqrt(squares * count / posterior.data.size)
