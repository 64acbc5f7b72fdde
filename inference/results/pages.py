"""What every HTML page is made with."""

import base64
import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jinja2

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def template(package: str, name: str, **filters: Callable[..., Any]) -> jinja2.Template:
    """From the package's templates/. Text is escaped, and a name that is not given is an error."""
    loader = jinja2.PackageLoader(package)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"data_url": _data_url, **filters}
    return environment.get_template(name)


def _data_url(figure: "Figure") -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
