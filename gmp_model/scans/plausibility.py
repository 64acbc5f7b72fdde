"""Mistakes that would otherwise end in a wrong picture and no error."""

import itertools

import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.robust import allowing_gaps, margins, thinned
from gmp_model.scans.scan import Scan

_AXES = ("view", "row", "column")


@allowing_gaps()
def check_readings(scan: Scan, values: np.ndarray, counts: bool, mostly_zero: bool) -> None:
    """`values` are the binned readings before any logarithm. `mostly_zero` says why most were masked."""
    if not np.isfinite(values).any():
        raise InputError(
            f"No reading of {scan.name} is usable: all are zero, saturated, NaN or infinite. Check the file."
        )
    if np.nanmin(values) == np.nanmax(values):
        raise InputError(
            f"Every reading of {scan.name} is {np.nanmax(values):g}. Check the file, --dataset and --rows."
        )
    sample = thinned(values)
    if not scan.axes_stated:
        _check_axes(scan, np.log(np.nanquantile(sample, 0.95) / sample) if counts else sample)
    edge, middle = np.nanmedian(margins(sample)), np.nanmean(sample)
    low, high = np.nanquantile(sample, [0.01, 0.99])
    # A wide object's line integrals can be high at the margins, but are seldom highest there.
    is_bright = low >= 0 and edge > middle and edge > (0.6 if edge > 100 else 0.85) * high
    if scan.counts is None and not counts and (is_bright or low > 500):
        raise InputError(
            f"{scan.name} looks like counts, not line integrals: its margins read {edge:.4g}. "
            "Add --counts, or --line-integrals if the logarithm has been taken."
        )
    if counts and scan.flats is None and (edge < 0.1 * middle or (np.isnan(edge) and mostly_zero)):
        raise InputError(
            f"{scan.name} looks like line integrals, not counts: its margins are the darkest part. "
            "Use --line-integrals instead of --counts."
        )


@allowing_gaps()
def check_axis_is_upright(scan: Scan, small: np.ndarray) -> None:
    """A slice has the same total attenuation in every view. Refuse if the columns keep theirs, and the rows do not.

    `small` holds the line integrals of each view's patches. Which way up the part then stands is the user's to say.
    """
    if scan.axes_stated or not scan.is_circular or min(len(small), small.shape[1]) < 8:
        return
    # A change in a whole view, as when the beam flickers, says nothing about the axis and is removed.
    changes = small - np.nanmean(small, axis=0)
    changes -= np.nanmean(changes, axis=(1, 2), keepdims=True)
    of_rows, of_columns = (np.sqrt(np.nanmean(np.nanmean(changes, axis=axis) ** 2)) for axis in (2, 1))
    # A mean over more pixels varies less even by chance, which this factor allows for.
    chance = np.sqrt(max(scan.readings.shape[1] / scan.readings.shape[2], 1))
    # A sample that turns about the rows swings up and down them, and leaves air above it or below.
    profile = np.nanmean(small, axis=(0, 2))
    depth = np.nanmax(profile) - np.nanmin(profile)
    ends = np.nanmean(small[:, [0, -1]], axis=(0, 2)) - np.nanmin(profile)
    has_air = np.nanmax(ends) < 0.2 * depth
    # The beam's own stripes may drift up and down behind a round, upright sample. That shows across the columns.
    across = np.nanmean(small, axis=(0, 1))
    swings = of_rows > 0.03 * depth and depth > 0.5 * (np.nanmax(across) - np.nanmin(across))
    if swings and of_rows > (3 if has_air else 6) * chance * of_columns:
        raise InputError(
            f"The rotation axis of {scan.name} seems to lie along the rows: the sample moves up and down the views, "
            "and not across them. Give --axes view,column,row; or --axes view,row,column if the axis is upright."
        )


def _check_axes(scan: Scan, integrals: np.ndarray) -> None:
    """Every view of a slice sees the same total attenuation. Seek an order of axes in which that holds."""

    def imbalance(order: tuple[int, ...]) -> float:
        totals = np.nanmean(integrals.transpose(order), axis=2)
        return float(np.nanmean(np.nanstd(totals, axis=0)) / np.nanmean(np.abs(integrals)))

    shape = integrals.shape
    orders = [order for order in itertools.permutations(range(3)) if min(shape[order[0]], shape[order[2]]) >= 16]
    # A stack of near-equal slices balances along its rows whatever the order, which proves nothing.
    orders = [order for order in orders if order[0] != 1 or imbalance((0, 1, 2)) > 0.25]
    if (0, 1, 2) not in orders:
        return
    best = min(orders, key=imbalance)
    if imbalance((0, 1, 2)) > max(0.15, 5 * imbalance(best)):
        flat = shape[1] == 1
        stored = [_AXES[best.index(axis)] for axis in range(3) if not (flat and axis == 1)]
        raise InputError(
            f"The axes of {scan.name} look swapped: the total attenuation changes from view to view, but not "
            f"along another axis. Give their order, probably --axes {','.join(stored)}; "
            f"or --axes {'view,column' if flat else ','.join(_AXES)} if they are right."
        )
