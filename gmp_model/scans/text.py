"""Text files as people save them: any common encoding, separator and decimal mark."""

import codecs
import csv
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
# What spreadsheets and scripts write for a value that failed. It must not pass for a header or a comment.
_FAILED = re.compile(r'"?(#(n/a|div/0!|value!|ref!|num!|name\?|null!)|n/?a|nan|[+-]?inf(inity)?)"?($|[\s;,|])', re.I)
_TYPOGRAPHY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{DEGREE SIGN}": "", "'": "", "\ufeff": ""})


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
        return re.sub(r"\r*\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
    raise InputError(f"Cannot read {path} as text: it is truncated or in an unknown encoding. Save it as UTF-8.")


def read_table(path: str | Path, *, num_values: int | None = None) -> tuple[list[str], np.ndarray]:
    """The column names, if there are any, and the numbers of a text or CSV file.

    "1,5" on every line is one column with decimal commas or two of whole numbers. `num_values`, the length
    of a list that is expected, lets the numbers decide.
    """
    text = re.sub(r"(?<=\d)[ \t]+# .*", "", read_text(path).translate(_TYPOGRAPHY).replace("\0", ""))
    lines = [(n, line.strip(" ")) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    first = next((index for index, (_, line) in enumerate(lines) if _holds_numbers(line)), None)
    if first is None:
        raise InputError(f"{path} holds no line of numbers. Give a list or a table of them.")
    header = lines[first - 1][1].lstrip("#% ") if first else ""
    body = [(n, line) for n, line in lines[first:] if _FAILED.match(line) or not line.startswith(("#", "%"))]
    separator = _separator(path, header, [re.sub(r'"[^"]*"', "0.0", line) for _, line in body], num_values)
    rows = [(n, _cells(line, separator)) for n, line in body]
    names = _cells(header, separator) if len(rows[0][1]) > 1 else [header]
    names = names if header and len(names) == len(rows[0][1]) else []
    for n, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"Line {n} of {path} has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}. "
                "Give every line the same number, with one kind of separator."
            )
    marked = [cell for _, cells in rows for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
    if '"' in text and marked and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in marked):
        raise InputError(
            f"{path} is ambiguous: the comma in {marked[0]!r} may mark decimals or thousands. "
            "Save it with decimal points and without thousands separators."
        )
    # A column of text, such as file names, is dropped; text among numbers is an error.
    columns = enumerate(zip(*(cells for _, cells in rows), strict=True))
    kept = [k for k, cells in columns if any(map(_NUMBER.fullmatch, cells))] or [0]
    table = np.array([[_number(path, n, cells[k]) for k in kept] for n, cells in rows])
    return [names[k] for k in kept] if names else [], table


def read_angles(path: str | Path, num_views: int | None = None) -> Angles:
    """The angles in a list or a table."""
    names, table = read_table(path, num_values=num_views)
    if len(names) == 1 and re.fullmatch("view|index|frame|image|no", names[0].lower()):
        raise InputError(f"{path} has numbers only in its column {names[0]!r}. Add the angles.")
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
    """Whether this is a row of data, if a faulty one, and not a title or a header."""
    first, *rest = re.findall(r'[^\s;,|"]+', line) or [""]
    numbers = sum(_NUMBER.fullmatch(field) is not None for field in rest)
    if _FAILED.match(line):
        return True
    if line.startswith(("#", "%")) or first.endswith((":", "=")):
        return False
    if not rest:
        return _STARTS_AS_NUMBER.match(first) is not None
    is_file_name = re.search(r"\d", first) and numbers == len(rest)
    return bool(_NUMBER.fullmatch(first) or is_file_name or 2 * numbers > len(rest) + 1)


def _separator(path: str | Path, header: str, lines: list[str], num_values: int | None) -> str | None:
    """None splits at spaces. With any separator but a comma, a comma is the decimal mark."""
    text = "\n".join(lines)
    for separator in ";\t|":
        if any(separator in line.strip() for line in lines):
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
    if separator is None:
        return line.replace('"', "").split()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _number(path: str | Path, line_number: int, cell: str) -> float:
    if not _NUMBER.fullmatch(cell):
        raise InputError(f"Line {line_number} of {path} holds {cell[:40]!r}, not a number. Correct or remove it.")
    return float(cell.replace(",", "."))
