"""The pictures in a study's report."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from inference.results.diagnostics import PARAMETERS, R_HAT_LIMIT
from validation.comparison import is_doubtful
from validation.comparison_figure import plot_against
from validation.findings import Findings
from validation.parameters import varying_draws


def side_by_side(outcome: Findings) -> Figure:
    truth, fits = outcome.truth, outcome.posteriors
    index = (len(truth.volume) // 2,) * (truth.volume.ndim - 2)
    low, high = truth.volume.min(), truth.volume.max()
    columns = {
        "mean": (lambda fit: fit.mean, "gray", low, high),
        "mean - truth": (lambda fit: fit.mean - truth.volume, "RdBu_r", (low - high) / 4, (high - low) / 4),
        "sd": (lambda fit: fit.std, "magma", 0, outcome.reference.std.max()),
        "probability of a wrong label": (lambda fit: fit.label_doubt, "magma", 0, 0.5),
    }
    figure = Figure((11, 0.7 + 2.7 * len(fits)), layout="constrained")
    axes = figure.subplots(len(fits), len(columns), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for column, (title, (values, colours, least, most)) in zip(axes.T, columns.items(), strict=True):
        for axis, fit in zip(column, fits.values(), strict=True):
            image = axis.imshow(np.atleast_2d(values(fit)[index]), cmap=colours, vmin=least, vmax=most)
        column[0].set_title(title)
        figure.colorbar(image, ax=column[-1], location="bottom", shrink=0.8)
    for axis, name in zip(axes[:, 0], fits, strict=True):
        axis.set_ylabel(name)
    return figure


def scatter(outcome: Findings) -> Figure:
    reference, fits = outcome.reference, outcome.approximations
    figure = Figure((11, 3.8 * len(fits)), layout="constrained")
    for row, (name, fit) in zip(figure.subplots(len(fits), 2, squeeze=False), fits.items(), strict=True):
        for axis, title, attribute in zip(row, ("mean", "sd"), ("mean", "std"), strict=True):
            plot_against(axis, getattr(reference, attribute), getattr(fit, attribute), is_doubtful(reference))
            axis.set(xlabel=f"reference {title}", ylabel=f"{name}: {title}")
        row[0].legend(markerscale=4)
    return figure


def calibration(outcome: Findings) -> Figure:
    panels = {
        "coverage": ("Intervals, all voxels", "share that holds the truth"),
        "coverage_doubtful": ("Intervals, doubtful voxels", "share that holds the truth"),
        "reliability": ("Label probabilities", "share that is right"),
    }
    figure = Figure((11, 4.2), layout="constrained")
    for axis, (key, (title, label)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axis.plot([0, 1], [0, 1], "k:", linewidth=1)
        for name, fit in outcome.figures["fits"].items():
            if curve := fit["against_truth"][key]:
                colour = None if name in outcome.approximations else "black"
                axis.plot(curve["stated"], curve["observed"], ".-", color=colour, label=name)
        axis.set(title=title, xlabel="stated probability", ylabel=label)
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def free_energy(outcome: Findings) -> Figure:
    traces = {name: fit.free_energy for name, fit in outcome.approximations.items()}
    best = max((trace.max() for trace in traces.values() if trace.size), default=0)
    figure = Figure((11, 3.4), layout="constrained")
    axis = figure.subplots()
    for name, trace in traces.items():
        axis.plot(np.arange(1, trace.size + 1), (trace - best) / outcome.truth.volume.size, ".-", label=name)
    if axis.get_ylim()[0] < -0.2:
        axis.set_yscale("symlog", linthresh=0.01)
    axis.set(xlabel="sweep", ylabel="nats a voxel, from the best")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    axis.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def chains(outcome: Findings) -> Figure:
    groups, traces = outcome.reference.groups, varying_draws(outcome.reference, PARAMETERS)
    num_rows = (len(traces) + 4) // 3
    figure = Figure((11, 2.1 * num_rows), layout="constrained")
    axes = (figure.add_subplot(num_rows, 3, 1 + place) for place in range(3 * num_rows))
    for (name, draws), axis in zip(traces.items(), axes, strict=False):
        axis.plot(draws.T, linewidth=0.5, alpha=0.7)
        axis.set_title(name, fontsize="medium")
    for name, title in {"ess_bulk": "ESS of voxels' stored draws", "r_hat": "R-hat of voxels"}.items():
        values, axis = groups["voxel_diagnostics"][name].values, next(axes)
        axis.hist(values[np.isfinite(values)], 50, log=True, color="grey")
        axis.set_title(title, fontsize="medium")
    axis.axvline(R_HAT_LIMIT, color="C3")
    return figure
