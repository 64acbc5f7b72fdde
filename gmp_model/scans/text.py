"""Text files as people save them: any common encoding, separator and decimal mark."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gmp_model.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{DEGREE SIGN}": "", '"': "", "'": "", "\ufeff": ""})


class Angles(NamedTuple):
    values: np.ndarray
    radians: bool
    """Whether the header says that they are radians."""

    @property
    def in_degrees(self) -> np.ndarray:
        return np.rad2deg(self.values) if self.radians else self.values


def read_text(path: str | Path) -> str:
    """The file's text with plain newlines, from UTF-8, UTF-16, UTF-32 or else Windows-1252."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name of the file.") from error
    encodings = [encoding for mark, encoding in _MARKS if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        return (
            re.sub(r"\r*\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
        )
    raise InputError(
        f"Cannot read {path} as text: it is truncated or in an unknown encoding. Save it as UTF-8."
    )


def read_table(path: str | Path, *, num_values: int | None = None) -> tuple[list[str], np.ndarray]:
    """The column names, if there are any, and the numbers of a text or CSV file.

    "1,5" on every line is one column with decimal commas or two of whole numbers. `num_values`, the length
    of a list that is expected, lets the numbers decide.
    """
    lines = [(n, line.translate(_TYPOGRAPHY)) for n, line in enumerate(read_text(path).split("\n"), 1)]
    lines = [(n, line.split("#")[0].strip() or line.strip()) for n, line in lines if line.strip(" \t,;|")]
    first = next((index for index, (_, line) in enumerate(lines) if _holds_numbers(line)), None)
    if first is None:
        raise InputError(f"{path} holds no line of numbers. Give a list or a table of them.")
    header = lines[first - 1][1].lstrip("#% ") if first else ""
    body = [(n, line) for n, line in lines[first:] if not line.startswith(("#", "%"))]
    separator = _separator(path, header, [line for _, line in body], num_values)
    rows = [(n, _cells(line, separator)) for n, line in body]
    for n, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"Line {n} of {path} has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}. "
                "Give every line the same number, with one kind of separator."
            )
    names = _cells(header, separator) if len(rows[0][1]) > 1 else [header]
    # A column of text, such as file names, is dropped; text among numbers is an error.
    kept = [k for k in range(len(rows[0][1])) if any(_NUMBER.fullmatch(cells[k]) for _, cells in rows)] or [0]
    table = np.array([[_number(path, n, cells[k]) for k in kept] for n, cells in rows])
    return [names[k] for k in kept] if header and len(names) == len(rows[0][1]) else [], table


def read_angles(path: str | Path, num_views: int | None = None) -> Angles:
    """The angles in a list or a table."""
    names, table = read_table(path, num_values=num_views)
    if len(table) == 1 or table.shape[1] == 1:
        return Angles(table.ravel(), any(map(_says_radians, names)))
    columns = [k for k, name in enumerate(names) if re.search("angle|theta|deg|winkel", name, re.IGNORECASE)]
    if len(columns) != 1:
        columns = [k for k, values in enumerate(table.T) if np.ptp(values) and not _counts_lines(values)]
    if len(columns) != 1:
        raise InputError(
            f"{path} has {table.shape[1]} columns, and it is unclear which holds the angles. "
            'Head that one "angle", or save it alone.'
        )
    return Angles(table[:, columns[0]], bool(names) and _says_radians(names[columns[0]]))


def _says_radians(name: str) -> bool:
    return re.search(r"(?<![a-z])rad(ians?)?(?![a-z])", name.lower()) is not None


def _counts_lines(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _holds_numbers(line: str) -> bool:
    """Whether this is a row of data, not a title: it has numbers and at most one other field, not a word."""
    fields = [field for field in re.split(r"[\s;,|]+", line) if field]
    others = [field for field in fields if not _NUMBER.fullmatch(field)]
    if len(fields) == 1 and _STARTS_AS_NUMBER.match(line):
        return True
    is_name = len(others) == 1 and re.fullmatch(r"[^#%:=]*\d[^:=]*", others[0]) and len(fields) > 1
    return not others or bool(is_name)


def _separator(path: str | Path, header: str, lines: list[str], num_values: int | None) -> str | None:
    """None splits at spaces. With any separator but a comma, a comma is the decimal mark."""
    text = "\n".join(lines)
    for separator in ";\t|":
        if separator in text:
            return separator
    if "," not in text or re.search(r"\d +[+-]?\d", text):
        return None
    if "." in text or any(line.count(",") > 1 or ", " in line for line in lines):
        return ","
    if not any(re.search(r",\d", line) for line in lines):
        return ","
    if not all("," in line for line in lines) or (header and "," not in header):
        return None
    if header and num_values is None:
        return ","
    with np.errstate(all="ignore"):
        wholes = np.array([_number(path, 0, line.split(",")[0]) for line in lines])
    if num_values is not None and not _counts_lines(wholes):
        return "," if header else None
    if header or num_values is None:
        return ","
    raise InputError(
        f"{path} is ambiguous: {lines[-1]!r} is a number with a decimal comma, or an index and a value. "
        "Add a header line, or use decimal points."
    )


def _cells(line: str, separator: str | None) -> list[str]:
    return [cell.strip() for cell in line.strip(f" {separator or ''}").split(separator)]


def _number(path: str | Path, line_number: int, cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        raise InputError(
            f"Line {line_number} of {path} holds {cell[:40]!r}, not a number. Correct or remove it."
        )
    return float(cell.replace(",", "."))
