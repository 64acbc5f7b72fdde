"""NeXus files. Groups are recognised by their contents, not their paths: a camera is an `image_key` with frames."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gmp_model.errors import InputError
from gmp_model.scans.formats.hdf5_items import check_sources, is_numeric, lazy, length, number, text, unit_of
from gmp_model.scans.units import millimetres

_KINDS = {"readings": 0, "flats": 1, "darks": 2}
_ANGLE = re.compile(r"rotation_angle|theta|angle|omega|(?<![a-z])s?rot", re.IGNORECASE)


def read(path: Path, items: dict[str, Any], dataset: str | None) -> dict[str, Any] | None:
    """None if there is no camera, or none that matches `dataset`. That may name an entry, a detector or its frames."""
    keyed = [name.removesuffix("image_key") for name in items if name.rpartition("/")[2] == "image_key"]
    keyed.sort(key=lambda place: ("instrument" not in place, place))
    cameras: dict[h5py.Dataset, str] = {}
    for place in keyed:
        data = items.get(f"{place}data", items.get(f"{_entry(place)}data/data"))
        if is_numeric(data) and data.ndim > 1:
            cameras.setdefault(data, place)
    if dataset is not None:
        name = dataset.strip("/")
        cameras = {data: at for data, at in cameras.items() if at.startswith(f"{name}/") or data == items.get(name)}
    if len(cameras) > 1:
        places = [place.strip("/") for place in cameras.values()]
        entries = [place.partition("/")[0] for place in places]
        names = entries if len(set(entries)) == len(entries) else places
        raise InputError(
            f"{path} holds {len(names)} scans: {', '.join(names[:9])}. Choose one, as with --dataset {names[0]}."
        )
    if cameras:
        return _scan(path, items, *next(iter(cameras.items())))
    if keyed and dataset is None:
        lost = [link.filename for at in keyed if isinstance(link := items.get(f"{at}data"), h5py.ExternalLink)]
        remedy = f"They lie in {' or '.join(lost)}: put that file back." if lost else "Export it again."
        raise InputError(f"{path} has no dataset {keyed[0]}data with its frames. {remedy}")
    return None


def by_keys(path: Path, data: h5py.Dataset, keys: np.ndarray, angles: np.ndarray | None) -> dict[str, Any]:
    """The views, flats and darks among the frames, and the views' angles. Without views, "readings" is None."""
    found: dict[str, Any] = {"readings": None}
    found |= {name: lazy(path, data, np.flatnonzero(keys == kind)) for name, kind in _KINDS.items() if kind in keys}
    if angles is not None:
        found["angles"] = angles[keys == 0] if angles.size == keys.size else angles
    times, views = np.flatnonzero(keys == _KINDS["flats"]), np.flatnonzero(keys == 0)
    sets = np.unique(np.searchsorted(views, times), return_inverse=True)[1]
    if sets.any():
        middles = np.bincount(sets, times) / np.bincount(sets)
        found |= {"among_flats": np.interp(views, middles, np.arange(middles.size)), "flat_sets": sets}
    return found


def _scan(path: Path, items: dict[str, Any], data: h5py.Dataset, place: str) -> dict[str, Any]:
    entry, keys = _entry(place), items[f"{place}image_key"]
    check_sources(path, data)
    if not is_numeric(keys) or keys.size != len(data):
        raise InputError(
            f"{path} has {getattr(keys, 'size', 0)} image keys for data of shape {data.shape}. "
            "Export it again with one key a frame, 0 for a projection."
        )
    keys = keys[()].ravel()
    if is_numeric(control := items.get(f"{place}image_key_control")) and control.size == keys.size:
        keys = np.where(control[()].ravel() < 0, -1, keys)  # alignment images
    rotation = _rotation(items, entry, keys)
    found = by_keys(path, data, keys, None if rotation is None else rotation[()].ravel())
    found["radians"] = unit_of(rotation).startswith("rad")
    found |= _lengths(items, entry, place)
    found["doubts"] = tuple(_geometry_warnings(items, place, keys == 0, found))
    if any(flips := _flips(items, place)) and data.ndim == 3:
        found |= {name: found[name].flipped(False, *flips) for name in _KINDS if found.get(name) is not None}
        ways = " and ".join(way for way, flip in zip(("top to bottom", "left to right"), flips, strict=True) if flip)
        found["notes"] = [*found.get("notes", []), f"Flipped the frames {ways}, as the detector's transformations say."]
    return found


def _entry(place: str) -> str:
    return place.partition("/")[0] + "/" if "/" in place else ""


def _rotation(items: dict[str, Any], entry: str, keys: np.ndarray) -> h5py.Dataset | None:
    """The standard's `rotation_angle`; or else the one angle that has a value for each frame, and moves."""
    own = {name: item for name, item in items.items() if name.startswith(entry) and is_numeric(item)}
    if standard := sorted(
        (name for name in own if name.endswith("/rotation_angle")), key=lambda at: "sample" not in at
    ):
        return own[standard[0]]
    moving = {
        name: item
        for name, item in own.items()
        if _ANGLE.search(name) and item.size in (keys.size, np.sum(keys == 0)) and np.ptp(item[()]) > 0
    }
    names = sorted(moving, key=lambda name: (bool(re.search("set|min|max|demand", name)), len(name)))
    for name in names[1:]:
        first, other = (moving[each][()].ravel() for each in (names[0], name))
        if first.size == other.size and np.ptp(other - first) > 0.02 * np.ptp(first):
            # Two stages moved, and only the user knows which one turned the sample.
            return None
    return moving[names[0]] if names else None


def _lengths(items: dict[str, Any], entry: str, place: str) -> dict[str, Any]:
    source, detector = map(length, _distances(items, place))
    cone = {}
    if source and detector and _diverges(source, detector):
        cone = {"source_origin": source, "source_detector": source + detector}
    for where in (f"{entry}sample/", place):
        if width := length(items.get(f"{where}x_pixel_size")):
            # The sample's pixel has the cone's magnification in it, and that of any optics.
            scale = cone["source_detector"] / cone["source_origin"] if cone and where != place else 1
            height = length(items.get(f"{where}y_pixel_size"))
            return cone | {"pixel_size": scale * width, "pixel_height": height and scale * height, "unit": "mm"}
    if isinstance(stated := items.get(f"{place}x_pixel_size"), h5py.Dataset) and stated.size:
        return {
            "notes": [f"The file's pixel size, {text(stated[()])!r}, is no length with a unit. Lengths are in pixels."]
        }
    return {}


def _distances(items: dict[str, Any], place: str) -> tuple[Any, Any]:
    """The distances of the source and of the detector from the sample."""
    return items.get(f"{_entry(place)}instrument/source/distance"), items.get(f"{place}distance")


def _diverges(source: float, detector: float) -> bool:
    """Whether the beam is a cone. A synchrotron's source is so far away that its beam is parallel."""
    return detector > source / 50 > 0


def _geometry_warnings(items: dict[str, Any], place: str, is_view: np.ndarray, found: dict[str, Any]) -> Iterator[str]:
    """A warning for each part of the geometry that the file states and `found` leaves out."""
    entry = _entry(place)
    distances = _distances(items, place)
    lengths = [length(item) or 0 for item in distances]
    source, detector = lengths if all(lengths) else (abs(number(item) or 0) for item in distances)
    if "source_origin" not in found and _diverges(source, detector):
        yield (
            "The file's distances are those of a cone beam, but they or its pixel size lack a unit. Unless "
            "--source-origin, --source-detector and --pixel-size are given, the beam is taken as parallel."
        )
    at_axis = found.get("pixel_size", 0) * found.get("source_origin", 1) / found.get("source_detector", 1)
    for axis in "xyz":
        item = items.get(f"{entry}sample/{axis}_translation")
        if is_numeric(item) and item.size == is_view.size and is_view.any() and at_axis:
            travel = np.ptp(item[()].ravel()[is_view]) * (millimetres(unit_of(item)) or 0) / at_axis
            if travel > 1:
                yield (
                    f"The sample's {axis}_translation moves by {travel:.3g} pixels during the scan, which is not "
                    "applied. Edges will blur: align the views first, or give a helix its --feed."
                )
    for name, item in _turns(items, place).items():
        if 0.01 < (degrees := _degrees(item)) % 180 < 179.99 and not np.isclose(degrees, 180, atol=1):
            yield (
                f"The detector's transformation {name.rpartition('/')[2]} turns it by {degrees:g} degrees, which is "
                "not applied. Check with gmp inspect that the axis is upright, or give --axes or --tilt."
            )


def _turns(items: dict[str, Any], place: str) -> dict[str, h5py.Dataset]:
    return {
        name: item
        for name, item in items.items()
        if name.startswith(f"{place}transformations/") and is_numeric(item)
        if text(item.attrs.get("transformation_type")) == "rotation" and np.size(item.attrs.get("vector")) == 3
    }


def _degrees(turn: h5py.Dataset) -> float:
    return (number(turn) or 0) * (180 / np.pi if unit_of(turn).startswith("rad") else 1) % 360


def _flips(items: dict[str, Any], place: str) -> tuple[bool, bool]:
    """Whether the rows and the columns are reversed, by the half turns among the detector's transformations."""
    flips = np.array([bool(number(items.get(f"{place}{axis}_flipped"))) for axis in "yx"])
    turns = _turns(items, place).values()
    flips &= not turns
    for item in turns:
        if np.isclose(_degrees(item), 180, atol=1):
            x, y, z = np.abs(item.attrs["vector"]) > 0.9
            flips ^= np.array([x or z, y or z])
    return bool(flips[0]), bool(flips[1])
