import numpy as np
import pytest

from gmp_model import InputError
from gmp_model.operators import ConeBeam, ParallelBeam
from gmp_model.phantoms import ellipses
from gmp_model.scans import Scan, ScanOptions, prepare, read_scan
from gmp_model.scans.stripes import find_stripes
from tests.discs import THREE_MATERIALS, scaled, sinogram

DISCS = scaled(THREE_MATERIALS, 3)
ANGLES = np.arange(90) * 2.0
CLEAN = sinogram(DISCS, ANGLES, 160)
PLAIN = ScanOptions(stripes=False, center=79.5)


def noisy(values, std=0.005):
    return values + std * np.random.default_rng(0).standard_normal(values.shape)


def test_flats_and_darks_give_line_integrals_and_weights():
    beam = np.linspace(8000, 12000, 160)
    integrals = CLEAN - 0.01
    scan = Scan(100 + beam * np.exp(-integrals), ANGLES, flats=beam + 100, darks=np.full((4, 160), 100))
    prepared = prepare(scan, PLAIN)
    np.testing.assert_allclose(prepared.line_integrals, integrals, atol=1e-5)
    per_count = prepared.noise_weights / (beam * np.exp(-integrals))
    np.testing.assert_allclose(per_count, per_count.mean(), rtol=1e-4)


def test_bad_readings_are_masked_and_counted():
    counts = 9000 * np.exp(-CLEAN)
    counts[3, 50:55] = 0, -4, 65535, np.nan, np.inf
    scan = Scan(counts, ANGLES, flats=np.full(160, 9000))
    prepared = prepare(scan, PLAIN)
    assert np.argwhere(~prepared.mask).tolist() == [[3, column] for column in range(50, 55)]
    assert "2 NaN or infinite, 1 saturated, 2 zero" in prepared.notes[0]
    binned = prepare(scan, PLAIN.replace(bin=2))
    assert np.argwhere(~binned.mask).tolist() == [[3, 25], [3, 26]]
    assert binned.line_integrals[3, 27] == pytest.approx(CLEAN[3, 55], abs=1e-5)


def test_i0_follows_the_margins_across_the_detector_and_over_time():
    beam = np.linspace(19000, 21000, 160) * np.linspace(1.03, 0.97, 90)[:, None]
    counts = np.random.default_rng(0).poisson(beam * np.exp(-CLEAN))
    error = prepare(Scan(counts, ANGLES, counts=True), PLAIN).line_integrals - CLEAN
    assert np.abs(error.mean(axis=0)).max() < 0.008
    assert np.abs(error.mean(axis=1)).max() < 0.012


def test_margins_behind_the_object_are_reported():
    counts = 9000 * np.exp(-noisy(CLEAN[:, 45:115]))
    assert "--i0" in prepare(Scan(counts, ANGLES, counts=True)).notes[0]
    given = prepare(Scan(counts, ANGLES), ScanOptions(i0=9000, stripes=False))
    np.testing.assert_allclose(given.line_integrals, CLEAN[:, 45:115], atol=0.03)


@pytest.mark.parametrize(
    ("angles", "columns", "center", "source_origin"),
    [
        (ANGLES, 160, 71.3, None),
        (np.linspace(90, -90, 16), 160, 88.6, None),
        (np.arange(180.0), 70, 31.2, None),
        (np.arange(0, 360, 3.0), 80, 14.7, None),
        (np.arange(0, 360, 12.0), 160, 84.4, 200),
        (np.arange(0, 220, 2.0), 160, 75.1, 200),
    ],
    ids=["half turn", "few views", "truncated", "offset axis", "sparse fan", "short fan"],
)
@pytest.mark.parametrize("binning", [1, 2])
def test_the_axis_is_found(angles, columns, center, source_origin, binning):
    data = noisy(sinogram(DISCS, angles, columns, center, source_origin or np.inf))
    scan = Scan(data, angles, source_origin=source_origin, source_detector=source_origin)
    operator = prepare(scan, ScanOptions(bin=binning)).operator
    assert (operator.center + 0.5) * binning - 0.5 == pytest.approx(center, abs=0.3)
    # A detector that is set to one side sees a wider field.
    field = 2 * max(center + 0.5, columns - center - 0.5) if abs(center / columns - 0.5) > 0.2 else columns
    assert operator.shape == pytest.approx((field / binning,) * 2, abs=1 if field > columns else 0)
    assert operator.voxel_size == binning


def test_a_short_arc_leaves_the_axis_and_says_so():
    prepared = prepare(Scan(CLEAN[:30], ANGLES[:30]))
    assert prepared.operator.center == 79.5
    assert "60 degrees cannot fix" in prepared.notes[-1]
    assert "only 30 degrees" in prepare(Scan(CLEAN[:15], ANGLES[:15])).notes[-1]


def test_a_cone_beams_tilt_and_the_height_of_its_rows(tmp_path):
    geometry = {"source_origin": 150, "source_detector": 300, "pixel_size": 2}
    angles = np.arange(0, 360, 6.0)
    true = ConeBeam((40, 40, 40), angles_deg=angles, num_rows=36, num_columns=48, center=25.2, tilt_deg=2, **geometry)
    np.save(tmp_path / "s.npy", true.forward(ellipses(true.shape).volume))
    found = prepare(read_scan(tmp_path / "s.npy", angles=angles, **geometry)).operator
    assert (found.center, found.tilt_deg) == (pytest.approx(25.2, abs=0.1), pytest.approx(2, abs=0.3))
    assert (found.shape, found.voxel_size) == ((36, 48, 48), 1)
    slab = prepare(read_scan(tmp_path / "s.npy", angles=angles, rows="24:28", **geometry)).operator
    assert (slab.shape, slab.z_offset, slab.center_row) == ((4, 48, 48), 8, -6.5)


def test_stripes_go_and_a_centred_tube_stays():
    tube = noisy(sinogram([(0, 0, 50, 0.04), (0, 0, 45, -0.035)], ANGLES, 160))[:, None]
    assert np.abs(find_stripes(tube)).max() < 0.002
    spikes = np.zeros(160)
    spikes[[10, 60, 61, 95]] = 0.1, -0.08, -0.08, 0.2
    assert np.abs(find_stripes(tube + spikes) - spikes).max() < 0.005
    ripple = noisy(np.zeros(160), 0.01)
    assert np.std(find_stripes(tube + ripple) - ripple) < 0.7 * ripple.std()


def test_a_wider_grid_only_where_rays_meet_something_outside():
    assert prepare(Scan(noisy(CLEAN), ANGLES)).wider_operator is None
    small = prepare(Scan(noisy(CLEAN), ANGLES), ScanOptions(size=60, voxel_size=1))
    assert small.wider_operator.shape[0] == pytest.approx(2 * 3 * (17 + np.hypot(1, 2)), abs=3)


def test_given_beam_hardening():
    scan = Scan(CLEAN, ANGLES)
    prepared = prepare(scan, PLAIN.replace(beam_hardening="0,1,0.2"))
    np.testing.assert_allclose(prepared.line_integrals, CLEAN + 0.2 * CLEAN**2, atol=1e-5)
    np.testing.assert_allclose(prepared.noise_weights, (1 + 0.4 * CLEAN) ** -2, rtol=1e-4)
    with pytest.raises(InputError, match="does not rise"):
        prepare(scan, PLAIN.replace(beam_hardening=(0, 1, -2)))


@pytest.mark.parametrize(
    ("readings", "counts", "message"),
    [
        (9000 * np.exp(-CLEAN), None, "looks like counts.*--counts"),
        (np.exp(-CLEAN), None, "looks like counts.*--counts"),
        (noisy(CLEAN), True, "looks like line integrals"),
        (CLEAN, True, "looks like line integrals"),
        (CLEAN.T, None, "swapped.*--axes column,view"),
        (9000 * np.exp(-CLEAN.T), True, "swapped.*--axes column,view"),
        (CLEAN[:, :, None] * np.linspace(0.5, 1, 20), None, "swapped.*--axes view,column,row"),
        (0 * CLEAN, None, "Every reading"),
        (np.nan * CLEAN, None, "No reading"),
    ],
)
def test_implausible_readings_are_refused(readings, counts, message):
    with pytest.raises(InputError, match=message):
        prepare(Scan(readings, np.linspace(0, 178, len(readings)), counts=counts))


def test_the_axes_of_measured_scans(measured_data):
    assert prepare(read_scan(measured_data / "tooth/tooth.h5")).operator.center == pytest.approx(296, abs=1)
    scan = read_scan(measured_data / "cone_cylinder/projections_bin5.npz")
    cone = prepare(scan, ScanOptions(center="auto")).operator
    assert (cone.center, abs(cone.tilt_deg)) == (pytest.approx(34.9, abs=0.3), pytest.approx(0.9, abs=0.2))


def test_an_object_that_fills_the_grids_corners_does_not_overrun_it():
    angles, options = np.arange(30) * 6.0, ScanOptions(size=32, voxel_size=1, center=29.5)
    wide = ParallelBeam((40, 40), angles_deg=angles, num_columns=60)
    for side, overruns in ((32, False), (40, True)):
        square = np.pad(np.full((side, side), 0.03), (40 - side) // 2)
        assert (prepare(Scan(np.asarray(wide.forward(square)), angles), options).wider_operator is not None) == overruns
