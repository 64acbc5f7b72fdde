"""The HTML page of one result, and that of several."""

import datetime
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from gmp_cli.report_findings import Findings, findings_of, judgement_texts
from gmp_cli.report_tables import feature_rows, indication_rows, volume_heading
from gmp_cli.report_voxels import pack_voxels, thinned
from gmp_model.complex_data import in_real_terms
from gmp_model.files import SOFTWARE
from gmp_model.lazy import count_and_rms
from inference import Posterior
from inference.results.class_names import class_names
from inference.results.figure import class_colours
from inference.results.grid import middle, voxel_spacing
from inference.results.measuring.features import find_features
from inference.results.overview import class_numbers, value_name
from inference.results.pages import template
from inference.results.region import parse_region
from inference.results.rounding import significant
from inference.scan_fit.residual_figure import plot_residuals

# What the page gives elsewhere.
_NOT_SETTINGS = ("notes", "read", "physics", "physics_summary", "spacing", "unit", "scan", "class_names", "indications")


def shown_channel(posterior: Posterior) -> Posterior:
    """A page shows one field of values. Of several channels it is the first, and the page's notes say so."""
    if not posterior.model.has_channels:
        return posterior
    note = f"The values shown are those of the first of {len(posterior.channels)} channels. The labels rest on all."
    attrs = {name: value for name, value in posterior.attrs.items() if name != "scans"}
    return posterior.channels[0].replace(attrs=attrs | {"notes": [note, *attrs.get("notes", [])]})


def render_report(
    posterior: Posterior,
    title: str,
    region: str | None = None,
    features: pd.DataFrame | None = None,
    findings: Findings | None = None,
    inspector: str = "",
) -> str:
    """`region` is the part of the grid to show, as `--region` gives it. What else is not given is worked out."""
    shown = thinned(parse_region(region, posterior.shape))
    features = find_features(posterior) if features is None else features
    spacing, unit = voxel_spacing(posterior)
    colours = class_colours(posterior)(np.arange(posterior.model.num_classes), bytes=True)[:, :3]
    rows, outlines = feature_rows(posterior, features, shown)
    scales, channels = pack_voxels(posterior, shown, outlines)
    count, rms = count_and_rms(in_real_terms(posterior.model, posterior.scaled_residuals)[1])
    viewer = {
        "axes": [
            {"size": size, "origin": float(at), "spacing": float(length)}
            | {"start": part.start, "step": part.step, "count": len(part)}
            for size, at, length, part in zip(posterior.shape, middle(posterior), spacing, shown, strict=True)
        ],
        "unit": unit,
        "names": class_names(posterior),
        "valueName": value_name(posterior),
        "classColours": colours.tolist(),
        "stdColours": colormaps["magma"](np.arange(256), bytes=True)[:, :3].tolist(),
    }
    return _render(
        "report.html",
        title=title,
        posterior=posterior,
        findings=findings or findings_of(posterior, title, features),
        inspector=inspector,
        classes=class_numbers(posterior),
        colours=[to_hex(colour / 255) for colour in colours],
        sizes=[significant(size, 4) for size in spacing],
        volume_heading=volume_heading(posterior),
        viewer=viewer | scales,
        channels=channels,
        shown=shown,
        step=max(part.step for part in shown),
        is_cropped=region is not None,
        features=rows,
        num_features=len(features),
        indications=indication_rows(posterior),
        num_used=count,
        residual_rms=rms,
        residuals=plot_residuals(posterior),
        settings={
            name: value
            for name, value in (posterior.settings | posterior.attrs).items()
            if name not in _NOT_SETTINGS and value is not None
        },
    )


def render_parts(parts: list[Findings], links: list[str], inspector: str) -> str:
    """One row for each part, with a link to its own page."""
    return _render("parts.html", title=f"{len(parts)} parts", parts=parts, links=links, inspector=inspector)


def stamp() -> dict[str, str]:
    """What made a report, and when."""
    return {"software": SOFTWARE, "version": version("gauss-markov-potts"), "date": datetime.date.today().isoformat()}


def _render(name: str, **values: Any) -> str:
    page = template(
        "gmp_cli", name, significant=significant, setting=_setting, texts=judgement_texts, css_text=_css_text
    )
    return page.render(stamp=stamp(), **values)


def _css_text(text: str) -> str:
    """A style sheet does not read HTML's escapes, and has its own."""
    return "".join(f"\\{ord(each):06x}" for each in text)


def _setting(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name} = {_setting(each)}" for name, each in value.items() if each is not None)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_setting, value))}]"
    return significant(value, 5) if isinstance(value, float) else str(value)
