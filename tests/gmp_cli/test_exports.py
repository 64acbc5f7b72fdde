"""NIfTI, VTK, OME-Zarr, SVG and DXF, each read back without the code that wrote it."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import zarr

from gmp_model import InputError, lazy
from inference import load
from tests.drawn_results import ball, drawn_result
from tests.gmp_cli.test_frame import PLACES, RADII, SPACING, beads, centres_in

EXPORTS = ["--nifti", "n", "--vtk", "v.vti", "--zarr", "z.zarr", "--outlines", "o.dxf"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    beads(class_names=["air", "resin"]).save(path := tmp_path_factory.mktemp("beads") / "r.nc")
    return load(path, lazy=True), path


@pytest.fixture
def result(saved, monkeypatch):
    """Left on disk, and read in several slabs."""
    monkeypatch.setattr(lazy, "SLAB_SIZE", 5000)
    return saved[0]


def disc(unit):
    return drawn_result(ball((9, 12), (4, 4), 3), attrs={"spacing": [0.25] * 2, "unit": unit})


def test_itk_finds_the_beads_in_nifti(result, tmp_path):
    itk = pytest.importorskip("SimpleITK")
    images = {path.name.split(".")[0]: itk.ReadImage(path) for path in result.export_nifti(tmp_path)}
    np.testing.assert_allclose(centres_in(itk, images["labels"]), PLACES, atol=1e-6)
    for name in ("mean", "std", "labels"):
        np.testing.assert_array_equal(itk.GetArrayFromImage(images[name]), np.asarray(getattr(result, name)))


@pytest.mark.parametrize(("unit", "millimetres"), [("µm", 1e-3), ("m", 1e3), ("cm", 10), ("pixel", 1)])
def test_a_slice_in_nifti_has_its_size_in_any_unit(tmp_path, unit, millimetres):
    image = pytest.importorskip("SimpleITK").ReadImage(disc(unit).export_nifti(tmp_path)[0])
    assert image.TransformIndexToPhysicalPoint((4, 6, 0)) == pytest.approx(millimetres * np.array([-0.375, 0.5, 0]))


def test_vtk_image_data_has_every_array_in_its_place(result, tmp_path):
    head, _, appended = result.export_vtk(tmp_path / "r.vti").read_bytes().partition(b'encoding="raw">_')
    image = ElementTree.fromstring(head + b"/></VTKFile>").find("ImageData")
    extent, origin, spacing = (np.array(image.get(key).split(), float) for key in ("WholeExtent", "Origin", "Spacing"))
    arrays = {}
    for each in image.iter("DataArray"):
        start = int(each.get("offset")) + 8
        content = appended[start : start + int.from_bytes(appended[start - 8 : start], "little")]
        arrays[each.get("Name")] = np.frombuffer(content, each.get("type").lower()).reshape(result.shape)
    assert list(extent) == [0, 29, 0, 25, 0, 20] and list(arrays) == ["mean", "std", "labels", "share_0", "share_1"]
    for name in ("mean", "std", "labels"):
        np.testing.assert_array_equal(arrays[name], np.asarray(getattr(result, name)))
    assert all(arrays["share_0"][*((place - origin) / spacing).round().astype(int)[::-1]] == 1 for place in PLACES)
    np.testing.assert_array_equal(origin + spacing * extent[1::2] / 2, 0)


@pytest.mark.parametrize("ndim", [2, 3])
def test_zarr_reads_the_image_and_its_labels(result, tmp_path, ndim):
    result = result if ndim == 3 else disc("µm")
    group = zarr.open_group(result.export_zarr(tmp_path / "r.zarr"), mode="r")
    labels = group["labels"][group["labels"].attrs["labels"][0]]
    np.testing.assert_array_equal(group["0"], [np.asarray(result.mean), np.asarray(result.std)])
    np.testing.assert_array_equal(labels["0"], np.asarray(result.labels))
    for each, lead in ((group, 1), (labels, 0)):
        (described,) = each.attrs["multiscales"]
        scale, shift = (step[step["type"]][lead:] for step in described["datasets"][0]["coordinateTransformations"])
        assert (scale, shift) == ((SPACING, [-5, -3.125, -3.625]) if ndim == 3 else ([0.25] * 2, [-1, -1.375]))
        unit = "millimeter" if ndim == 3 else "micrometer"
        assert described["axes"][lead:] == [{"name": name, "type": "space", "unit": unit} for name in "zyx"[-ndim:]]
    assert labels.attrs["image-label"]["properties"][1]["class"] == ("resin" if ndim == 3 else "class 1")


def check_beads(loops):
    """Slice 5 has the edge of the grid, and the three largest beads."""
    edge, *holes = sorted(loops, key=lambda loop: -np.ptp(loop[:, 0]))
    np.testing.assert_allclose([edge.min(axis=0), edge.max(axis=0)], [[-3.75, -3.25], [3.75, 3.25]])
    for hole, place, radius in zip(holes, PLACES[:3], RADII[:3], strict=True):
        np.testing.assert_allclose(np.linalg.norm(hole - place[:2], axis=1), 0.25 * radius, atol=0.025)


def test_svg_outlines_are_in_the_frame_and_print_at_true_size(result, tmp_path):
    drawing = ElementTree.parse(result.export_outlines(tmp_path / "o.svg", z=5)).getroot()
    assert [drawing.get(key) for key in ("width", "height", "viewBox")] == ["7.5mm", "6.5mm", "-3.75 -3.25 7.5 6.5"]
    assert [each.text for each in drawing.iterfind(".//{*}title")] == ["resin"]
    points = (re.split("[ ,]", each.get("points")) for each in drawing.iterfind(".//{*}polygon"))
    check_beads([np.array(each, float).reshape(-1, 2) for each in points])
    assert ElementTree.parse(disc("µm").export_outlines(tmp_path / "o.svg")).getroot().get("width") == "0.003mm"


def test_dxf_outlines_are_closed_and_in_the_frame(result, tmp_path):
    """A DXF file is pairs of lines: a code, and its value."""
    lines = [line.strip() for line in result.export_outlines(tmp_path / "o.dxf", z=5).read_text().splitlines()]
    assert lines[lines.index("$INSUNITS") + 2] == "4"
    entities = []
    for code, value in zip(lines[::2], lines[1::2], strict=True):
        entities += [{}] * (code == "0")
        entities[-1].setdefault(int(code), []).append(value)
    polylines = [each for each in entities if each[0] == ["LWPOLYLINE"]]
    assert all((each[8], each[38], each[70]) == (["resin"], ["-2.5"], ["1"]) for each in polylines)
    check_beads([np.array([each[10], each[20]], float).T for each in polylines])


@pytest.mark.usefixtures("known_detection_limit")
def test_the_command_replaces_its_own_exports_and_no_others(gmp, monkeypatch):
    monkeypatch.setattr("gmp_cli.report_files.render_report", lambda *_: "")
    monkeypatch.setattr("gmp_cli.report_files.load", lambda *_: disc("mm"))
    for _ in range(2):
        gmp("report", "r.nc", *EXPORTS)
    Path("z.zarr/notes.txt").write_text("mine")
    assert "Not even --force" in gmp("report", "r.nc", *EXPORTS, "--force", fails=True)
    Path("z.zarr/notes.txt").unlink()
    for name in ("n/std.nii.gz", "v.vti", "o.dxf"):
        Path(name).write_text("mine")
        assert f"{name} is there already" in gmp("report", "r.nc", *EXPORTS, fails=True)
        Path(name).unlink()


def test_a_wrong_export_is_refused_before_anything_is_written(gmp, result, monkeypatch):
    monkeypatch.setattr("gmp_cli.report_files.load", lambda *_: result)
    for flags, message in {
        "--nifti a.nii.gz": "Give a folder",
        "--vtk a.vtk": "ends in .vti",
        "--zarr a": "ends in .zarr",
        "--zarr a.zarr --tiff a.zarr": "folder of its own",
        "--outlines a.pdf": ".svg or .dxf",
        "--outlines a.svg --slice 21": "from 0 to 20",
        "--outlines a.svg --slice -1": "at least 0",
        "--slice 2": "Give --outlines too",
    }.items():
        assert message in gmp("report", "r.nc", *flags.split(), fails=True)
    assert not list(Path().glob("[!.]*"))


def test_a_signal_has_no_images(tmp_path):
    with pytest.raises(InputError, match="Only a slice or a volume"):
        drawn_result(ball((9,), (4,), 2)).export_vtk(tmp_path / "a.vti")
