"""The standard picture of a result.

Every `gmp reconstruct` draws it, so it does without what is slow in Matplotlib: automatic layout, mathematical text
and minor ticks.
"""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from gmp_model import InputError
from gmp_model.lazy import spread_planes
from inference.results import mixture
from inference.results.result import Result

_MOST_PIXELS_A_SIDE = 1024
_MOST_IN_A_HISTOGRAM = 2**21
_SLICES_TRIED = 24


def plot_posterior(posterior: Result, z: int | None = None) -> Figure:
    """Made without pyplot, so it needs no display and leaves no window open: call `savefig` on it."""
    index, where = choose_slice(posterior.shape, _slice_with_parts(posterior) if z is None else z)
    step = -(-max(posterior.shape[-2:]) // _MOST_PIXELS_A_SIDE) if len(posterior.shape) > 1 else 1
    window: Any = (*index, *[slice(None, None, step)] * (len(posterior.shape) - len(index)))
    figure = Figure(figsize=(12.5, 7), dpi=110)

    def panel(row: int, column: int, image: np.ndarray, title: str, **style: Any) -> Any:
        left, bottom = 0.012 + 0.325 * column, 0.535 - 0.485 * row
        axis = figure.add_axes((left, bottom, 0.235, 0.42))
        return show_image(axis, image, title, figure.add_axes((left + 0.243, bottom + 0.02, 0.01, 0.38)), **style)

    mean, std, colours = posterior.mean[window], posterior.std[window], class_colours(posterior)
    # A speck of metal would otherwise leave all the rest black.
    panel(0, 0, mean, f"Posterior mean{where}", cmap="gray", vmax=np.quantile(mean, 0.998))
    bar = panel(0, 1, posterior.labels[window], "Labels", cmap=colours, vmin=-0.5, vmax=colours.N - 0.5)
    bar.set_ticks(range(0, posterior.model.num_classes, 1 + posterior.model.num_classes // 13))
    panel(1, 0, std, "Posterior sd", cmap="magma", vmin=0, vmax=np.quantile(std, 0.9995))
    doubt = mixture.doubt(posterior.label_probabilities[window])
    panel(1, 1, doubt, "Probability that the label is wrong", cmap="magma", vmin=0, vmax=0.5)
    bottom = 0.585 if posterior.free_energy.size else 0.075
    _histogram(figure.add_axes((0.71, bottom, 0.275, 0.955 - bottom)), posterior, colours)
    if posterior.free_energy.size:
        has_chains = posterior.groups["posterior"].attrs.get("sampling") == "mcmc"
        (_chains if has_chains else _free_energy)(figure.add_axes((0.71, 0.075, 0.275, 0.385)), posterior)
    return figure


def plot_channels(posterior: Result, z: int | None = None) -> Figure:
    """A column for each channel, and one for the labels."""
    (index, where), colours, count = choose_slice(posterior.shape, z), class_colours(posterior), len(posterior.channels)
    figure = Figure(figsize=(4 * (count + 1), 7), dpi=110, layout="constrained")
    above, below = figure.subplots(2, count + 1)
    for number, channel in enumerate(posterior.channels):
        mean, std = channel.mean[index], channel.std[index]
        show_image(above[number], mean, f"Channel {number}: mean{where}", cmap="gray", vmax=np.quantile(mean, 0.998))
        show_image(below[number], std, f"Channel {number}: sd", cmap="magma", vmin=0, vmax=np.quantile(std, 0.9995))
    bar = show_image(above[-1], posterior.labels[index], "Labels", cmap=colours, vmin=-0.5, vmax=colours.N - 0.5)
    bar.set_ticks(range(0, posterior.model.num_classes, 1 + posterior.model.num_classes // 13))
    doubt = posterior.label_doubt[index]
    show_image(below[-1], doubt, "Probability that the label is wrong", cmap="magma", vmin=0, vmax=0.5)
    return figure


def class_colours(posterior: Result) -> Colormap:
    return colormaps["viridis"].resampled(max(posterior.model.num_classes, 2))


def choose_slice(shape: tuple[int, ...], z: int | None) -> tuple[tuple[int, ...], str]:
    if len(shape) < 3:
        return (), ""
    z = shape[0] // 2 if z is None else z
    if not -shape[0] <= z < shape[0]:
        raise InputError(f"There is no slice {z}: choose z from 0 to {shape[0] - 1}.")
    return (z,), f", slice {z}"


def _slice_with_parts(posterior: Result) -> int | None:
    """None if the middle one has several classes. It may pass between parts, and would then show only noise."""
    if len(posterior.shape) < 3 or np.ptp(posterior.labels[posterior.shape[0] // 2]):
        return None
    tried = range(posterior.shape[0])[spread_planes(posterior.shape[:1], _SLICES_TRIED)]
    spreads = [np.std(posterior.labels[z]) for z in tried]
    return tried[np.argmax(spreads)] if any(spreads) else None


def show_image(axis: Axes, image: np.ndarray, title: str, bar: Axes | None = None, **style: Any) -> Any:
    picture = axis.imshow(
        np.atleast_2d(image),
        aspect="equal" if image.ndim == 2 else "auto",
        interpolation_stage="rgba",
        **style,
    )
    axis.set_title(title, y=1)
    axis.set(xticks=[], yticks=[])
    return axis.figure.colorbar(picture, bar, axis, shrink=0.85)


def _histogram(axis: Axes, posterior: Result, colours: Any) -> None:
    planes = spread_planes(posterior.shape, _MOST_IN_A_HISTOGRAM)
    values, labels = posterior.estimate[planes], posterior.labels[planes]
    margin = 2 * posterior.class_stds.min()
    edges = np.linspace(float(values.min()) - margin, float(values.max()) + margin, 120)
    for k, (mean, share) in enumerate(zip(posterior.class_means, posterior.volume_fractions, strict=True)):
        counts, _ = np.histogram(values[labels == k], edges)
        axis.stairs(counts, edges, fill=True, color=colours(k), label=f"{k}: {mean:.3g} ({share:.1%})")
    counted = "voxels" if planes.step == 1 else f"voxels, of one plane in {planes.step}"
    axis.set_title("Classes: mean (share of voxels)", y=1)
    axis.set(xlabel="value", ylabel=counted, yscale="log", ylim=(0.7, values.size * 30))
    ticks = [10**power for power in range(0, len(str(values.size)), 2)]
    axis.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    axis.yaxis.set_minor_locator(NullLocator())
    axis.xaxis.set_major_locator(MaxNLocator(5))
    if posterior.model.num_classes <= 12:
        axis.legend(fontsize="small", ncols=2, loc="upper center", frameon=False)


def _chains(axis: Axes, posterior: Result) -> None:
    """Of draws that followed VBA. A trend, or a gap between chains, shows that they have not mixed."""
    axis.plot(100 * posterior.groups["posterior"]["volume_fractions"].values[..., 0].T, linewidth=1)
    axis.set_title("Volume of class 0 in each chain", y=1)
    axis.set(xlabel="draw", ylabel="per cent of the grid")
    axis.ticklabel_format(axis="y", useOffset=False)


def _free_energy(axis: Axes, posterior: Result) -> None:
    energy = posterior.free_energy
    axis.plot(np.arange(1, energy.size + 1), (energy - energy[-1]) / math.prod(posterior.shape), marker=".")
    status = "converged" if posterior.converged else "not converged"
    axis.set_title(f"Free energy ({status})", y=1)
    axis.set(xlabel="sweep", ylabel="nats a voxel, from the last sweep")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
