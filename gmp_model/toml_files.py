"""Reading a TOML file that a user wrote."""

import re
import tomllib
from pathlib import Path
from typing import Any

from gmp_model.errors import InputError
from gmp_model.scans.text import read_text


def read_toml(path: Path, too_deep: str, advice: str) -> dict[str, Any]:
    """`too_deep` is the message for endless nesting, and `advice` ends the one that quotes an invalid line."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(too_deep) from None
    except ValueError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        raise InputError(f"{path} is not valid TOML: {error}, in {line.strip()[:80]!r}. {advice}") from error
