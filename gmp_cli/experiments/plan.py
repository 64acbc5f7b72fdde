"""From an experiment file to the list of its runs."""

import copy
import hashlib
import itertools
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from gmp_cli.experiments import schema
from gmp_model import InputError
from gmp_model.scans.formats import folders, pictures, series, sidecars
from gmp_model.toml_files import read_toml
from inference.scan_fit import Solver

Settings = dict[str, dict[str, Any]]
# More would run for days, and is likelier a slip in a list.
MOST_RUNS = 10_000
_MOST_LEVELS = 20


class Run(NamedTuple):
    name: str
    """Ends in a digest of the settings and the input files, so that a change to either makes a new run."""
    settings: Settings
    """With one value for each key, and paths resolved."""
    swept: dict[str, Any]
    """This run's value of each swept "section.key", as written. None where its engine has no use for it."""

    @property
    def num_channels(self) -> int | None:
        return count_channels(self.settings)


class Experiment(NamedTuple):
    runs: list[Run]
    folder: Path
    output: dict[str, Any]


def count_channels(settings: Settings) -> int | None:
    """None for a model without `Channels`."""
    listed = settings["phantom"].get("channel_levels") if "phantom" in settings else settings["data"].get("files")
    if listed is not None and len(listed) < 2:
        raise InputError("files and channel_levels list two or more channels. For one, give file or levels.")
    return None if listed is None else len(listed)


def read_experiment(path: Path) -> Experiment:
    document = {
        section: {key: schema.in_lower_case(section, key, value) for key, value in table.items()}
        for section, table in _parse(path).items()
    }
    sweeps = {
        (section, key): values
        for section, table in document.items()
        for key, value in table.items()
        if (values := schema.alternatives(section, key, value)) is not None
    }
    _check_sections(document)
    output = document.pop("output", {})
    combinations = list(itertools.islice(itertools.product(*sweeps.values()), MOST_RUNS + 1))
    if len(combinations) > MOST_RUNS:
        raise InputError(f"The lists in {path} make over {MOST_RUNS:,} runs. Shorten them, or split the file.")
    # Runs that differ only in a setting that their engine ignores are one run.
    runs = [_run(document, dict(zip(sweeps, values, strict=True)), path.parent) for values in combinations]
    folder = _resolve(output.get("folder", f"{path.stem}-results"), path.parent)
    return Experiment(list({run.name: run for run in runs}.values()), folder, output)


def _parse(path: Path) -> Settings:
    too_deep = f"{path} nests its brackets or dotted keys too deeply. No setting needs more than three levels."
    advice = 'Write key = value, with text in straight "quotes", decimal points, and / in paths.'
    document = read_toml(path, too_deep, advice)
    if _is_deeper(document, _MOST_LEVELS):
        raise InputError(too_deep)
    for name, table in document.items():
        if not isinstance(table, dict):
            hint = schema.suggest_key(name, None)
            raise InputError(f"{name} in {path} must stand under a section with single brackets. {hint}")
        if name not in schema.SECTIONS:
            near = schema.closest(name, schema.SECTIONS)
            hint = f"Did you mean [{near}]?" if near else f"The sections are {', '.join(schema.SECTIONS)}."
            raise InputError(f"There is no section [{name}]. {hint} To sweep a setting, give it a list.")
    return document


def _is_deeper(value: Any, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return levels < 0 or any(_is_deeper(each, levels - 1) for each in inner)


def _check_sections(document: Settings) -> None:
    if ("data" in document) == ("phantom" in document):
        raise InputError("An experiment needs either [data] with a file, or [phantom]. Give exactly one.")
    for section, one, several in (("data", "file", "files"), ("phantom", "levels", "channel_levels")):
        if {one, several} <= document.get(section, {}).keys():
            raise InputError(f"[{section}] has {one}, for one channel, and {several}, for several. Give one of them.")
    file = "files" if "files" in document.get("data", {}) else "file"
    needs = [("model", "classes"), ("data", file) if "data" in document else ("phantom", "shape")]
    needs += [("operator", "type")] if "phantom" in document or "operator" in document else []
    for section, key in needs:
        if key not in document.get(section, {}):
            raise InputError(f"[{section}] lacks {key}. Give it as {schema.SECTIONS[section][key].description}.")


def _run(document: Settings, chosen: dict[tuple[str, str], Any], base: Path) -> Run:
    settings = copy.deepcopy(document)
    for (section, key), value in chosen.items():
        settings[section][key] = value
    solver = Solver(**settings.get("engine", {}))
    settings["engine"] = {"name": solver.name, **solver.settings}
    swept = {f"{section}.{key}": settings[section].get(key) for section, key in chosen}
    identity = json.dumps(settings, sort_keys=True)
    for section, table in sorted(settings.items()):
        for key, value in sorted(table.items()):
            kind = schema.SECTIONS[section][key]
            if isinstance(value, str) and kind in (schema.FILE, schema.ANGLES, schema.NUMBER_OR_FILE):
                table[key] = _resolve(value, base)
                identity += _fingerprint(table[key])
            elif kind == schema.FILES:
                table[key] = [_resolve(each, base) for each in value]
                identity += "".join(map(_fingerprint, table[key]))
    words = "_".join(f"{key.partition('.')[2]}-{value}" for key, value in swept.items() if value is not None)
    slug = re.sub(r"[^A-Za-z0-9_.]+", "-", words)[:100].strip("-.") or "run"
    return Run(f"{slug}_{hashlib.sha256(identity.encode()).hexdigest()[:8]}", settings, swept)


def _resolve(value: str, base: Path) -> Path:
    return base / Path(value.replace("\\", "/")).expanduser()


def _fingerprint(path: Path) -> str:
    """Small files by content, so that a copied study stays finished; others by size and time."""
    if not path.exists():
        # Flats and darks may be given by a pattern.
        return _by_time(folders.image_files(path.parent, path.name))
    if path.is_file() and path.suffix.lower() not in sidecars.READERS:
        return _by_content(path) if path.stat().st_size < 2**26 else _by_time([path])
    folder = path if path.is_dir() else path.parent
    # A run's own TIFFs may lie below that folder too.
    images = [
        file for file in sorted(folder.rglob("*.[tT][iI][fF]*")) if ".tiffs" not in (file.suffix, file.parent.suffix)
    ]
    images += _pictures_of_a_scan(folder, images)
    return _by_time(images) + "".join(map(_by_content, sidecars.geometry_files(folder)))


def _pictures_of_a_scan(folder: Path, tiffs: list[Path]) -> list[Path]:
    """None where the views are TIFFs, and never our own figures."""
    found = [
        file
        for file in folders.image_files(folder, "**/*")
        if file.suffix.lower() in pictures.SUFFIXES
        and not (file.with_suffix(".nc").exists() or file.name.endswith(("comparison.png", ".inspect.png")))
    ]
    return found if found and series.contenders(series.split(tiffs + found))[0].rank else []


def _by_content(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _by_time(files: list[Path]) -> str:
    return str([(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files])
