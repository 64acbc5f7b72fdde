"""Finding frames that are filed as flats or darks but are not. They are judged against the views, not by majority."""

from typing import Any, NamedTuple

import numpy as np

from gmp_model.scans import pixels
from gmp_model.scans.detector import mean_frame
from gmp_model.scans.robust import allowing_gaps, noise_level, thumbnails
from gmp_model.scans.scan import Scan
from gmp_model.scans.stack import blocks
from gmp_model.scans.wording import numbered

_PATCHES = 64
# As fractions of the beam: how much brighter than the darkest a dark may be, and how bright a flat must be.
_LIT, _UNLIT = 0.01, 0.05
# A flat below this fraction of the brightest is left out. A beam that decays between two sets of flats keeps more.
_DIM = 0.6
# In line integrals: the faintest shadow in a flat that counts if a view has it too, and one that counts anyway.
_FAINT_SHADOW, _DEEP_SHADOW = 0.02, 0.25


class Screened(NamedTuple):
    scan: Scan
    """Where frames were left out, with the mean of the rest in their place."""
    notes: list[str]
    warnings: list[str]


@allowing_gaps()
def with_true_frames(scan: Scan) -> Screened:
    """A scan of counts without its false flats and darks."""
    if scan.flats is None and scan.darks is None:
        return Screened(scan, [], [])
    sample = pixels.sample_views(scan.readings)
    wraps = pixels.has_wrapped(sample, *([] if scan.flats is None else [np.asarray(scan.flats[:1])]))
    views, flats, darks = (_small(frames, wraps) for frames in (sample, scan.flats, scan.darks))
    found = Screened(scan, [], [])
    if not np.nanmax(views, initial=0) > np.nanmin(views, initial=np.inf):
        return found
    if len(flats) and len(darks) and np.nanmedian(flats) < np.nanmedian(views) <= np.nanquantile(darks, 0.9):
        note = "The flats are darker than the views and the darks are brighter, so each were taken as the other."
        found, flats, darks = Screened(scan.replace(flats=scan.darks, darks=scan.flats), [note], []), darks, flats
    dark: Any = 0.0
    if len(darks):
        faults = _faults_of_darks(darks, views)
        found = _without(found, "darks", faults, wraps)
        dark = 0.0 if all(faults) else np.nanmean(darks[faults == ""], axis=0)
    if len(flats):
        found = _without(found, "flats", _faults_of_flats(flats - dark, views - dark), wraps)
    return found


def lacks_darks(scan: Scan) -> bool:
    """Whether it has a camera's raw flats and no darks. With one level for its flat, it was corrected before."""
    if scan.flats is None or scan.darks is not None:
        return False
    flat = np.asarray(scan.flats[:1])
    return bool((flat != flat.flat[0]).any())


def _small(frames: Any, wraps: bool) -> np.ndarray:
    if frames is None:
        return np.empty(0)
    return np.concatenate([thumbnails(pixels.unwrapped(block, wraps), _PATCHES) for block in blocks(frames)])


def _without(found: Screened, name: str, faults: np.ndarray, wraps: bool) -> Screened:
    """`faults` says of each frame why it is left out, or is empty."""
    if not any(faults):
        return found
    scan, notes, warnings = found
    if all(faults):
        lack = {
            "darks": "Any offset of the camera then makes the attenuation too low",
            "flats": "The beam and the gain of each pixel are then less certain",
        }[name]
        reasons = " or ".join(dict.fromkeys(faults))
        warning = f"The {name} were all left out, as they are {reasons}. {lack}: give true ones with --{name}."
        return Screened(scan.replace(**{name: None}, counts=True), notes, [*warnings, warning])
    reasons = "; ".join(
        f"{numbered(np.flatnonzero(faults == fault))} ({fault})" for fault in dict.fromkeys(faults) if fault
    )
    note = f"Left out {np.count_nonzero(faults != '')} of the {len(faults)} {name}, counted from 0: {reasons}."
    mean = mean_frame(getattr(scan, name), wraps, faults == "")
    return Screened(scan.replace(**{name: mean}), [*notes, note], warnings)


def _faults_of_darks(darks: np.ndarray, views: np.ndarray) -> np.ndarray:
    faults, levels = np.full(len(darks), "", object), np.nanmean(darks, axis=(1, 2))
    bright = np.nanquantile(views, 0.95)
    # A frame that the camera dropped is all zeros, and would pass for the darkest. A photon counter's darks all are.
    is_blank = ~np.nan_to_num(darks).any(axis=(1, 2))
    # No view can be darker than a true dark.
    is_lit = np.nanquantile(darks[:, None] - views[::2], 0.98, axis=(1, 2, 3)) > _UNLIT * bright
    is_lit |= levels > 0.95 * bright
    if (rest := ~is_blank & ~is_lit).any():
        darkest = darks[np.where(rest, levels, np.inf).argmin()]
        excess = darks - darkest
        chance = noise_level(excess[rest], axis=2) / np.sqrt(darkest.size)
        is_lit |= np.nanmean(excess, axis=(1, 2)) > max(_LIT * (bright - np.nanmean(darkest)), 6 * chance)
        faults[is_blank & (np.nanmean(darkest) > _LIT * bright / 10)] = "blank"
    faults[is_lit] = "lit by the beam"
    return faults


def _faults_of_flats(flats: np.ndarray, views: np.ndarray) -> np.ndarray:
    """Why each flat is left out, if it is. The dark has been subtracted from the flats and the views."""
    faults, levels = np.full(len(flats), "", object), np.nan_to_num(np.nanmean(flats, axis=(1, 2)))
    faults[levels < _UNLIT * np.nanmedian(np.nanmean(views, axis=(1, 2)))] = "without beam"
    # A frame that saturates has lost the beam's profile, by which the others are judged.
    is_even = np.mean(flats >= 0.9999 * np.nanmax(flats, axis=(1, 2), keepdims=True), axis=(1, 2)) > 0.9
    if (rest := (faults == "") & ~is_even).any():
        brightest = max(np.nanquantile(flats[rest], 0.99), np.nanmax(views))
        faults[is_even & (levels > 1.05 * brightest)] = "saturated"
    if all(faults):
        return faults
    # The sample can only darken a flat, so the brightest is the best.
    best = flats[np.where(faults == "", levels, -np.inf).argmax()]
    beam = np.where(best > 0.2 * np.nanquantile(best, 0.95), best, np.nan)
    in_flats, in_views = (-np.log(np.maximum(each / beam, 1e-3)) for each in (flats, views))
    if _is_one_of_the_views(in_views):
        return np.where(faults == "", "shadowed by the sample", faults)
    for number in np.flatnonzero(faults == ""):
        if _is_shadow(in_flats[number], in_views):
            faults[number] = "shadowed by the sample"
        elif levels[number] < _DIM * np.nanmean(best):
            faults[number] = "much dimmer than the brightest"
    return faults


def _is_shadow(shadow: np.ndarray, in_views: np.ndarray) -> bool:
    """A beam that has moved is brighter in some places, and a weaker one is as much darker everywhere."""
    low, high = np.nanquantile(shadow, [0.01, 0.99])
    noise = noise_level(shadow, axis=1)
    if not high - low > max(8 * noise, _FAINT_SHADOW) or low < -0.15 * high - 3 * noise:
        return False
    unlikeness = np.nanmin(np.nanstd(in_views - shadow, axis=(1, 2))) / np.nanstd(shadow)
    in_air = np.mean(shadow[np.isfinite(shadow)] < 0.1 * high + noise)
    return bool(unlikeness < (0.6 if in_air > 0.05 else 0.25) or (high - low > _DEEP_SHADOW and in_air > 0.3))


def _is_one_of_the_views(in_views: np.ndarray) -> bool:
    """Against a flat that holds the sample, the views gain as much as they lose, and one of them hardly differs."""
    sizes = np.sqrt(np.nanmean(in_views**2, axis=(1, 2)))
    usual = np.nanmedian(sizes)
    is_balanced = np.nanmedian(np.abs(np.nanmean(in_views, axis=(1, 2)))) < 0.15 * usual
    moves = np.nanmean(np.nanvar(in_views, axis=0)) > (0.4 * usual) ** 2
    is_clear = usual > max(_FAINT_SHADOW, 3 * noise_level(in_views, axis=2))
    return bool(is_clear and is_balanced and moves and np.nanmin(sizes) < 0.5 * usual)
