"""A text file of `key=value` lines under `[sections]`, as laboratory scanners write them."""

import re
from pathlib import Path

from gmp_model.errors import InputError
from gmp_model.scans.text import read_text

# No scanner has more than this, so a larger number shows that the header is damaged.
_MOST = 200_000


class Header:
    """By key, without case, spaces or punctuation. The first of a name counts, unless asked for as "section/key"."""

    def __init__(self, path: Path) -> None:
        self.path, self._values = path, dict[str, str]()
        section = ""
        for line in read_text(path).split("\n"):
            key, equals, value = line.partition("=")
            if equals:
                for name in (key, f"{section}/{key}"):
                    self._values.setdefault(self._plain(name), value.strip().strip('"'))
            elif "[" in line:
                section = line

    def text(self, key: str) -> str:
        return self._values.get(self._plain(key), "")

    def number(self, key: str, default: float | None = None) -> float:
        if not (value := self.text(key)):
            if default is None:
                raise InputError(f"{self.path} does not state {key}. Copy the scanner's own file again, whole.")
            return default
        if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,2})?", value, re.IGNORECASE) or len(value) > 40:
            raise InputError(f"{key} in {self.path} is {value[:40]!r}, not a number. Correct it.")
        return float(value.replace(",", "."))

    def positive(self, key: str, default: float | None = None) -> float:
        if not (value := self.number(key, default)) > 0:
            raise InputError(f"{key} in {self.path} is {value:g}, but must be above zero. Correct it.")
        return value

    def count(self, key: str) -> int:
        if (value := self.positive(key)) % 1 or value > _MOST:
            raise InputError(f"{key} in {self.path} is {value:g}, which is no likely count. Correct it.")
        return int(value)

    @staticmethod
    def _plain(key: str) -> str:
        return re.sub("[^a-z0-9]", "", key.lower().replace("\N{MICRO SIGN}", "u"))
