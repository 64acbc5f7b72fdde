"""HDF5 files: NeXus, Data Exchange, or plain named datasets."""

import re
from pathlib import Path
from typing import Any

import h5py

from gmp_model.errors import InputError
from gmp_model.scans.formats import nexus
from gmp_model.scans.formats.hdf5_items import is_numeric, lazy, length, members, number, text, unit_of
from gmp_model.scans.formats.variables import recognise
from gmp_model.scans.stack import check_count

_AXES = {"theta": "view", "y": "row", "x": "column"}
# Only a pixel size at the sample is used, as the camera's own leaves out the magnification of the optics.
_PIXEL_SIZES = ("detector/actual_pixel_size_x", "detection_system/objective/resolution", "objective/resolution")
_FOR_EACH_FRAME = re.compile(r"(image_key\w*|rotation_angle|theta)$")
_ENERGY, _OF_THE_BEAM = (
    re.compile(r"(monochromator/energy|beam/incident_energy)$"),
    re.compile("monochromator/|source/"),
)
_BROAD = re.compile("pink|white|poly|tube|anode", re.IGNORECASE)
_INSTRUMENT = "measurement/instrument/"


def read(path: Path, dataset: str | None) -> dict[str, Any]:
    with h5py.File(path) as file:
        items = members(file)
        for key, item in items.items():
            if is_numeric(item) and item.ndim == 1 and _FOR_EACH_FRAME.search(key):
                check_count(path, item.size, f"values of {key}")
        if "exchange" not in file and (found := nexus.read(path, items, dataset)):
            return _with_energy(found, items)
        if dataset is None and "exchange" in file:
            dataset = "exchange/data"
        name = (dataset or "").strip("/")
        if isinstance(link := items.get(name), h5py.ExternalLink):
            raise InputError(f"{name} of {path} lies in {link.filename}, which is missing. Put that file back.")
        # An instrument has many a `center` and `pixel_size` that are not the scan's.
        variables = {
            key: lazy(path, item) if is_numeric(item) else text(item[()])
            for key, item in items.items()
            if (is_numeric(item) or (isinstance(item, h5py.Dataset) and item.size == 1 and key.endswith("unit")))
            and (key == name or not key.startswith(_INSTRUMENT))
        }
        found = recognise(path, variables, dataset)
        return (
            _with_energy(_data_exchange(path, file, file[name], found), items) if name.startswith("exchange") else found
        )


def _with_energy(found: dict[str, Any], items: dict[str, Any]) -> dict[str, Any]:
    """A tube's voltage is filed in the same places, and a pink or white beam's mean energy too."""
    has_energy = any(_ENERGY.search(key) and (number(item) or 0) > 0 for key, item in items.items())
    settings = [item for key, item in items.items() if _OF_THE_BEAM.search(key) and isinstance(item, h5py.Dataset)]
    is_broad = any(item.size == 1 and not is_numeric(item) and _BROAD.search(text(item[()])) for item in settings)
    if not has_energy or is_broad or found.get("source_origin"):
        return found
    note = "The file gives the beam one energy, so it is taken not to harden. If it does, give --beam-hardening auto."
    return found | {"is_monochromatic": True, "notes": [*found.get("notes", []), note]}


def _data_exchange(path: Path, file: h5py.File, data: h5py.Dataset, found: dict[str, Any]) -> dict[str, Any]:
    found["radians"] = unit_of(data.parent.get("theta")).startswith("rad")
    axes = [_AXES.get(name, name) for name in text(data.attrs.get("axes")).lower().split(":")]
    if sorted(axes) == sorted(_AXES.values()) and data.ndim == 3:
        found["axes"] = ",".join(axes)
    if unit_of(data) == "counts":
        found["counts"] = True
    if is_numeric(keys := data.parent.get("image_key")) and keys.size == len(data):
        found |= nexus.by_keys(path, data, keys[()].ravel(), found.get("angles"))
    if name := next((name for name in _PIXEL_SIZES if length(file.get(_INSTRUMENT + name))), None):
        found |= {"pixel_size": length(file[_INSTRUMENT + name]), "unit": "mm"}
        found["pixel_height"] = length(file.get(f"{_INSTRUMENT}detector/actual_pixel_size_y"))
    found["dark_level"] = number(file.get("process/acquisition/dark_fields/dark_field_value"))
    return found
