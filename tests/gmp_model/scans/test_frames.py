"""Frames that are not what they are filed as, a saturated detector, and an axis that lies on its side."""

import re

import h5py
import numpy as np
import pytest

from gmp_model import InputError
from gmp_model.scans import Scan, ScanOptions, line_integrals, prepare, read_scan
from gmp_model.scans.line_integrals import read_line_integrals
from tests.discs import THREE_MATERIALS, scaled, sinogram

ANGLES, DARK = np.arange(60) * 3.0, 400
COLUMNS = np.arange(64)
DISCS = scaled(THREE_MATERIALS, 1.3)
CLEAN = sinogram(DISCS, ANGLES, 64, center=33.2)[:, None] * np.array([[1], [0.9], [0.8]])
TRUNCATED = sinogram(scaled(THREE_MATERIALS, 2.6), ANGLES, 64)[:, None] * np.ones((3, 1))
# Brightest in the middle, and with a gain for each pixel.
BEAM = 2e4 * np.exp(-(((COLUMNS - 30) / 60) ** 2)) * np.random.default_rng(0).normal(1, 0.02, (3, 64))


def frames(transmissions, beam=BEAM):
    """Each frame's transmission is a number or an image."""
    rng = np.random.default_rng(len(transmissions))
    light = np.array([beam * each for each in transmissions])
    return np.round(rng.poisson(light) + rng.normal(DARK, 3, light.shape)).astype(np.uint16)


def scan_of(integrals=CLEAN, flats=(1,) * 6, darks=(0,) * 5, angles=ANGLES, beam=BEAM):
    flats, darks = (None if each is None else frames(each, beam) for each in (flats, darks))
    return Scan(frames(np.exp(-integrals), beam), angles, counts=True, flats=flats, darks=darks)


def read(scan, folder=None, **options):
    values, _, notes, warnings = read_line_integrals(scan, ScanOptions(**options), folder)
    return values[:], " ".join(notes), " ".join(warnings)


def assert_near(values, integrals):
    assert np.sqrt(np.nanmean((values - integrals) ** 2)) < 0.015 and abs(np.nanmean(values - integrals)) < 0.004


SAMPLE, TURNED = np.exp(-CLEAN[0]), np.exp(-CLEAN[22])
HALF_OUT = np.roll(SAMPLE, 35, axis=1) ** (COLUMNS > 40)


@pytest.mark.parametrize(
    ("integrals", "given", "note"),
    [
        (CLEAN, {"darks": (1, 1, 0, 0, 0)}, "2 of the 5 darks.*0 to 1 .lit"),
        (CLEAN, {"darks": (SAMPLE, 1, 0.04, 0, SAMPLE)}, "4 of the 5 darks.*0 to 2, 4 .lit"),
        (CLEAN, {"flats": (1, 0, 1, 0, 0)}, "3 of the 5 flats.*1, 3 to 4 .without beam"),
        (CLEAN, {"flats": (SAMPLE, SAMPLE, TURNED, 1, 1, TURNED)}, "4 of the 6 flats.*0 to 2, 5 .shadowed"),
        (CLEAN, {"flats": (HALF_OUT, 1, 1, 1)}, "1 of the 4 flats.*shadowed"),
        (CLEAN, {"flats": (1, 1, 0.4, 1)}, "1 of the 4 flats.*dimmer"),
        (CLEAN / 8, {"flats": (SAMPLE**0.125, 1, 1, 1)}, "1 of the 4 flats.*shadowed"),
        (TRUNCATED, {"flats": (1, 1, *np.exp(-TRUNCATED[:3]))}, "3 of the 5 flats"),
        (CLEAN, {"flats": (0, 0, 0), "darks": (1, 1, 1)}, "taken as the other"),
        (CLEAN, {"flats": (0, SAMPLE, 1, 1), "darks": (1, 0)}, "1 of the 2 darks.*2 of the 4 flats"),
    ],
)
def test_false_flats_and_darks_are_left_out(integrals, given, note):
    values, notes, warnings = read(scan_of(integrals, **given))
    assert_near(values, integrals)
    assert re.search(note, notes) and not warnings


def test_frames_that_the_camera_dropped_or_saturated_are_left_out():
    scan = scan_of()
    scan.darks[1], scan.flats[2], scan.flats[3] = 0, 0, 65535
    values, notes, warnings = read(scan)
    assert_near(values, CLEAN)
    assert re.search("1 .blank.*2 .without beam.*3 .saturated", notes) and not warnings


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({"flats": (TURNED,) * 3}, "flats"),
        ({"flats": (0, 0)}, "flats"),
        ({"darks": (1, 1)}, "darks"),
        ({"darks": (SAMPLE,)}, "darks"),
    ],
)
def test_where_none_is_true_they_count_as_absent(given, name):
    values, _, warnings = read(scan_of(beam=np.full((3, 64), 2e4), **given))
    assert np.abs(values - CLEAN).mean() < 0.03 and f"--{name}" in warnings


STRIPES = 1 + 0.06 * np.sin(COLUMNS / 2.5)
PLATE = sinogram([(x, 0, 3, 0.15) for x in range(-60, 61, 3)], ANGLES, 64)[:, None] * np.ones((3, 1))
SWINGING_OUT = sinogram([(39, 0, 5, 0.1)], ANGLES, 64)[:, None] * np.ones((3, 1))
ROUND = sinogram([(0, 0, 20, 0.03)], ANGLES, 64)[:, None] * np.ones((3, 1))


@pytest.mark.parametrize(
    ("integrals", "given"),
    [
        (CLEAN, {}),
        (CLEAN, {"beam": BEAM / 300}),
        (CLEAN, {"flats": (1.1 * STRIPES,) * 3 + (0.85 / STRIPES,) * 3}),
        (CLEAN, {"flats": (0.3, 0.3)}),
        (5 * CLEAN, {"darks": (0.003, 0, 0)}),
        (0 * CLEAN, {}),
        *((each, given) for each in (TRUNCATED, PLATE, SWINGING_OUT, ROUND) for given in ({}, {"flats": None})),
    ],
)
def test_true_frames_all_stay(integrals, given):
    _, notes, warnings = read(scan_of(integrals, **given).replace(axes_stated=integrals is SWINGING_OUT))
    assert "Left out" not in notes and not warnings


@pytest.mark.parametrize("given", [{}, {"darks": None}, {"flats": None, "darks": None}])
@pytest.mark.parametrize("integrals", [CLEAN, TRUNCATED])
def test_flats_and_darks_among_the_views_are_masked(integrals, given):
    spoilt = integrals.copy()
    spoilt[17], spoilt[30:33] = 0, np.inf
    values, notes, warnings = read(scan_of(spoilt, **given))
    assert np.flatnonzero(np.isnan(values).all(axis=(1, 2))).tolist() == [17, 30, 31, 32]
    assert "30 to 32 (no beam); 17 (no sample)" in notes and not warnings


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_the_axis_is_found_without_the_stray_views(unit):
    spoilt = CLEAN.copy()
    spoilt[17], spoilt[30:33] = 0, 9
    prepared = prepare(Scan(unit * spoilt, ANGLES, counts=False))
    assert prepared.operator.center == pytest.approx(33.2, abs=0.1) and prepared.mask.sum() == 56 * 3 * 64


def test_the_advice_for_flats_at_the_ends_of_a_stack_gives_the_true_angles():
    stack = np.concatenate([0 * CLEAN[:4], CLEAN, 0 * CLEAN[:2]])
    warnings = read(scan_of(stack, flats=None, angles=np.linspace(0, 177, 66)))[2]
    first, last = map(float, re.search(r"--angle-range (\S+) (\S+),", warnings).groups())
    np.testing.assert_allclose(np.linspace(first, last, 66)[4:-2], ANGLES, atol=1e-3)


def test_on_disk_all_bands_leave_out_the_same_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(line_integrals, "_BAND_SIZE", 60 * 64)
    spoilt = CLEAN.copy()
    # The sample is in no flat's first row.
    spoilt[:, 0], spoilt[17] = 0, 0
    scan = scan_of(spoilt, flats=(np.exp(-spoilt[0]), 1, 1, 1), darks=(0, 1, 0))
    values, notes, _ = read(scan, tmp_path)
    assert_near(values, spoilt)
    assert np.isnan(values[17]).all() and notes == read(scan)[1] and notes.count("Left out") == 3


@pytest.mark.parametrize(("level", "gain"), [(14000, 1), (18500, 1), (65535, 4.5), (4095, 0.3)])
def test_a_saturated_detector_draws_a_warning_whose_advice_works(level, gain):
    views, flats = (frames(each, np.full((3, 64), 2e4)) * gain for each in (np.exp(-CLEAN), (1,) * 6))
    views, flats = (np.minimum(each, level).astype(np.uint16) for each in (views, flats))
    scan = Scan(views, ANGLES, flats=flats, darks=frames((0, 0)) * gain)
    assert re.search(f"saturated at {level}.*--i0", read(scan)[2])
    values = read(scan, i0=(2e4 + DARK) * gain)[0]
    assert_near(values, CLEAN)
    assert np.array_equal(np.isnan(values), views == level)


def test_flats_that_alone_saturate_draw_a_warning():
    scan = scan_of(TRUNCATED)
    assert "of the flats" in read(scan.replace(flats=np.minimum(scan.flats, 18000)))[2]


def test_air_that_reads_one_value_need_not_be_saturated():
    noiseless = np.round(2e4 * np.exp(-CLEAN)).astype(np.uint16)
    normalised = np.minimum(frames(np.exp(-CLEAN)) / (BEAM + DARK), 1)
    for views in (noiseless, normalised):
        values, _, warnings = read(Scan(views, ANGLES, flats=np.full((3, 64), views.max())))
        assert np.isfinite(values).all() and not warnings


@pytest.mark.parametrize("slices", [1, 8, 70])
@pytest.mark.parametrize("discs", [DISCS, [(0, 0, 25, 0.02), (9, 4, 5, 0.03)]])
def test_a_horizontal_axis_is_refused(discs, slices):
    upright = sinogram(discs, ANGLES, 64)[:, None] * np.linspace(1, 0.6, slices)[:, None]
    upright += np.random.default_rng(0).normal(0, 0.01, upright.shape)
    read(Scan(upright, ANGLES))
    lying = Scan(np.repeat(upright.transpose(0, 2, 1), 1 + (slices == 1), axis=2), ANGLES)
    with pytest.raises(InputError, match="--axes view,column,row"):
        read(lying)
    read(lying.replace(axes_stated=True))


def test_stripes_that_drift_behind_an_upright_rod_are_no_horizontal_axis():
    drift = 0.04 * np.sin(np.arange(32)[:, None] / 2 + ANGLES[:, None, None] / 30)
    assert np.isfinite(read(Scan(ROUND[:, :1] + drift, ANGLES))[0]).all()


@pytest.mark.parametrize("one_flat", [False, True])
def test_the_advice_for_a_horizontal_axis_turns_the_flats_of_a_square_detector_too(tmp_path, one_flat):
    upright, beam = CLEAN[:, :1] * np.ones((64, 1)), np.tile(BEAM[0], (64, 1))
    views, flats = frames(np.exp(-upright), beam), frames((1, 1, 1), beam)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        for name, images in (("data", views), ("data_white", flats[0] if one_flat else flats)):
            file[f"exchange/{name}"] = np.swapaxes(images - DARK, -1, -2)
        file["exchange/theta"] = ANGLES
    with pytest.raises(InputError, match="--axes view,column,row"):
        read(read_scan(tmp_path / "scan.h5"))
    assert_near(read(read_scan(tmp_path / "scan.h5", axes="view,column,row"))[0], upright)
