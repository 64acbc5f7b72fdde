"""The table and the figure that set an experiment's runs side by side."""

import csv
import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from gmp_cli.outputs import save_figure, write_text
from inference.results.csv_text import as_text
from validation.tables import text_table

Row = dict[str, Any]
_WITH_TRUTH = {
    "rmse": "RMSE",
    "wrong_labels": "labels wrong",
    "coverage_95": "95% intervals that hold the truth",
}
_WITHOUT = {"noise_std": "noise sd", "residual_rms": "rms residual", "label_doubt": "labels expected wrong"}
_SHARES = ("wrong_labels", "coverage_95", "label_doubt")


def write_comparison(rows: list[Row], swept: list[str], folder: Path) -> str:
    """Write comparison.csv and comparison.png, and return the gist as text."""
    rows = [row | {"rank": _rank(row, rows, swept)} for row in rows]
    counted = [row | {"warnings": len(row["warnings"])} for row in rows]
    rows = [row | {"warnings": " ".join(row["warnings"])} for row in rows]
    table = io.StringIO()
    lines: list[list[Any]] = [list(rows[0]), *([row.get(key) for key in rows[0]] for row in rows)]
    csv.writer(table).writerows(map(_cell, line) for line in lines)
    write_text(folder / "comparison.csv", table.getvalue())
    measures = (_WITH_TRUTH if "rmse" in rows[0] else _WITHOUT) | {"seconds": "seconds"}
    save_figure(_figure(rows, swept, measures), folder / "comparison.png")
    gist = text_table(
        [{key: row[key] for key in (*swept, *measures, "rank", "converged", "warnings")} for row in counted]
    )
    return f"{gist}\nWrote {folder / 'comparison.csv'} and {folder / 'comparison.png'}"


def _rank(row: Row, rows: list[Row], swept: list[str]) -> int | None:
    """By log evidence, among the runs that fitted the same data."""
    if row.get("log_evidence") is None:
        return None
    of_data = [key for key in swept if key.partition(".")[0] in ("data", "phantom", "operator")]
    rivals = [other["log_evidence"] for other in rows if all(other[key] == row[key] for key in of_data)]
    return 1 + sum(rival is not None and rival > row["log_evidence"] for rival in rivals)


def _cell(value: Any) -> Any:
    return as_text(_listed(value) if isinstance(value, list) else value)


def _listed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{' '.join(map(_listed, value))}]"
    return value if isinstance(value, str) else f"{value:.6g}"


def _figure(rows: list[Row], swept: list[str], measures: dict[str, str]) -> Figure:
    """A line for each variant, and on it a dot for each seed."""
    varied = [key for key in swept if not key.endswith(".seed")]
    names = [
        ", ".join(f"{key.partition('.')[2]} {row[key]}" for key in varied if row[key] is not None) or "run"
        for row in rows
    ]
    lines = list(dict.fromkeys(names))
    width = 3 * len(measures) + 0.08 * min(max(map(len, lines)), 90)
    figure = Figure(figsize=(width, min(1.3 + 0.3 * len(lines), 100)), layout="constrained", dpi=110)
    axes = figure.subplots(1, len(measures), sharey=True)
    for axis, (key, title) in zip(axes, measures.items(), strict=True):
        for converged, face in ((True, "C0"), (False, "none")):
            points = [
                (row[key], lines.index(name))
                for row, name in zip(rows, names, strict=True)
                if row["converged"] == converged
            ]
            axis.plot([x for x, _ in points], [y for _, y in points], "o", color="C0", markerfacecolor=face)
        axis.set_title(title, fontsize="medium")
        axis.locator_params(axis="x", nbins=4)
        axis.grid(alpha=0.3)
        if key in _SHARES:
            axis.xaxis.set_major_formatter(PercentFormatter(1))
    axes[0].set_yticks(range(len(lines)), [line[:90] for line in lines], parse_math=False)
    axes[0].set_ylim(len(lines) - 0.5, -0.5)
    if not all(row["converged"] for row in rows):
        figure.supxlabel("Hollow: not converged", fontsize="small")
    return figure
