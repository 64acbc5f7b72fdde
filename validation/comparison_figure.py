"""The picture of one result against another."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from inference import Posterior
from inference.results.figure import choose_slice, show_image
from validation.parameters import scalar_draws, varying_draws

# More only slow the drawing down.
_MOST_POINTS = 20_000


def plot_comparison(fits: dict[str, Posterior], doubtful: np.ndarray, z: int | None) -> Figure:
    """`fits` holds the approximation, then the reference."""
    (name, fit), (reference_name, reference) = fits.items()
    index, where = choose_slice(fit.mean.shape, z)
    figure = Figure((13, 7.5), layout="constrained", dpi=110)
    axes = figure.subplot_mosaic([["mean", "error", "parameters"], ["std", "ratio", "parameters"]])
    for attribute, title in {"mean": "mean", "std": "sd"}.items():
        plot_against(axes[attribute], getattr(reference, attribute), getattr(fit, attribute), doubtful)
        axes[attribute].set(xlabel=f"{reference_name}: {title}", ylabel=f"{name}: {title}")
    axes["mean"].legend(markerscale=4)

    error, ratio = ((fit.mean - reference.mean) / reference.std)[index], (fit.std / reference.std)[index]
    show_image(axes["error"], error, f"Difference of means, in the reference's sds{where}", cmap="RdBu_r", clim=(-1, 1))
    scale = LogNorm(1 / 4, 4, clip=True)
    bar = show_image(axes["ratio"], np.maximum(ratio, 1e-9), "Sd over the reference's", cmap="RdBu_r", norm=scale)
    bar.set_ticks([1 / 4, 1 / 2, 1, 2, 4], labels=["1/4", "1/2", "1", "2", "4"])
    bar.minorticks_off()
    _parameters(axes["parameters"], fits)
    return figure


def plot_against(axis: Axes, theirs: np.ndarray, ours: np.ndarray, doubtful: np.ndarray) -> None:
    for label, where in {"the rest": np.flatnonzero(~doubtful), "doubtful": np.flatnonzero(doubtful)}.items():
        shown = where[:: 1 + where.size // _MOST_POINTS]
        axis.plot(theirs.ravel()[shown], ours.ravel()[shown], ".", markersize=3, alpha=0.6, label=label)
    axis.plot(*[[theirs.min(), theirs.max()]] * 2, "k", linewidth=0.8)


def _parameters(axis: Axes, fits: dict[str, Posterior]) -> None:
    rows = varying_draws(list(fits.values())[1])
    for number, (label, fit) in enumerate(fits.items()):
        own = scalar_draws(fit)
        for row, (name, scale) in enumerate(rows.items()):
            ends = (np.quantile(own[name], [0.025, 0.5, 0.975]) - scale.mean()) / scale.std()
            style: dict[str, Any] = {"color": ("C3", "black")[number], "label": None if row else label}
            axis.plot(ends, [row + 0.25 * number] * 3, "o-", markevery=[1], **style)
    axis.set_yticks(np.arange(len(rows)) + 0.125, list(rows))
    axis.set(title="Medians and 95% intervals", xlabel="in the reference's sds, from its mean", ylim=(len(rows), -1))
    if rows:
        axis.legend(ncols=2, loc="upper center", frameon=False)
