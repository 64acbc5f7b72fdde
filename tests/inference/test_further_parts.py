"""Fringes, scatter, moving views, metal and gradients of density, on scans whose line integrals are closed forms."""

import h5py
import numpy as np
import pytest
from scipy.ndimage import convolve1d, gaussian_filter1d
from scipy.stats import poisson

from gmp_model import GaussMarkovPotts, InputError, ParallelBeam, Physics, few_counts
from gmp_model.instrument import readings, spread
from gmp_model.scans import Scan, ScanOptions, read_scan
from gmp_model.scans.fringes import fringe_strength
from inference import load
from inference.diagnostics.verdict import without_contradictions
from inference.scan_fit import Solver, fit_scan
from inference.scan_fit.further_parts import shows_scatter
from inference.scan_fit.metal import with_deep_readings
from inference.scan_fit.motion import _without_translation
from inference.scan_fit.plan import usual_physics
from tests import discs

pytestmark = pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
ANGLES, SIZE, RAYS, PHOTONS = np.arange(60) * 3.0, 64, 8, 20_000
# As (x, y, radius, what it adds).
PART = [(1, -2, 21, 0.02), (-8, 4, 5, -0.02), (9, -6, 4.5, 0.03)]
MODEL = GaussMarkovPotts(ParallelBeam((SIZE, SIZE), angles_deg=ANGLES, num_columns=SIZE), 3, physics=Physics())


def light(parts=PART, shifts=0.0, blur=0.6, fringes=0.0):
    """By several rays a pixel. `shifts` move each view towards later columns."""
    turns = np.deg2rad(ANGLES)[:, None]
    places = (np.arange(SIZE * RAYS) + 0.5) / RAYS - SIZE / 2 - np.reshape(shifts, (-1, 1))
    depth = sum(
        2 * by * np.sqrt(np.maximum(radius**2 - (places - x * np.cos(turns) - y * np.sin(turns)) ** 2, 0))
        for x, y, radius, by in parts
    )
    sharp, bent = (gaussian_filter1d(np.exp(-depth), blur * RAYS, order=order, mode="nearest") for order in (0, 2))
    bent -= sharp * gaussian_filter1d(np.ones(99), blur * RAYS, order=2)[0]
    return (sharp - fringes * RAYS**2 * bent).reshape(len(ANGLES), SIZE, RAYS).mean(axis=-1)


def scattered(direct, share):
    """With exponential tails, which the model's Gaussians are not."""
    kernel = np.exp(-np.abs(np.arange(-40, 41)) / 6)
    return (1 - share) * direct + share * convolve1d(direct, kernel / kernel.sum(), mode="nearest")


def scan_of(expected):
    counts = np.random.default_rng(0).poisson(PHOTONS * expected)
    return Scan(counts, ANGLES, counts=True, flats=np.full(SIZE, PHOTONS))


def integrals(expected):
    return -np.log(np.asarray(scan_of(expected).readings)[:, 0] / PHOTONS)


def fitted(expected, num_classes=3, draws=24, **physics):
    return fit_scan(scan_of(expected), num_classes, solver=Solver(draws=draws), physics=Physics(**physics))


def test_fringes_and_scatter_are_the_filters_that_they_are_said_to_be():
    depth = np.random.default_rng(0).random((3, 48))
    direct = np.exp(-gaussian_filter1d(depth, 2))
    found = np.exp(-readings([-np.log(direct)], {"blur_variance": 0.0, "fringes": 0.7}, np.ones(1)))
    np.testing.assert_allclose(found[:, 1:-1], direct[:, 1:-1] - 0.7 * np.diff(direct, 2), atol=1e-5)
    found = np.exp(-readings([-np.log(direct)], {"blur_variance": 0.0, "scatter": np.array([0.1, 0.2])}, np.ones(1)))
    near, far = (gaussian_filter1d(direct, std, mode="nearest") for std in (2, 8))
    np.testing.assert_allclose(found, 0.7 * direct + 0.1 * near + 0.2 * far, atol=3e-4)


@pytest.mark.parametrize("level", [0.5, 3.0])
def test_a_pixel_on_the_rim_of_a_pin_gets_the_light_that_passes_it(level):
    """Given each pixel's mean chord. Without this averaging, the light is off by 0.02 and 0.4 of the beam."""
    places = (np.arange(40 * 30) + 0.5) / 30 - 20 - np.linspace(0, 1, 20)[:, None]
    chords = 2 * level * np.sqrt(np.maximum(36 - places**2, 0))
    true, depths = (each.reshape(20, 40, 30).mean(axis=-1) for each in (gaussian_filter1d(np.exp(-chords), 18), chords))
    response = {"blur_variance": 0.36, "aperture": 1 / 8, "light_floor": 1e-4}
    assert np.sqrt(np.mean((np.exp(-readings([depths], response, np.ones(1))) - true) ** 2)) < 0.012


def test_the_readings_show_which_further_parts_a_scan_has():
    volume = discs.image(PART, SIZE)
    labels, plain = np.digitize(volume, [0.01, 0.035]), integrals(light())
    assert fringe_strength(integrals(light(fringes=1))) > 0.3 and not fringe_strength(plain)
    assert shows_scatter(MODEL, integrals(scattered(light(), 0.1)), volume, labels)
    assert not shows_scatter(MODEL, plain, volume, labels)
    (warning,) = [each for each in fit_scan(scan_of(light(fringes=1)), 3).warnings if "fringes" in each]
    assert "physics=Physics()" in warning and "--quick" not in warning


def test_a_further_part_needs_the_part_that_it_extends():
    with pytest.raises(InputError, match="fringes in Physics extends blur"):
        Physics.only("fringes")
    with pytest.raises(InputError, match="act on light"):
        Physics(scatter=True, transmission=False)


def test_a_drift_is_not_taken_for_a_displaced_object():
    angles = np.arange(120) * 3.0
    drift = np.linspace(-2, 2, 120) + 0.03 * np.random.default_rng(0).standard_normal(120)
    np.testing.assert_allclose(
        _without_translation(drift + 1.5 * np.sin(np.deg2rad(angles + 20)), angles), drift, atol=0.03
    )


def test_a_count_of_zero_is_a_reading():
    counts = np.asarray(scan_of(light([*PART[:2], (9, -6, 4.5, 3)])).readings)[:, 0].astype(float)
    data = -np.log(np.where(counts > 0, counts, np.nan) / PHOTONS)
    model, floored = with_deep_readings(MODEL.replace(noise_weights=np.maximum(counts, 1) / PHOTONS), data)
    assert (counts == 0).sum() > 100 and model.physics.light_floor * PHOTONS == pytest.approx(2, rel=0.25)
    np.testing.assert_allclose(np.exp(-floored), counts / PHOTONS + model.physics.light_floor, rtol=1e-4)
    shallow = MODEL.replace(noise_weights=light())
    assert with_deep_readings(shallow, integrals(light()))[0] is shallow


def test_the_likelihood_of_few_counts_is_poissons():
    """But for the tenth of a stray count that both sides are allowed."""
    counts, due = np.array([0, 1, 2, 5, 40, 1000])[:, None], np.array([0.05, 0.5, 2, 6, 39, 1050])
    offset, floor = 0.03, few_counts.FLOOR_COUNTS / PHOTONS
    data, predicted = (-np.log(each / PHOTONS + floor) for each in (counts, due * np.exp(offset)))
    weights = PHOTONS * few_counts.relative_precisions(counts / PHOTONS, floor)
    costs = weights * np.square(few_counts.residuals(data, predicted, offset, floor)) / 2
    seen, mean = counts + 0.1, due + 0.1
    np.testing.assert_allclose(costs, seen * np.log(seen / mean) - seen + mean, rtol=2e-3, atol=1e-4)
    of_poisson = poisson.logpmf(counts, due)[:4, 2:]
    np.testing.assert_allclose(np.diff(costs[:4, 2:]), -np.diff(of_poisson), rtol=0.05, atol=0.2)


@pytest.mark.parametrize("variance", [0.3, -0.02])
def test_no_light_rings_into_the_shadow_of_metal(variance):
    response, places = {"blur_variance": variance, "light_floor": 1e-9}, np.arange(41) - 20
    found = readings([np.where(np.abs(places) < 5, 9.0, 0)[None]], response, np.ones(1))
    assert found[0, 20] == pytest.approx(9, abs=1e-3)
    point = np.asarray(spread(1.0 * (places == 0)[None], response))[0]
    assert (point.sum(), point @ places**2) == pytest.approx((1, variance), rel=1e-3)


def test_deep_line_integrals_are_not_taken_for_few_counts(monkeypatch):
    """A correction of their hardening gives them weights, as counts have."""
    depths = -6 * np.log(light()) + np.random.default_rng(0).normal(0, 0.02, (len(ANGLES), SIZE))
    seen, options = [], ScanOptions(beam_hardening=(0, 1, 0.01))

    def stop(solver, model, *_):
        seen.append(model)
        raise KeyboardInterrupt

    monkeypatch.setattr(Solver, "run", stop)
    with pytest.raises(KeyboardInterrupt):
        fit_scan(Scan(depths, ANGLES, counts=False), 3, options, physics=Physics())
    assert np.ndim(seen[0].noise_weights) and seen[0].physics.transmission and seen[0].physics.light_floor is None


@pytest.mark.parametrize(("mode", "is_monochromatic"), [("Mono", True), ("Pink", False)])
def test_a_synchrotrons_energy_rules_out_hardening(mode, is_monochromatic, tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = integrals(light())[:, None], ANGLES
        file["measurement/instrument/monochromator/energy"] = 25.5
        file["measurement/instrument/monochromator/energy_mode"] = mode
    scan = read_scan(tmp_path / "scan.h5")
    assert usual_physics(scan, ScanOptions()).hardening != is_monochromatic
    assert usual_physics(scan, ScanOptions(beam_hardening="auto")).hardening


def test_the_advice_of_fewer_classes_overrules_that_of_more():
    more, fewer, other = "Try more --classes.", "Try fewer --classes.", "Check the flats."
    assert without_contradictions([more, other, fewer, other]) == [other, fewer]
    assert without_contradictions([more, other]) == [more, other]


@pytest.mark.slow
def test_shifted_views_with_fringes_are_fitted_to_their_noise(tmp_path):
    shifts = np.random.default_rng(1).normal(0, 0.8, len(ANGLES))
    fitted(light(shifts=shifts, fringes=0.8)).save(tmp_path / "fit.nc")
    fit = load(tmp_path / "fit.nc")
    assert fit.model.physics.motion and fit.model.physics.fringes and not fit.model.physics.scatter
    assert fit.class_means == pytest.approx([0, 0.02, 0.05], abs=0.001)
    assert fit.noise_std < 1.2 / np.sqrt(PHOTONS) and {"view_shifts_over_0", "fringes"} < fit.site_values().keys()
    turns = np.deg2rad(ANGLES)
    unseen = np.stack([np.cos(turns), np.sin(turns), 0 * turns + 1], axis=1)
    errors = np.array(fit.attrs["view_shifts"]) + shifts
    assert np.std(errors - unseen @ np.linalg.lstsq(unseen, errors)[0]) < 0.06


@pytest.mark.study
def test_scatter_is_inferred():
    fit = fitted(scattered(light(), 0.1), draws=None, hardening=False)
    assert fit.attrs["physics"]["scatter"] == pytest.approx(0.1, abs=0.025)
    assert fit.class_means == pytest.approx([0, 0.02, 0.05], abs=0.001)


@pytest.mark.study
def test_a_pin_keeps_its_size_and_invents_no_pore():
    fit = fitted(light([*PART[:2], (9, -6, 4.5, 1.0)]), draws=None)
    found = fit.features().query("probability > 0.5").set_index("material")["volume"]
    assert sorted(found.index) == [0, 2] and found[2] == pytest.approx(np.pi * 4.5**2, rel=0.08)


@pytest.mark.study
def test_a_gradient_that_looks_like_hardening_is_said_to():
    """The density falls by 15% towards the middle, in many small steps. Off the axis, it cannot pass for rings."""
    steps = [(5, -4, 21 * np.sqrt(each), -0.15 * 0.04 / 30) for each in (np.arange(30) + 0.5) / 30]
    expected, true = light([(5, -4, 21, 0.04), (-2, 2, 2, -0.035), *steps]), 0.04 * (1 - 0.15 / 2)
    assert "--monochromatic" in " ".join(fitted(expected, 2, None).warnings)
    settled = fitted(expected, 2, None, hardening=False)
    assert settled.class_means[1] == pytest.approx(true, rel=0.01)
    assert "--monochromatic" not in " ".join(settled.warnings)
