"""Units of length, as files spell them."""

import re

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6, "angstrom": 1e-7, "\u00e5": 1e-7, "in": 25.4}
_SPELLED = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "micron": "um", "inch": "in"}


def millimetres(unit: str | None) -> float | None:
    """The millimetres in one `unit`, or None if the unit is not known."""
    name = re.sub("[\u00b5\u03bc]", "u", (unit or "").strip().lower())
    name = re.sub(r"met(er|re)s?$", "m", re.sub(r"(?<=micron)s$|(?<=inch)es$|(?<=angstrom)s$", "", name))
    for long in sorted(_SPELLED, key=len, reverse=True):
        name = name.replace(long, _SPELLED[long])
    return _MILLIMETRES.get(name)
