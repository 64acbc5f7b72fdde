"""The HTML page of one result."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from gmp_cli.report_voxels import pack_voxels, parse_region, thinned
from gmp_model.lazy import count_and_rms
from inference import Posterior
from inference.results.figure import class_colours
from inference.results.grid import voxel_spacing
from inference.results.overview import most_digits, overview_html, value_name
from inference.results.pages import template
from inference.results.rounding import significant, with_interval
from inference.scan_fit.residual_figure import plot_residuals

_MOST_FEATURES = 200
# What the page gives elsewhere.
_NOT_SETTINGS = ("notes", "read", "physics", "physics_summary", "spacing", "unit")


def render_report(
    posterior: Posterior, title: str, region: str | None = None, features: pd.DataFrame | None = None
) -> str:
    """`region` is the part of the grid to show, as `--region` gives it. `features` is a table to list."""
    shown = thinned(parse_region(region, posterior.shape))
    spacing, unit = voxel_spacing(posterior)
    colours = class_colours(posterior)(np.arange(posterior.model.num_classes), bytes=True)[:, :3]
    scales, channels = pack_voxels(posterior, shown)
    count, rms = count_and_rms(posterior.scaled_residuals)
    viewer = {
        "axes": [
            {"size": size, "spacing": float(length), "start": part.start, "step": part.step, "count": len(part)}
            for size, length, part in zip(posterior.shape, spacing, shown, strict=True)
        ],
        "unit": unit,
        "classColours": colours.tolist(),
        "stdColours": colormaps["magma"](np.arange(256), bytes=True)[:, :3].tolist(),
    }
    return template("gmp_cli", "report.html", significant=significant, setting=_setting).render(
        title=title,
        posterior=posterior,
        overview=overview_html(posterior, [to_hex(colour / 255) for colour in colours]),
        viewer=viewer | scales,
        channels=channels,
        shown=shown,
        step=max(part.step for part in shown),
        is_cropped=region is not None,
        unit=unit,
        value_name=value_name(posterior),
        features=None if features is None else _feature_rows(posterior, features.head(_MOST_FEATURES)),
        num_features=0 if features is None else len(features),
        num_used=count,
        residual_rms=rms,
        residuals=plot_residuals(posterior),
        settings={
            name: value
            for name, value in (posterior.settings | posterior.attrs).items()
            if name not in _NOT_SETTINGS and value is not None
        },
    )


def _feature_rows(posterior: Posterior, table: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {
            "number": number,
            "material": row["material"],
            "probability": "over 99%" if row["probability"] > 0.99 else f"{row['probability']:.0%}",
            "volume": with_interval(row["volume"], row["volume_lower"], row["volume_upper"], most_digits(posterior)),
            "voxel": [row[name] for name in ("slice", "row", "column") if name in row],
            "is_cut": row["cut_by_grid"],
        }
        for number, row in table.to_dict("index").items()
    ]


def _setting(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name} = {_setting(each)}" for name, each in value.items() if each is not None)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_setting, value))}]"
    return significant(value, 5) if isinstance(value, float) else str(value)
