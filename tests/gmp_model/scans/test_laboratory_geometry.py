"""Faulty detectors and unusual mountings, against closed-form sinograms."""

import numpy as np
import pytest

from gmp_model import FanBeam
from gmp_model.scans import Scan, ScanOptions, prepare
from gmp_model.scans.geometry import square_pixel_factors, unbinned_center, voxel_spacing
from gmp_model.scans.line_integrals import read_line_integrals
from tests.discs import THREE_MATERIALS, image, sinogram

HALF_TURN, TURN = np.arange(60) * 3.0, np.arange(90) * 4.0
IDEAL = sinogram(THREE_MATERIALS, HALF_TURN, 64)


def counted(integrals, photons=40_000):
    return np.random.default_rng(0).poisson(photons * np.exp(-integrals))


def error(scan, expected=IDEAL, **options):
    return np.sqrt(np.nanmean((prepare(scan, ScanOptions(stripes=False, **options)).line_integrals - expected) ** 2))


@pytest.mark.parametrize("flat", [20_000, 58_000])
def test_flats_of_another_exposure(flat):
    scan = Scan(counted(IDEAL), HALF_TURN, flats=np.full(64, flat))
    assert error(scan) < 0.01 and error(scan, i0=40_000) < 0.01


def test_an_object_that_covers_the_margins_is_not_taken_for_air():
    wide = sinogram([(1, 0, 36, 0.02)], HALF_TURN, 64)
    assert error(Scan(counted(wide), HALF_TURN, flats=np.full(64, 40_000)), wide) < 0.015


def test_wrapped_counts_stuck_pixels_and_a_slits_shadow():
    assert error(Scan(counted(IDEAL).astype(np.int16), HALF_TURN, flats=np.full(64, 40_000).astype(np.int16))) < 0.01
    counts = counted(IDEAL)
    counts[:, 40:43], counts[:, :2] = 15_000, counts[:, :2] // 10
    scan = Scan(counts, HALF_TURN, counts=True)
    assert np.flatnonzero(~prepare(scan).mask.all(axis=0)).tolist() == [0, 1, 40, 41, 42] and error(scan) < 0.01


def test_wrapped_flats_are_scaled_to_i0_on_disk_too(tmp_path):
    flats = np.linspace(32_000, 34_000, 64)
    scan = Scan(counted(IDEAL).astype(np.int16), HALF_TURN, flats=flats.astype(np.uint16).view(np.int16))
    stored = read_line_integrals(scan, ScanOptions(i0=40_000), tmp_path).values[:][:, 0]
    np.testing.assert_allclose(stored, np.log(40_000 * flats / 33_000 / counted(IDEAL)), atol=0.05)


@pytest.mark.parametrize(("rows", "slope"), [(5, 1.0), (24, 0.06)])
def test_a_leaning_axis_is_put_upright(rows, slope):
    centres = 31.5 + slope * (np.arange(rows) - (rows - 1) / 2)
    views = np.stack([sinogram(THREE_MATERIALS, HALF_TURN, 64, center=center) for center in centres], axis=1)
    scan = Scan(views, HALF_TURN)
    assert error(scan, IDEAL[:, None]) < 0.3 * error(scan, IDEAL[:, None], tilt=0)


def test_an_offset_detector_gets_the_whole_field_and_columns_count_from_the_whole_detector():
    scan = Scan(sinogram(THREE_MATERIALS, TURN, 64), TURN).part(slice(None), slice(None), slice(26, 56))
    for options in (ScanOptions(), ScanOptions(center=31.5)):
        operator = prepare(scan, options).operator
        assert unbinned_center(operator, scan, options) == pytest.approx(31.5, abs=0.1) and operator.shape == (48, 48)


@pytest.mark.parametrize("angles", [TURN, -TURN, np.arange(150) * 4.8])
def test_a_fan_finds_its_direction_over_one_turn_or_two(angles):
    lengths = {"source_origin": 120, "source_detector": 240, "pixel_size": 2}
    data = FanBeam((64, 64), angles_deg=angles, num_columns=64, **lengths).forward(image(THREE_MATERIALS, 64))
    operator = prepare(Scan(np.asarray(data), np.abs(angles), **lengths)).operator
    np.testing.assert_array_equal(operator.angles_deg, angles)
    assert operator.center == pytest.approx(31.5, abs=0.1)


def test_tall_pixels_make_tall_voxels():
    scan = Scan(np.stack([IDEAL] * 5, axis=1), HALF_TURN, pixel_size=1, pixel_height=2)
    assert voxel_spacing(prepare(scan).operator, scan, ScanOptions()) == (2, 1, 1)
    cone = scan.replace(source_origin=100, source_detector=200, center=31.5)
    operator = prepare(cone).operator
    assert voxel_spacing(operator, cone, ScanOptions()) == (1, 0.5, 0.5)
    # The corner's ray is 4 above the plane, where a square pixel's would be 2.
    expected = np.linalg.norm([200, 31.5, 2]) / np.linalg.norm([200, 31.5, 4])
    assert square_pixel_factors(operator, cone)[0, 0] == pytest.approx(expected, abs=1e-6)
