"""Every section and key of an experiment file, and what each may hold."""

import dataclasses
import difflib
from collections.abc import Iterable
from types import GenericAlias
from typing import Any, Literal, NamedTuple

from pydantic import TypeAdapter, ValidationError

from gmp_model import InputError, Priors
from gmp_model.physics import FURTHER_PARTS, PARTS
from gmp_model.priors import CLASS_FIELDS


class Kind(NamedTuple):
    annotation: Any
    description: str

    def accepts(self, value: Any) -> bool:
        try:
            TypeAdapter(self.annotation).validate_python(value, strict=True)
        except ValidationError:
            return False
        return True


def _choice(*words: str) -> Kind:
    return Kind(Literal[words], " or ".join(f'"{word}"' for word in words))


WHOLE = Kind(int, "a whole number")
NUMBER = Kind(float, "a number")
NUMBERS = Kind(list[float], "a list of numbers")
FLAG = Kind(bool, "true or false")
TEXT = Kind(str, "text in quotes")
FILE = Kind(str, "a path in quotes")
FILES = Kind(list[str], "a list of paths in quotes")
RANGE = Kind(str, 'a range in quotes, such as "0:180:2"')
ANGLES = Kind(str | list[float], "a path in quotes or a list of numbers")
AUTO = Kind(float | Literal["auto"], 'a number or "auto"')
NUMBER_OR_FILE = Kind(float | str, "a number or a path in quotes")
SHAPE = Kind(list[int], "a list of whole numbers, such as [64, 64]")

READING = {
    **dict.fromkeys(("flats", "darks"), FILE),
    **dict.fromkeys(("dataset", "axes", "unit"), TEXT),
    **dict.fromkeys(("views", "rows", "columns"), RANGE),
    **dict.fromkeys(("radians", "counts", "reverse"), FLAG),
    **dict.fromkeys(("pixel_size", "source_origin", "source_detector", "center_row", "feed"), NUMBER),
    "angles": ANGLES,
    "angle_range": NUMBERS,
}
PREPARING = {
    **dict.fromkeys(("size", "bin"), WHOLE),
    **dict.fromkeys(("voxel_size", "i0", "saturation"), NUMBER),
    **dict.fromkeys(("center", "tilt"), AUTO),
    **dict.fromkeys(("weights", "stripes"), FLAG),
    "beam_hardening": Kind(Literal["auto", "none"] | list[float], '"auto", "none" or a list of coefficients'),
}
_PART: Any = _choice(*PARTS, *FURTHER_PARTS)
PHYSICS = Kind(
    Literal["all", "none"] | GenericAlias(list, _PART.annotation), f'"all", "none" or a list of {_PART.description}'
)
SECTIONS = {
    "data": {"file": FILE, "files": FILES, **READING, **PREPARING},
    "phantom": {
        **dict.fromkeys(("seed", "oversample", "num_inclusions"), WHOLE),
        **dict.fromkeys(("snr_db", "class_std", "photons", "background", "correlation"), NUMBER),
        "shape": SHAPE,
        "levels": NUMBERS,
        "channel_levels": Kind(list[list[float]], "a list of levels for each channel"),
    },
    "operator": {
        "type": _choice("parallel", "fan", "cone", "blur", "matrix", "identity", "fourier"),
        **dict.fromkeys(("views", "num_columns", "num_rows"), WHOLE),
        **dict.fromkeys(("arc", "voxel_size", "pixel_size", "center", "sigma", "fraction"), NUMBER),
        **dict.fromkeys(("source_origin", "source_detector"), NUMBER),
        **dict.fromkeys(("psf", "matrix", "mask"), FILE),
        "angles": ANGLES,
        "sigma_range": NUMBERS,
        "shape": SHAPE,
    },
    "model": {
        "classes": Kind(int | Literal["auto"], 'a whole number or "auto"'),
        "granularity": AUTO,
        "noise_std": NUMBER,
        "correlation": AUTO,
        "correlations": NUMBERS,
        "background": NUMBER_OR_FILE,
        **dict.fromkeys(("class_means", "class_stds", "axis_weights"), NUMBERS),
        "class_weights": Kind(list[float] | Literal["start"], 'a list of numbers or "start"'),
        "physics": PHYSICS,
        "contact_costs": Kind(list[list[float]], "a matrix, as a list of rows"),
        **dict.fromkeys(("class_map", "support", "known_labels"), FILE),
        **dict.fromkeys(("photons", "paper_snr_db"), NUMBER),
        "neighbourhood": _choice("full", "faces"),
        "noise": _choice("per_measurement", "shared", "poisson"),
    },
    "priors": {
        **dict.fromkeys(("paper_snr_db", *(field.name for field in dataclasses.fields(Priors))), NUMBER),
        # A list under the singular name is a sweep.
        **{f"{name}s": NUMBERS for name in CLASS_FIELDS},
    },
    "engine": {
        "name": _choice("vba", "gibbs", "jmap"),
        "start": _choice("annealed", "paper"),
        "schedule": _choice("monotone", "paper"),
        "tolerance": NUMBER,
        **dict.fromkeys(("refine", "partial_volume"), FLAG),
        **dict.fromkeys(("max_sweeps", "seed", "num_chains", "num_draws", "num_warmup"), WHOLE),
    },
    "output": {"folder": FILE, **dict.fromkeys(("figures", "reports", "tiffs"), FLAG)},
}
_OTHER_NAMES = {"gamma": "granularity", "k": "classes", "path": "file", "engine": "name", "kind": "type"}


def in_lower_case(section: str, key: str, value: Any) -> Any:
    """A choice, or a list of them, whatever its letter case. Names and paths stay as they are."""
    if isinstance(value, list):
        return [in_lower_case(section, key, each) for each in value]
    is_free_text = key not in SECTIONS[section] or SECTIONS[section][key] in (FILE, FILES, TEXT, ANGLES, NUMBER_OR_FILE)
    return value.lower() if isinstance(value, str) and not is_free_text else value


def alternatives(section: str, key: str, value: Any) -> list[Any] | None:
    """The values to sweep over, or None if `value` is one setting."""
    keys = SECTIONS[section]
    if key not in keys:
        raise InputError(f"[{section}] has no key {key!r}. {suggest_key(key, section)}")
    if keys[key].accepts(value):
        return None
    can_sweep = section != "output"
    if can_sweep and isinstance(value, list) and value and all(map(keys[key].accepts, value)):
        return value
    sweep = ", or a list of such to sweep over" if can_sweep else ""
    raise InputError(f"{key} in [{section}] is {value!r}, but must be {keys[key].description}{sweep}.")


def suggest_key(key: str, section: str | None) -> str:
    own = SECTIONS.get(section or "", {})
    homes = {name: home for home, keys in reversed(SECTIONS.items()) for name in keys}
    if key not in homes and (near := closest(key, own)):
        return f"Did you mean {near!r}?"
    if near := closest(key, homes):
        return f"Did you mean {near!r} in [{homes[near]}]?"
    return f"Its keys are {', '.join(sorted(own))}." if own else f"The sections are {', '.join(SECTIONS)}."


def closest(word: str, choices: Iterable[str]) -> str | None:
    word = word.lower().replace("-", "_")
    return next(iter(difflib.get_close_matches(_OTHER_NAMES.get(word, word), choices, n=1)), None)
