"""A study as one HTML page that needs no other file."""

import base64
import io

import jinja2
from matplotlib.figure import Figure

from validation import pictures
from validation.comparison import DOUBTFUL_BELOW
from validation.findings import Findings
from validation.tables import cell


def render(outcome: Findings) -> str:
    loader = jinja2.PackageLoader("validation")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"cell": cell, "data_url": _data_url}
    return environment.get_template("report.html").render(
        outcome=outcome,
        pictures=pictures,
        headlines=[{key: value for key, value in row.items() if key != "study"} for row in outcome.rows()],
        doubtful_below=DOUBTFUL_BELOW,
    )


def _data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
