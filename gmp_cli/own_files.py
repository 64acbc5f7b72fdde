"""Telling the files that gmp wrote from all others, by what they hold.

Each names its writer where its format has a place for that. Those of the first releases do not, and are known by their
layout.
"""

import csv
import gzip
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from inference import Posterior

_HEAD_BYTES = 2**16
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Width, height and dots an inch of a result's figure, and of the picture of `gmp inspect`.
_UNSIGNED_PICTURES = {(1375, 770, 110), (1500, 500, 100)}
_UNSIGNED_PAGES = (
    b"body { font: 15px/1.5 system-ui, sans-serif; color: #1c1f23; background: #fff; max-width: ",
    b"body { font: 16px/1.5 system-ui, sans-serif; color: #1c1e21; background: white; max-width: 1100px;",
)
_NIFTI_DESCRIPTION = slice(148, 228)
_UNSIGNED_STACKS = {"mean.tif": "float32", "std.tif": "float32", "labels.tif": "uint8"}


class Kind(NamedTuple):
    name: str
    test: Callable[[Path], bool]

    def includes(self, path: Path) -> bool:
        try:
            return self.test(path)
        except Exception:
            # Each library has errors of its own for a file that it cannot read, and no such file is known to be ours.
            return False


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _signature() -> bytes:
    from gmp_model.files import SOFTWARE

    return SOFTWARE.encode()


def _is_result(path: Path) -> bool:
    import h5py

    from inference.results.writing import FORMAT

    with h5py.File(path) as file:
        return file.attrs["format"] in (FORMAT, FORMAT.encode())


def _is_result_of_a_run(path: Path) -> bool:
    """Its name holds the digest of the run's settings, so one that was cut short is ours too."""
    try:
        return _is_result(path)
    except OSError:
        return _head(path).startswith(_HDF5_SIGNATURE)


def _is_picture(path: Path) -> bool:
    from PIL import Image

    if (head := _head(path)).startswith(b"%PDF"):
        return b"/Creator (%s)" % _signature() in path.read_bytes()
    if b"<svg" in head[:1000]:
        return b"<dc:title>%s</dc:title>" % _signature() in head
    with Image.open(path) as image:
        software = image.info.get("Software", "")
        if _signature() in (software.encode(), image.info.get("comment")):
            return True
        dpi = round(image.info["dpi"][0])
        is_beside_its_numbers = dpi == 110 and (
            (path.name == "comparison.png" and COMPARISON.includes(path.with_suffix(".csv")))
            or (path.name == "ranks.png" and FIGURES.includes(path.with_suffix(".json")))
        )
        return software.startswith("Matplotlib") and ((*image.size, dpi) in _UNSIGNED_PICTURES or is_beside_its_numbers)


def _is_page(path: Path) -> bool:
    head, signed = _head(path), b'<meta name="generator" content="%s">' % _signature()
    return head.lstrip().startswith(b"<!doctype html>") and any(mark in head for mark in (signed, *_UNSIGNED_PAGES))


def _columns(path: Path) -> list[str]:
    return next(csv.reader(_head(path).decode(errors="replace").splitlines()))


def _is_features(path: Path) -> bool:
    """A column after the last of ours is someone's own work."""
    columns = _columns(path)
    return columns[:4] == ["feature", "material", "probability", "volume"] and columns[-1] == "unit"


def _is_comparison(path: Path) -> bool:
    columns = _columns(path)
    return columns[0] == "run" and {"class_means", "label_doubt"} <= set(columns) and columns[-1] == "rank"


def _is_figures(path: Path) -> bool:
    return set(json.loads(path.read_bytes())) in ({"study", "question", "fits"}, {"figures", "ranks"})


def _is_stack(path: Path) -> bool:
    import tifffile

    with tifffile.TiffFile(path) as file:
        if file.pages.first.software.encode() == _signature():
            return True
    shapes = set()
    for name, dtype in _UNSIGNED_STACKS.items():
        with tifffile.TiffFile(path.with_name(name)) as file:
            series, described = file.series[0], file.imagej_metadata or {}
            if file.pages.first.software != "tifffile.py" or series.dtype != dtype or "unit" not in described:
                return False
            shapes.add(series.shape)
    return len(shapes) == 1


def _is_mesh(posterior: "Posterior", path: Path) -> bool:
    """One with a blank header is ours if each triangle lies on the edges of one cell of the result's grid."""
    import numpy as np

    from inference.results.grid import middle, voxel_spacing

    if any((head := _head(path))[:80]):
        return head.startswith(_signature())
    # After the header and a count, each triangle is a normal, three corners and two spare bytes.
    layout = np.dtype([("vectors", "<f4", (4, 3)), ("spare", "<u2")])
    corners = np.frombuffer(head, layout, (len(head) - 84) // layout.itemsize, 84)["vectors"][:, 1:, ::-1]
    indices = corners / voxel_spacing(posterior)[0] + middle(posterior)
    on_edges = np.sum(np.abs(indices - indices.round()) < 1e-3, axis=-1) >= 2
    # Marching cubes puts a vertex inside a cell only where the surface is ambiguous.
    return len(corners) > 0 and on_edges.mean() > 0.9 and np.ptp(indices, axis=1).max() < 1.001


def _is_signed(path: Path) -> bool:
    """By a comment at the top, as in SVG and VTK."""
    return b"<!-- %s -->" % _signature() in _head(path)[:1000]


def _is_outlines(path: Path) -> bool:
    """A drawing that a CAD program has saved since is someone's own work."""
    text = b" ".join(_head(path).split())
    return _is_signed(path) or (b"$PROJECTNAME 1 " + _signature() in text and b"$LASTSAVEDBY 1 ezdxf" in text)


def _is_nifti(path: Path) -> bool:
    with gzip.open(path) as file:
        return file.read(_NIFTI_DESCRIPTION.stop)[_NIFTI_DESCRIPTION].rstrip(b"\0") == _signature()


def _is_printed_page(path: Path) -> bool:
    """A signature or a note that was added since follows our mark, and is someone's own work."""
    return _head(path).startswith(b"%PDF") and path.read_bytes().endswith(printed_mark())


def printed_mark() -> bytes:
    """The comment that ends a PDF that gmp printed."""
    return b"\n%% %s\n" % _signature()


def _is_demo_scan(path: Path) -> bool:
    from validation.demo_scan import is_demo_scan

    return is_demo_scan(path)


def meshes_of(posterior: "Posterior") -> Kind:
    return Kind("mesh", partial(_is_mesh, posterior))


RESULT = Kind("result", _is_result)
RESULT_OF_A_RUN = Kind("result", _is_result_of_a_run)
PICTURE = Kind("picture", _is_picture)
PAGE = Kind("page", _is_page)
FEATURES = Kind("table of features", _is_features)
COMPARISON = Kind("table of runs", _is_comparison)
FIGURES = Kind("file of a study's figures", _is_figures)
STACK = Kind("TIFF stack", _is_stack)
STACK_HEADER = Kind("header of a stack", lambda path: _head(path).startswith(b"NRRD0004\n# " + _signature()))
VERDICT = Kind("file of decisions", lambda path: json.loads(path.read_bytes())["software"].encode() == _signature())
PRINTED_PAGE = Kind("PDF", _is_printed_page)
NIFTI = Kind("NIfTI image", _is_nifti)
VTK = Kind("VTK image", _is_signed)
OUTLINES = Kind("drawing of outlines", _is_outlines)
DEMO_SCAN = Kind("demo scan", _is_demo_scan)
