"""Rows of figures as text that reads well in a terminal and pastes into Markdown."""

from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Mapping[str, Any]]


def cell(value: Any) -> str:
    if isinstance(value, float) and 1e3 <= abs(value) < 1e7:
        return f"{value:.0f}"
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) > 1 else f"{value:.3g}"
    return "-" if value is None else str(value)


def text_table(rows: Rows) -> str:
    if not rows:
        return ""
    lines = [list(rows[0]), *([cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
