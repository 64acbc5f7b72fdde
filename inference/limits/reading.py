"""Reading a file of limits. docs/reference/limits.md describes it."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gmp_model import InputError
from gmp_model.scans.units import millimetres
from gmp_model.toml_files import read_toml

POROSITIES = {"porosity": "total", "closed_porosity": "closed", "open_porosity": "open"}
ROUND_SHAPES = ("circle", "cylinder", "sphere")
_SHAPES = (*ROUND_SHAPES, "line", "plane")
_SURFACE_KEYS = ("shape", "near"), ("material", "reach")
# What each measurement must be told, and what it may be.
_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    **dict.fromkeys(POROSITIES, ((), ())),
    "largest_pore": ((), ()),
    "wall_thickness": ((), ("material", "region")),
    "diameter": _SURFACE_KEYS,
    "distance": (("between",), ()),
    "deviation": (("stl",), ("material", "scale", "align")),
}
_COMMON_KEYS = ("measure", "min", "max", "nominal", "tolerance", "unit")
_OTHER_NAMES = {"upper": "max", "lower": "min", "maximum": "max", "minimum": "min", "limit": "max", "type": "measure"}
_EXAMPLE = "Write a table for each measurement, such as [porosity] with max = 0.02 on the next line."


class Limit(NamedTuple):
    """An end that is not given is infinite. Without a `unit`, lengths are in the scan's."""

    name: str
    measure: str
    least: float
    most: float
    unit: str | None
    options: dict[str, Any]

    @property
    def is_in_scans_unit(self) -> bool:
        return self.unit is None and self.measure not in POROSITIES


class Limits(NamedTuple):
    limits: list[Limit]
    confidence: float
    source: str

    @property
    def files(self) -> list[Path]:
        """Those that they are read from."""
        return [Path(self.source), *(each.options["stl"] for each in self.limits if "stl" in each.options)]


def read_limits(source: "str | Path | Mapping[str, Any]") -> Limits:
    """From a TOML file, or from a dictionary of the same form."""
    is_file = not isinstance(source, Mapping)
    name, folder = (str(source), Path(str(source)).parent) if is_file else ("the limits", Path())
    document = dict(source) if isinstance(source, Mapping) else _parse(Path(source))
    try:
        document = {_plain(key) if not isinstance(value, Mapping) else key: value for key, value in document.items()}
        confidence = _number("confidence", document.pop("confidence", 0.95))
        if not 0.5 < confidence < 1:
            raise InputError(f"confidence is {confidence:g}, but must lie between 0.5 and 1. For 95%, write 0.95.")
        unit = _length_unit("unit", document.pop("unit", None))
        if not document:
            raise InputError(f"there is no measurement. {_EXAMPLE}")
        return Limits([_limit(key, table, unit, folder) for key, table in document.items()], confidence, name)
    except InputError as error:
        raise InputError(f"In {name}, {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    advice = (
        "Write key = value, and give each table a name of its own. "
        'Write a number like 0.5, with a decimal point and no unit, and text in straight "quotes".'
    )
    return read_toml(path, f"{path} nests its brackets too deeply. {_EXAMPLE}", advice)


def _limit(name: str, given: Any, unit: str | None, folder: Path) -> Limit:
    if not isinstance(given, Mapping):
        raise InputError(f"{name} must be a table, with single brackets. {_EXAMPLE}")
    where, table = f"[{name}]", _plain_keys(given, f"[{name}]")
    measure = _plain(str(table.get("measure", name)))
    if measure not in _KEYS:
        hint = _hint(measure, _KEYS, "The measurements are")
        own_name = "" if "measure" in table else ' A table with a name of your own needs measure = "...".'
        raise InputError(f"{where} names no measurement: there is no {measure!r}. {hint}{own_name}")
    needed, optional = _KEYS[measure]
    _check_keys(table, needed, (*_COMMON_KEYS, *optional), where)
    least, most = _ends(table, where)
    if measure in POROSITIES:
        least, most, unit = *_fractions(least, most, table.get("unit"), where), None
    else:
        unit = _length_unit(f"unit in {where}", table.get("unit", unit))
    options = {key: _option(key, table[key], where, folder) for key in (*needed, *optional) if key in table}
    if measure == "diameter" and options["shape"] not in ROUND_SHAPES:
        raise InputError(f"{where} asks for the diameter of a {options['shape']}. Choose {', '.join(ROUND_SHAPES)}.")
    return Limit(name, measure, least, most, unit, options)


def _plain(word: str) -> str:
    return re.sub(r"[\s-]+", "_", str(word).strip().lower())


def _plain_keys(table: Mapping[str, Any], where: str) -> dict[str, Any]:
    plain = {_plain(key): value for key, value in table.items()}
    if len(plain) < len(table):
        raise InputError(f"{where} gives a key twice, in different spellings. Keep one.")
    return plain


def _hint(word: str, choices: Iterable[str], listing: str) -> str:
    near = difflib.get_close_matches(_OTHER_NAMES.get(word, word), list(choices), n=1)
    return f"Did you mean {near[0]!r}?" if near else f"{listing} {', '.join(choices)}."


def _check_keys(table: dict[str, Any], needed: tuple[str, ...], optional: tuple[str, ...], where: str) -> None:
    for key in table:
        if key == "confidence":
            raise InputError(f"confidence stands in {where}, but holds for all. Put it above the first table.")
        if key not in (*needed, *optional):
            raise InputError(f"{where} has no key {key!r}. {_hint(key, (*needed, *optional), 'Its keys are')}")
    if missing := [key for key in needed if key not in table]:
        raise InputError(f"{where} lacks {missing[0]}. It needs {' and '.join(needed)}.")


def _number(what: str, value: Any, *, signed: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        raise InputError(f"{what} is {value!r:.60}, but must be a finite number, with no quotes and no unit.")
    if value < 0 and not signed:
        raise InputError(f"{what} is {value:g}, but cannot be negative.")
    return float(value)


def _ends(table: dict[str, Any], where: str) -> tuple[float, float]:
    given = {key: _number(f"{key} in {where}", table[key]) for key in _COMMON_KEYS[1:-1] if key in table}
    if given.keys() == {"nominal", "tolerance"}:
        least, most = given["nominal"] - given["tolerance"], given["nominal"] + given["tolerance"]
    elif given and given.keys() <= {"min", "max"}:
        least, most = given.get("min", -math.inf), given.get("max", math.inf)
    else:
        raise InputError(f"{where} needs either min, max or both, or else nominal and tolerance.")
    if least >= most:
        raise InputError(f"{where} allows nothing: it runs from {least:g} to {most:g}. Put min below max.")
    return least, most


def _fractions(least: float, most: float, unit: Any, where: str) -> tuple[float, float]:
    if unit not in (None, "%"):
        raise InputError(f'unit in {where} is {unit!r:.60}, but a porosity is a fraction, or has unit = "%".')
    scale = 100 if unit else 1
    if (largest := most if math.isfinite(most) else least) >= scale:
        remedy = "Give less than 100." if unit else f'For {largest:g}%, write {largest / 100:g}, or add unit = "%".'
        raise InputError(f"{where} has a limit of {largest:g}, which is the whole part or more. {remedy}")
    return least / scale, most / scale


def _length_unit(what: str, unit: Any) -> str | None:
    if unit is not None and not (isinstance(unit, str) and millimetres(unit)):
        raise InputError(f'{what} is {unit!r:.60}. Give "m", "cm", "mm", "um", "nm" or "in", or leave it out.')
    return unit


def _option(key: str, value: Any, where: str, folder: Path) -> Any:
    what = f"{key} in {where}"

    def require(is_right: bool, form: str) -> None:
        if not is_right:
            raise InputError(f"{what} is {value!r:.60}, but must be {form}.")

    def are_lists(items: Any, *lengths: int) -> bool:
        return isinstance(items, list | tuple) and len(items) in lengths

    match key:
        case "shape":
            require(_plain(value) in _SHAPES, f"one of {', '.join(_SHAPES)}")
            return _plain(value)
        case "near":
            require(are_lists(value, 2, 3), "a place, as [x, y] or [x, y, z]")
            return [_number(f"a coordinate of {what}", each, signed=True) for each in value]
        case "region":
            form = "[[x0, x1], [y0, y1]], with [z0, z1] too in a volume, and each pair rising"
            require(are_lists(value, 2, 3) and all(are_lists(pair, 2) for pair in value), form)
            pairs = [[_number(f"an end of {what}", end, signed=True) for end in pair] for pair in value]
            require(all(start < stop for start, stop in pairs), form)
            return pairs
        case "between":
            form = 'two surfaces, as [{shape = "circle", near = [1, 0]}, {shape = "line", near = [4, 0]}]'
            require(are_lists(value, 2) and all(isinstance(each, Mapping) for each in value), form)
            return [_surface(each, f"a surface of {where}", folder) for each in value]
        case "material":
            require(isinstance(value, str | int) and not isinstance(value, bool), "a class's number or name")
        case "align":
            require(isinstance(value, bool), "true or false")
        case "stl":
            path = folder / str(value).replace("\\", "/")
            require(isinstance(value, str | Path) and path.is_file(), "an STL file, named from the limits' folder")
            return path
        case _:
            require(_number(what, value) > 0, "above zero")
    return value


def _surface(given: Mapping[str, Any], where: str, folder: Path) -> dict[str, Any]:
    _check_keys(table := _plain_keys(given, where), *_SURFACE_KEYS, where)
    return {key: _option(key, value, where, folder) for key, value in table.items()}
