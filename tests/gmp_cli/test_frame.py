"""Other programs find the part in one place in all that we write, and do not find it mirrored."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import trimesh
import xarray

from gmp_model import ConeBeam
from inference import load
from inference.results import in_parts, region
from inference.results.writing import to_tree
from inference.scan_fit import export_tiffs
from tests.drawn_results import ball, drawn_result

SHAPE, SPACING = (21, 26, 30), [0.5, 0.25, 0.25]
# Four beads, largest first, as (slice, row, column). From the first, the others lie along x, y and z.
BEADS, RADII = np.array([(5, 6, 7), (5, 6, 21), (5, 18, 7), (15, 6, 7)]), (3.6, 3.0, 2.4, 1.8)
PLACES = np.array([(-1.875, -1.625, -2.5), (1.625, -1.625, -2.5), (-1.875, 1.375, -2.5), (-1.875, -1.625, 2.5)])


def beads(**attrs):
    shares = sum(ball(SHAPE, centre, radius) for centre, radius in zip(BEADS, RADII, strict=True))
    return drawn_result(1 - shares, attrs={"spacing": SPACING, "unit": "mm"} | attrs)


@pytest.fixture
def itk():
    return pytest.importorskip("SimpleITK")


def centres_in(itk, labels):
    pieces = itk.LabelShapeStatisticsImageFilter()
    pieces.Execute(itk.RelabelComponent(itk.ConnectedComponent(labels == 0)))
    return np.array([pieces.GetCentroid(label) for label in pieces.GetLabels()])


@pytest.mark.usefixtures("known_detection_limit")
def test_the_file_the_table_and_the_meshes_agree(gmp):
    beads().save("r.nc")
    gmp("report", "r.nc", "--features", "t.csv", "--meshes", "m")
    np.testing.assert_allclose(pd.read_csv("t.csv")[["x", "y", "z"]], PLACES, atol=1e-3)
    with xarray.open_dataset("r.nc") as stored:
        assert [stored[name].units for name in ("x", "y", "z", "mean")] == ["mm", "mm", "mm", "1/mm"]
        for place, index in zip(PLACES, BEADS, strict=True):
            assert [stored.indexes[dim].get_loc(at) for dim, at in zip("xyz", place, strict=True)] == list(index[::-1])
    mesh = trimesh.load("m/material_0.stl")
    pieces = sorted(mesh.split(), key=lambda piece: -piece.volume)
    np.testing.assert_allclose([piece.center_mass for piece in pieces], PLACES, atol=1e-3)
    for piece, place in zip(pieces, PLACES, strict=True):
        assert (np.sum(piece.face_normals * (piece.triangles_center - place), axis=1) > 0).all()


def test_itk_reads_the_stacks(itk, tmp_path):
    result = beads()
    export_tiffs(result, tmp_path)
    assert itk.ReadImage(tmp_path / "mean.tif").GetSpacing()[:2] == pytest.approx((0.25, 0.25))
    np.testing.assert_allclose(centres_in(itk, itk.ReadImage(tmp_path / "labels.nhdr")), PLACES, atol=1e-6)
    for name in ("mean.tif", "mean.nhdr", "std.nhdr"):
        image = itk.ReadImage(tmp_path / name)
        np.testing.assert_array_equal(itk.GetArrayFromImage(image), getattr(result, Path(name).stem))


@pytest.mark.usefixtures("known_detection_limit")
def test_a_region_keeps_its_place_in_the_frame_of_the_whole(itk, gmp):
    box = region.parse_region("0:20,1:24,2:26", SHAPE)
    part = region.cropped(beads(), box)
    part.replace(attrs=part.attrs | region.placed(box, SHAPE, "The rest was held.")).save("r.nc")
    gmp("report", "r.nc", "--features", "t.csv", "--meshes", "m", "--tiff", ".", "--nifti", ".", "--outlines", "o.svg")
    assert "The rest was held." in Path("r.html").read_text()
    np.testing.assert_allclose(pd.read_csv("t.csv")[["x", "y", "z"]], PLACES, atol=1e-3)
    pieces = sorted(trimesh.load("m/material_0.stl").split(), key=lambda piece: -piece.volume)
    np.testing.assert_allclose([piece.center_mass for piece in pieces], PLACES, atol=1e-3)
    for name in ("labels.nhdr", "labels.nii.gz"):
        np.testing.assert_allclose(centres_in(itk, itk.ReadImage(name)), PLACES, atol=1e-5)
    with xarray.open_dataset("r.nc") as stored, tifffile.TiffFile("mean.tif") as file:
        assert all(stored["labels"].sel(x=x, y=y, z=z) == 0 for x, y, z in PLACES)
        assert [file.imagej_metadata[f"{axis}origin"] for axis in "xyz"] == [12.5, 11.5, 10]
    assert 'viewBox="-3.25 -3 6 5.75"' in Path("o.svg").read_text()


@pytest.mark.parametrize(
    ("unit", "in_imagej", "in_itk"),
    [
        ("µm", (2.5e-5, "cm"), 2.5e-4),
        ("m", (25, "cm"), 250),
        ("pixel", (0.25, "pixel"), 1),
        ("a\nb", (0.25, "a b"), 1),
    ],
)
def test_a_slice_has_its_size_in_any_unit(itk, tmp_path, unit, in_imagej, in_itk):
    export_tiffs(drawn_result(ball((9, 12), (4, 4), 3), attrs={"spacing": [0.25] * 2, "unit": unit}), tmp_path)
    with tifffile.TiffFile(tmp_path / "mean.tif") as file:
        described, (pixels, length) = file.imagej_metadata, file.pages[0].tags["XResolution"].value
    assert (length / pixels, described["unit"]) == pytest.approx(in_imagej)
    assert (described["xorigin"], described["yorigin"]) == (5.5, 4)
    assert itk.ReadImage(tmp_path / "mean.tif").GetSpacing() == pytest.approx([in_itk] * 2)
    assert itk.ReadImage(tmp_path / "mean.nhdr").GetOrigin() == (-1.375, -1)


def test_a_unit_is_escaped_once_for_imagej(tmp_path):
    export_tiffs(beads(unit="µ-steps"), tmp_path)
    assert b"\nunit=\\u00B5-steps\n" in (tmp_path / "mean.tif").read_bytes()


def test_a_result_written_in_slabs_has_the_same_coordinates(tmp_path):
    whole, scratch = beads(), tmp_path / "scratch.nc"
    whole.save(tmp_path / "whole.nc")

    def slab(result, planes):
        return to_tree(result).map_over_datasets(lambda group: group.isel(z=planes, missing_dims="ignore"))

    # As in a fit, the slabs do not know the unit.
    unitless = whole.replace(attrs={})
    in_parts.reserve(scratch, slab(unitless, slice(0, 8)), whole.model.operator)
    for planes in (slice(0, 8), slice(8, 21)):
        in_parts.write_part(scratch, slab(unitless, planes), planes, planes)
    in_parts.finish(scratch, slab(whole, slice(0, 1)), tmp_path / "parts.nc")
    with xarray.open_dataset(tmp_path / "whole.nc") as expected, xarray.open_dataset(tmp_path / "parts.nc") as found:
        xarray.testing.assert_identical(found, expected)
        assert found["z"].values[[0, -1]].tolist() == [-5, 5]


def test_a_file_without_coordinates_opens_and_gains_them(tmp_path):
    released = load(Path(__file__).parents[1] / "released" / "result-1.nc")
    released.save(tmp_path / "again.nc")
    with xarray.open_dataset(tmp_path / "again.nc") as stored:
        assert (
            stored["x"].values[-1] == 9.5 * released.model.operator.voxel_size and "units" not in stored["mean"].attrs
        )
        assert json.loads(stored.attrs["attrs"]) == released.attrs
    xarray.testing.assert_identical(load(tmp_path / "again.nc").groups["posterior"], released.groups["posterior"])


@pytest.mark.slow
def test_a_part_is_not_mirrored():
    """Beads in a right-handed room, whose shadows are drawn as the source sees them, with row 0 on top."""
    east, north, up = np.eye(3)
    in_room = np.array([(-5, -4, -4), (5, -4, -4), (-5, 5, -4), (-5, -4, 5)], float)
    angles, pixels = np.arange(0, 360, 6), np.arange(32) - 15.5
    views = np.zeros((len(angles), 32, 32))
    for view, turn in zip(views, np.deg2rad(angles), strict=True):
        # The source circles anticlockwise, seen from above.
        ahead = np.cos(turn) * north - np.sin(turn) * east
        right = np.cross(ahead, up)
        rays = 120 * ahead + 2 * pixels[None, :, None] * right - 2 * pixels[:, None, None] * up
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        for centre, radius in zip(in_room, RADII, strict=True):
            misses = np.linalg.norm(np.cross(rays, centre + 60 * ahead), axis=-1)
            view += 2 * np.sqrt(np.maximum(radius**2 - misses**2, 0))
    detector = {"num_rows": 32, "num_columns": 32, "pixel_size": 2, "source_origin": 60, "source_detector": 120}
    volume = ConeBeam((24, 24, 24), angles_deg=angles, **detector).filtered_back_projection(views)
    found = drawn_result(1.0 * (np.asarray(volume) < 0.5)).features()[["x", "y", "z"]].to_numpy()
    assert np.linalg.det(found[1:] - found[0]) == pytest.approx(np.linalg.det(in_room[1:] - in_room[0]), rel=0.03)
