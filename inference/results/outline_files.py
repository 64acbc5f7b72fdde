"""The outlines of the materials in one slice, as SVG or DXF."""

import re
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from skimage.measure import find_contours

from gmp_model import InputError
from gmp_model.checks import whole_number
from gmp_model.files import SOFTWARE, atomic_write
from gmp_model.scans.units import millimetres
from inference.results.class_names import class_names
from inference.results.figure import choose_slice, class_colours
from inference.results.grid import bounds, positions, voxel_spacing
from inference.results.result import Result
from inference.results.volume_files import check_has_images

# DXF's codes for units, by their length in millimetres.
_DXF_UNITS = {25.4: 1, 1.0: 4, 10.0: 5, 1e3: 6, 1e-7: 11, 1e-6: 12, 1e-3: 13}


class _Layer(NamedTuple):
    name: str
    colour: tuple[int, int, int]
    loops: list[np.ndarray]
    """Each has a row of (x, y) or (x, y, z) for each corner."""


def check_outlines(posterior: Result, path: Path, z: int | None) -> None:
    check_has_images(posterior)
    if path.suffix.lower() not in (".svg", ".dxf"):
        raise InputError(f"Cannot tell the format of {path}. Give outlines a name that ends in .svg or .dxf.")
    if z is not None and len(posterior.shape) < 3:
        raise InputError("This result has only one slice. Leave out the number of the slice.")
    if z is not None and whole_number("The slice", z, 0) >= posterior.shape[0]:
        raise InputError(f"There is no slice {z}. Choose one from 0 to {posterior.shape[0] - 1}.")


def write_outlines(posterior: Result, path: Path, z: int | None = None) -> Path:
    """Where each class but the lightest has a share of one half, in slice `z` or the middle one."""
    check_outlines(posterior, path, z)
    index, names = choose_slice(posterior.shape, z)[0], class_names(posterior)
    shares = np.asarray(posterior.shares[index])
    colours = class_colours(posterior)(np.arange(len(names)), bytes=True)[:, :3].tolist()
    layers = [
        _Layer(name, tuple(colours[k]), _loops(posterior, shares[..., k], index))
        for k, name in enumerate(names)
        if k != posterior.class_means.argmin()
    ]
    with atomic_write(path) as scratch:
        (_write_svg if path.suffix.lower() == ".svg" else _write_dxf)(posterior, layers, scratch)
    return path


def _loops(posterior: Result, share: np.ndarray, index: tuple[int, ...]) -> list[np.ndarray]:
    # Emptiness all round the slice closes each outline on its edges.
    found = [loop[:-1] - 1 for loop in find_contours(np.pad(share, 1), 0.5)]
    return [positions(posterior, np.column_stack([np.tile(index, (len(loop), 1)), loop])) for loop in found]


def _write_svg(posterior: Result, layers: list[_Layer], path: Path) -> None:
    """Its coordinates are the result's, and it prints at the part's true size."""
    spacing, unit = voxel_spacing(posterior)
    height, width = np.multiply(posterior.shape, spacing)[-2:]
    scale, suffix = (length, "mm") if (length := millimetres(unit)) else (1, "")
    drawing = ElementTree.Element(
        "svg",
        xmlns="http://www.w3.org/2000/svg",
        width=f"{scale * width:.9g}{suffix}",
        height=f"{scale * height:.9g}{suffix}",
        viewBox=" ".join(f"{each:.9g}" for each in (*bounds(posterior)[0, :2], width, height)),
    )
    drawing.append(ElementTree.Comment(f" {SOFTWARE} "))
    for layer in layers:
        style = {"fill": "none", "stroke": f"rgb{layer.colour}", "stroke-width": f"{spacing[-1] / 4:.3g}"}
        group = ElementTree.SubElement(drawing, "g", style)
        ElementTree.SubElement(group, "title").text = layer.name
        for loop in layer.loops:
            ElementTree.SubElement(group, "polygon", points=" ".join(f"{x:.7g},{y:.7g}" for x, y, *_ in loop))
    ElementTree.indent(drawing)
    ElementTree.ElementTree(drawing).write(path, "utf-8", xml_declaration=True)


def _write_dxf(posterior: Result, layers: list[_Layer], path: Path) -> None:
    """One layer a class, of closed polylines at the slice's z."""
    from ezdxf.filemanagement import new

    drawing = new(units=_DXF_UNITS.get(millimetres(voxel_spacing(posterior)[1]) or 0, 0))
    drawing.header["$PROJECTNAME"] = SOFTWARE
    for layer in layers:
        name = re.sub(r"[^\w -]", "_", layer.name)
        if name not in drawing.layers:
            drawing.layers.add(name).rgb = layer.colour
        for loop in layer.loops:
            placing = {"layer": name, "elevation": loop[0, 2] if loop.shape[1] == 3 else 0}
            drawing.modelspace().add_lwpolyline(loop[:, :2], close=True, dxfattribs=placing)
    drawing.saveas(path)
