"""Pass, fail or undecided: a result's measurements against their tolerances."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from inference.results.result import Result

if TYPE_CHECKING:
    from pandas import DataFrame


def check_limits(result: Result, limits: str | Path | Mapping[str, Any]) -> "DataFrame":
    """Judge a result as `gmp report --limits` does.

    Args:
        result: the fit of one part.
        limits: a TOML file, or a dictionary of the same form, such as `{"porosity": {"max": 0.02}}`.

    Returns:
        A row for each limit, with its `decision` ("pass", "fail" or "undecided"), the `probability` of conforming,
        the `value` with its 95% interval from `lower` to `upper`, and the `reasons` why it is undecided.
        `attrs["decision"]` is that of the whole part.
    """
    import pandas as pd

    from inference.limits.judging import judge, overall
    from inference.limits.reading import read_limits

    table = pd.DataFrame(judge(result.channels[0], read_limits(limits))).set_index("name")
    table = table.astype(dict.fromkeys(("probability", "value", "lower", "upper", "min", "max"), float))
    table.attrs["decision"] = overall(table["decision"])
    return table
