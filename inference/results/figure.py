"""The standard picture of a result."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gmp_model import InputError
from inference.results.result import Result


def plot_posterior(posterior: Result, z: int | None = None) -> Figure:
    """Made without pyplot, so it needs no display and leaves no window open: call `savefig` on it."""
    index, where = choose_slice(posterior.mean.shape, z)
    traced = posterior.free_energy.size > 0
    figure = Figure(figsize=(12.5, 7), layout="constrained", dpi=110)
    axes = figure.subplot_mosaic(
        [["mean", "labels", "histogram"], ["std", "doubt", "energy" if traced else "histogram"]]
    )

    mean = posterior.mean[index]
    std = posterior.std[index]
    num_classes = posterior.model.num_classes
    colours = colormaps["viridis"].resampled(max(num_classes, 2))
    # A speck of metal would otherwise leave all the rest black.
    show_image(axes["mean"], mean, f"Posterior mean{where}", cmap="gray", vmax=np.quantile(mean, 0.998))
    bar = show_image(axes["labels"], posterior.labels[index], "Labels", cmap=colours, vmin=-0.5, vmax=colours.N - 0.5)
    bar.set_ticks(range(0, num_classes, 1 + num_classes // 13))
    show_image(axes["std"], std, "Posterior sd", cmap="magma", vmin=0, vmax=np.quantile(std, 0.9995))
    doubt = 1 - posterior.label_probabilities[index].max(axis=-1)
    show_image(axes["doubt"], doubt, "Probability that the label is wrong", cmap="magma", vmin=0, vmax=0.5)
    _histogram(axes["histogram"], posterior, colours)
    if traced:
        _free_energy(axes["energy"], posterior)
    return figure


def choose_slice(shape: tuple[int, ...], z: int | None) -> tuple[tuple[int, ...], str]:
    if len(shape) < 3:
        return (), ""
    z = shape[0] // 2 if z is None else z
    if not -shape[0] <= z < shape[0]:
        raise InputError(f"There is no slice {z}: choose z from 0 to {shape[0] - 1}.")
    return (z,), f", slice {z}"


def show_image(axis: Axes, image: np.ndarray, title: str, **style: Any) -> Any:
    picture = axis.imshow(
        np.atleast_2d(image),
        aspect="equal" if image.ndim == 2 else "auto",
        interpolation_stage="rgba",
        **style,
    )
    axis.set(title=title, xticks=[], yticks=[])
    return axis.figure.colorbar(picture, ax=axis, shrink=0.85)


def _histogram(axis: Axes, posterior: Result, colours: Any) -> None:
    values, labels = posterior.estimate, posterior.labels
    margin = 2 * posterior.class_stds.min()
    edges = np.linspace(float(values.min()) - margin, float(values.max()) + margin, 120)
    for k, (mean, share) in enumerate(zip(posterior.class_means, posterior.volume_fractions, strict=True)):
        counts, _ = np.histogram(values[labels == k], edges)
        axis.stairs(counts, edges, fill=True, color=colours(k), label=f"{k}: {mean:.3g} ({share:.1%})")
    axis.set(title="Classes: mean (share of voxels)", xlabel="value", ylabel="voxels", yscale="log")
    axis.set_ylim(0.7, values.size * 30)
    axis.xaxis.set_major_locator(MaxNLocator(5))
    if posterior.model.num_classes <= 12:
        axis.legend(fontsize="small", ncols=2, loc="upper center", frameon=False)


def _free_energy(axis: Axes, posterior: Result) -> None:
    energy = posterior.free_energy
    axis.plot(np.arange(1, energy.size + 1), (energy - energy[-1]) / posterior.mean.size, marker=".")
    status = "converged" if posterior.converged else "not converged"
    name, step = ("Log density", "round") if posterior.model.physics else ("Free energy", "sweep")
    axis.set(title=f"{name} ({status})", xlabel=step, ylabel=f"nats a voxel, from the last {step}")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
