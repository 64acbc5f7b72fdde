"""A picture of what a result leaves unexplained."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from gmp_model.complex_data import in_real_terms
from gmp_model.lazy import spread_planes
from gmp_model.operators import Projector
from gmp_model.operators.window import unwrapped
from inference.results.posterior import Posterior

# In noise sds: Gaussian noise all but never reaches the ends of the colour scale.
_LIMIT = 4
_MOST_IN_A_HISTOGRAM = 2**22


def plot_residuals(posterior: Posterior) -> Figure:
    """The data and their residuals in noise sds, for the middle row or slice, and a histogram."""
    data, scaled = (in_real_terms(posterior.model, each)[1] for each in (posterior.data, posterior.scaled_residuals))
    is_ct = isinstance(unwrapped(posterior.model.operator)[0], Projector)
    figure = Figure(figsize=(12.5, 3.8), layout="constrained", dpi=100)
    *pictures, histogram = figure.subplots(1, 3)
    panels = [
        ("Data", data, "gray", None),
        ("Residuals, in noise sds", scaled, "RdBu_r", (-_LIMIT, _LIMIT)),
    ]
    for axis, (title, values, colours, limits) in zip(pictures, panels, strict=True):
        middle = (*[slice(None)] * is_ct, values.shape[is_ct] // 2) if values.ndim > 2 else ()
        values = values[middle]
        if values.ndim == 1:
            axis.plot(values, ".", markersize=2)
        else:
            colour_map = colormaps[colours].with_extremes(bad="gold")
            figure.colorbar(axis.imshow(values, cmap=colour_map, clim=limits, aspect="auto"))
        axis.set(title=title, **({"xlabel": "column", "ylabel": "view"} if is_ct else {}))
    edges = np.linspace(-2 * _LIMIT, 2 * _LIMIT, 81)
    views = spread_planes(scaled.shape, _MOST_IN_A_HISTOGRAM)
    density, _ = np.histogram(np.clip(scaled[views][~np.isnan(data[views])], edges[0], edges[-1]), edges, density=True)
    histogram.stairs(density, edges, fill=True, label="residuals")
    histogram.plot(
        edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color="black", linewidth=1, label="Gaussian noise"
    )
    title = "All residuals" if views.step == 1 else f"Residuals of one {'view' if is_ct else 'plane'} in {views.step}"
    histogram.set(title=title, xlabel="noise sds", yscale="log", ylim=(1e-5, 10))
    histogram.legend(frameon=False, ncols=2)
    return figure
