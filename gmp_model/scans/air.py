"""The unattenuated beam, from the detector's margins, for scans without flats."""

import numpy as np

from gmp_model.scans.robust import allowing_gaps, margins, noise_level, spread

_SHADOWED = 0.85
"""A margin darker than this share of the bright ones lies behind something."""
# A smaller level of air is not a wrong exposure, and is left for the fit to infer.
_LEAST_LEVEL = 0.02


@allowing_gaps()
def beam_from_margins(counts: np.ndarray) -> tuple[np.ndarray, str]:
    """I0 for (view, row, column) counts, and a note. In each row it runs straight from margin to margin."""
    edges = margins(counts)
    levels, in_air = _air_levels(edges)
    bright = np.nanquantile(levels, 0.75 if levels.size > 2 else 1)
    brightest = float(np.nanquantile(np.nanmedian(counts, axis=0), 0.99))
    if not bright > _SHADOWED * brightest:
        level = np.nanquantile(counts, 0.999)
        return np.asarray(level), (
            f"The detector's margins show no air, so I0 is the brightest reading, {level:.5g}. "
            "If the beam is brighter, give --i0 or --flats."
        )
    clear = levels > _SHADOWED * bright
    usual = np.nanmedian(np.where(clear, levels, np.nan), axis=1, keepdims=True)
    levels = np.where(clear, levels, np.where(np.isnan(usual), bright, usual))
    # A side that the object covers in most views is a poorer guide than one that it leaves free.
    free = (in_air & clear[:, None]).mean(axis=(1, 2)) > 0.25
    left, right = levels if free.all() else [levels[free.argmax()] if free.any() else levels.max(axis=0)] * 2
    beam = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, counts.shape[-1])
    note = f"I0 is about {np.median(beam):.5g}, from the air at the detector's margins."
    if not free.any() or _darkens_inwards(counts, edges):
        note += " The object seems to cover them in most views: if it does in all, give --i0 or --flats."
    return (_flux(edges / levels[:, None])[:, None, None] * beam).astype(np.float32), note


def _air_levels(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each side and row's level in the views where nothing crosses it, and which views those are."""
    level = np.nanquantile(edges, 0.9, axis=1, keepdims=True)
    tolerance = np.maximum(3 * noise_level(edges, axis=1), 0.02 * level)
    for _ in range(3):
        in_air = edges >= level - tolerance
        level = np.nanmedian(np.where(in_air, edges, np.nan), axis=1, keepdims=True)
    return level[:, 0], in_air


def _darkens_inwards(counts: np.ndarray, edges: np.ndarray) -> bool:
    """Whether the readings fall from the very first column on both sides, as they do behind an object."""
    skip = max(1, round(0.02 * counts.shape[-1]))
    return bool((np.nanmedian(margins(counts[..., skip:-skip]) / edges, axis=(1, 2)) < 0.995).all())


def _flux(relative: np.ndarray) -> np.ndarray:
    """The source's strength in each view, where both margins agree on it; otherwise ones."""
    left, right = np.nanmedian(relative, axis=2)
    flux = (left + right) / 2
    agree = np.nanstd(left - right) < 0.7 * np.nanstd(flux) and np.nanmin(flux) > _SHADOWED
    return np.nan_to_num(flux, nan=1) if agree and flux.size > 8 else np.ones_like(flux)


@allowing_gaps()
def without_beam_changes(integrals: np.ndarray) -> np.ndarray:
    """The line integrals less each view's air, if both margins are flat and change together. For finding the object."""
    step = max(2, round(0.04 * integrals.shape[-1]))
    if integrals.shape[-1] < 16 or len(integrals) < 8:
        return integrals
    outer, inner = (np.nanmedian(margins(each), axis=2) for each in (integrals, integrals[..., step:-step]))
    air = outer.mean(axis=0)
    if not np.nanmax(np.nanstd(np.concatenate([outer, inner]) - air, axis=1)) < 0.25 * np.nanstd(air):
        return integrals
    return integrals - (air - np.nanquantile(air, 0.02))[:, None, None]


@allowing_gaps()
def level_of_air(integrals: np.ndarray) -> float:
    """What air reads where the flats had another exposure. Zero if it is right, or the margins may not be air."""
    width = integrals.shape[-1]
    if width < 16:
        return 0.0
    step = max(2, round(0.04 * width))
    used = np.flatnonzero(np.isfinite(integrals).any(axis=(0, 1)))
    outer, inner = (
        margins(integrals),
        margins(integrals[..., used[0] + step : max(used[-1] + 1 - step, used[0] + step + 1)]),
    )
    side = int(np.nanargmin(np.nanmedian(outer, axis=(1, 2))))
    level, rise = float(np.nanmedian(outer[side])), np.nanmedian((inner - outer)[side])
    sway = spread(np.nanmedian(outer[side] - np.nanmedian(outer[side], axis=0), axis=1))
    # Behind an object, readings rise inwards, change from view to view, or are as deep as anywhere.
    is_air = level < 0 or (max(rise * 2, sway) < 0.05 * level and level < 0.6 * np.nanquantile(integrals, 0.99))
    return level if is_air and abs(level) > _LEAST_LEVEL else 0.0
