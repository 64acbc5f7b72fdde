"""Fits with physics, on scans whose line integrals are closed forms, and against NUTS on the NumPyro model."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.ndimage import gaussian_filter1d, label

from benchmarks import lab_scans as benchmark
from benchmarks import scenes
from gmp_model import GaussMarkovPotts, Identity, InputError, ParallelBeam, Physics
from gmp_model.instrument import field_shape, log_attenuation_stds, readings, smooth_field
from gmp_model.phantoms import ellipses
from gmp_model.scans import Scan
from inference import JMAP, VBA, load, refine
from inference.cells.choices import settled_target
from inference.cells.state import pose_plainly
from inference.scan_fit import fit_scan
from inference.start import start_from
from tests import discs
from validation.lab_scans import KINDS, lab_scan
from validation.pore_scans import matched, speckled_scan


def test_readings_are_blurred_light_from_several_energies():
    paths = list(np.random.default_rng(0).random((2, 3, 20)))
    means, spectrum = np.array([1.0, 2]), np.array([0.1, 0.2, 0.3, 0.4])
    response = {
        "blur_variance": 1.44,
        "hardening": 0.5,
        "hardening_shares": np.full(2, 0.4),
        "spectrum": np.log(spectrum),
    }
    rates = np.exp(np.outer([0.2, 0.5], (np.arange(4) - 1.5) / np.arange(4).std()))
    light = np.exp(-np.tensordot(paths, rates / (rates @ spectrum)[:, None], (0, 0))) @ spectrum
    np.testing.assert_allclose(readings(paths, response, means), -np.log(gaussian_filter1d(light, 1.2)), atol=1e-3)
    ramp = np.arange(20.0)[None]
    np.testing.assert_allclose(readings([ramp], {"axis_shift": 0.3}, means)[:, 1:-1], ramp[:, 1:-1] - 0.3, atol=1e-5)


def test_a_pixel_averages_light_and_not_its_log():
    """Against the closed form for a ramp: the mean of exp(-s x) over a pixel is sinh(s / 2) / (s / 2)."""
    ramp = 0.4 * np.arange(20.0)[None]
    found = readings([ramp], {"blur_variance": 0.0, "aperture": 1 / 12}, np.ones(1))
    np.testing.assert_allclose((ramp - found)[:, 1:-1], np.log(np.sinh(0.2) / 0.2), rtol=0.01)


def test_a_field_has_an_sd_of_one_and_the_correlation_of_smoothed_noise():
    (count,) = field_shape((60,), 3.0)
    basis = np.array([smooth_field(unit, (60,), 3.0) for unit in np.eye(count)])
    covariance = basis.T @ basis
    np.testing.assert_allclose(np.diag(covariance), 1, atol=1e-5)
    assert np.diag(covariance, 6).mean() == pytest.approx(np.exp(-1), abs=0.03)


@pytest.fixture(scope="module")
def faulty():
    truth = lab_scan("all", seed=20)
    return truth, fit_scan(truth.scan, 3, physics=Physics())


@pytest.mark.slow
def test_the_intervals_of_a_lab_scans_fractions_hold(faulty):
    assert benchmark.scores(*faulty[::-1])["fractions held"] == 1


@pytest.mark.slow
def test_a_lab_scan_gives_its_instrument_and_error_bars_that_hold(faulty, tmp_path):
    truth, fit = faulty
    scores = benchmark.scores(fit, truth)
    # Total variation, tuned on the truth, leaves 0.06.
    assert scores["RMSE"] < 0.022 and scores["edges held"] > 0.88
    np.testing.assert_allclose(fit.volume_fractions, truth.shares.mean(axis=(0, 1)), atol=0.003)
    assert 0.5 < scores["expected"] / scores["wrong"] < 2
    assert fit.attrs["physics"]["blur_std"] == pytest.approx(0.8, abs=0.08) and "blur: sd 0." in fit.summary()
    assert np.abs(fit.shares - truth.shares).max(axis=-1).mean() < 0.012
    fit.save(tmp_path / "fit.nc")
    stored = load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(stored.shares, fit.shares)
    assert stored.model.physics == fit.model.physics and refine(stored) is stored

    clean = fit_scan(lab_scan("cut", seed=20).scan, 3, physics=Physics()).attrs["physics"]
    assert clean["blur_std"] < 0.3 and max(clean["hardening"]) < 0.1
    assert clean["offsets_rms"] < 0.002 and clean["air_rms"] < 0.001 and max(clean["shading_rms"]) < 0.0003


def test_what_cannot_take_physics_says_so():
    model, data = GaussMarkovPotts(Identity((3, 3)), 2, physics=Physics.only("shares")), np.eye(3)
    with pytest.raises(InputError, match="physics"):
        JMAP(model).fit(data)
    with pytest.raises(InputError, match="paper's schedule"):
        VBA(model, schedule="paper").fit(data)
    with pytest.raises(InputError, match="1 without shares"):
        Physics(shares=False, cells=2)
    with pytest.raises(InputError, match="Only a CT projector"):
        model.replace(physics=Physics())
    with pytest.raises(InputError, match="'blur' or"):
        Physics.only("blurr")


@pytest.mark.slow
def test_a_small_inclusion_and_a_round_object_on_the_axis_are_found():
    angles, objects = np.arange(60) * 3.0, [(0, 0, 26, 0.015), (0, 0, 7, 0.025), (13, -9, 1.13, 0.025)]
    counts = np.random.default_rng(0).poisson(20_000 * np.exp(-discs.sinogram(objects, angles, 64)))
    fit = fit_scan(Scan(counts, angles, counts=True, flats=np.full(64, 20_000)), 3, physics=Physics())
    parts, _ = label(fit.labels == 2)
    small, large = sorted(np.bincount(parts.ravel())[1:])
    assert 2 <= small <= 6 and large == pytest.approx(np.pi * 7**2, rel=0.05)
    assert fit.class_means == pytest.approx([0, 0.015, 0.04], abs=0.001)


@pytest.mark.slow
def test_shares_work_for_any_operator():
    stripes = np.tile(np.array([0, 0, 0, 0, 0, 0, 0.3, 1, 1, 1, 1, 0.75]), (24, 2))
    data = stripes + 0.02 * np.random.default_rng(0).normal(size=(24, 24))
    fit = VBA(GaussMarkovPotts(Identity((24, 24)), 2, noise_std=0.02, physics=Physics.only("shares"))).fit(data)
    assert np.abs(fit.shares[..., 1] - stripes).max() < 0.1


@pytest.mark.slow
def test_a_phantom_of_pure_voxels_gets_one_cell_a_voxel():
    angles, truth = np.arange(60) * 3.0, ellipses((64, 64))
    integrals = 0.04 * np.asarray(ParallelBeam((64, 64), angles_deg=angles, num_columns=64).forward(truth.volume))
    scan = Scan(np.random.default_rng(0).poisson(20_000 * np.exp(-integrals)), angles, flats=np.full(64, 20_000))
    fits = [fit_scan(scan, 3, physics=physics) for physics in (Physics(), None)]
    ours, plain = (np.linalg.norm(fit.mean - 0.04 * truth.volume) for fit in fits)
    assert fits[0].model.physics.cells == 1 and ours < 1.05 * plain


@pytest.mark.slow
def test_a_noisy_volume_whose_edges_cut_voxels_gets_finer_cells():
    operator = ParallelBeam((16, 128, 128), angles_deg=np.arange(64) * 180 / 64, num_columns=184)
    data = 0.01 * scenes.measure(operator, ellipses((256,) * 3, seed=3).labels[112:144].astype(np.float32))
    model = GaussMarkovPotts(operator, 3, physics=Physics())
    plain = pose_plainly(model, data, None)
    assert settled_target(model, plain, start_from(plain, None)).model.physics.cells == 2


@pytest.mark.study
@pytest.mark.parametrize(
    ("part", "sites"),
    [
        ("blur", {"blur_variance": 0.7}),
        ("hardening", {"hardening": 0.45}),
        ("axis", {"axis_shift": 0.25}),
        ("offsets", {"offsets_stds": np.array([0.03, 0, 0])}),
        ("air", {"air_stds": np.array([0.03])}),
        ("shading", {"shading_0_stds": np.zeros(2), "shading_1_stds": np.array([0.05, 0])}),
    ],
)
def test_each_part_agrees_with_nuts_given_the_labels(part, sites):
    labels = (discs.image([(1, 0, 8, 1), (3, 2, 3, -1)], 20) > 0).astype(int)
    operator = ParallelBeam((20, 20), angles_deg=np.arange(24) * 7.5, num_columns=28)
    known = {"class_stds": 0.001, "noise_std": 0.01, "known_labels": labels}
    model = GaussMarkovPotts(operator, 2, physics=Physics.only(part), **known)
    source = handlers.substitute(model, sites | {"inferred_class_means": np.array([0, 0.1])})
    truth = {name: site["value"] for name, site in handlers.trace(handlers.seed(source, 0)).get_trace().items()}
    fit = VBA(model).fit(truth["data"])

    start = {name: np.maximum(value, 1e-3) if "stds" in name else value for name, value in truth.items()}
    # With the level of air inferred, the empty class is known.
    free = np.isnan(fit.model.known_means)
    start["inferred_class_means"] = start["inferred_class_means"][free]
    del start["class_means"]
    mcmc = MCMC(
        NUTS(fit.model, init_strategy=init_to_value(values=start)), num_warmup=300, num_samples=300, progress_bar=False
    )
    mcmc.run(jax.random.key(0), fit.data)
    draws = jax.tree.map(np.asarray, mcmc.get_samples())
    found = fit.attrs["physics"]
    ours, theirs = {
        "blur": lambda: (found["blur_std"] ** 2, draws["blur_variance"]),
        "hardening": lambda: (found["hardening"][1], jax.vmap(log_attenuation_stds)(draws, draws["class_means"])[:, 1]),
        "axis": lambda: (found["axis_shift"], draws["axis_shift"]),
        "shading": lambda: (fit.mean[labels == 1].std(), (0.1 * draws["shading_1"])[:, labels == 1].std(axis=1)),
    }.get(part, lambda: (found[f"{part}_rms"], np.sqrt(np.mean(draws[part] ** 2, axis=1))))()
    means, spread = draws["class_means"][:, free], fit.groups["posterior"]["class_means"].values.std(axis=(0, 1))[free]
    errors = (ours - theirs.mean()) / theirs.std(), *(fit.class_means[free] - means.mean(axis=0)) / means.std(axis=0)
    ratios = spread / means.std(axis=0)
    print(part, ours, theirs.mean(), np.round(errors, 2), ratios)
    assert ((ratios > 0.7) & (ratios < 1.5)).all()
    assert np.abs(errors).max() < 3


@pytest.mark.study
@pytest.mark.parametrize("kind", KINDS)
def test_physics_beats_tuned_total_variation(kind):
    truth = lab_scan(kind, seed=21)
    ours, theirs = fit_scan(truth.scan, 3, physics=Physics()).mean, benchmark.tuned_total_variation(truth)
    assert np.linalg.norm(ours - truth.volume) < np.linalg.norm(theirs - truth.volume)


@pytest.mark.study
def test_a_faint_layer_stays_even_and_has_no_specks():
    angles, objects = (
        np.arange(90) * 2.0,
        [(0, 0, 40, 0.0015), (0, 0, 30, -0.0015), (9, 4, 8, 0.014), (-11, -6, 7, 0.014)],
    )
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-discs.sinogram(objects, angles, 128)))
    fit = fit_scan(Scan(counts, angles, counts=True, flats=np.full(128, 5000)), 2, physics=Physics())
    layer = discs.image([(0, 0, 38, 1), (0, 0, 32, -1)], 128) > 0
    assert not fit.labels[layer].any()
    assert fit.mean[layer].mean() == pytest.approx(0.0015, rel=0.25) and fit.mean[layer].std() < 0.0004


@pytest.mark.parametrize(
    "calibration", [{"hardening": np.nan}, {"blur_variance": [1, 2]}, {"spectrum": [0, 1]}, {"hardening_shares": [[1]]}]
)
def test_a_calibration_of_the_wrong_shape_is_refused(calibration):
    scan = lab_scan("cut", 32, num_views=12)
    with pytest.raises(InputError, match=f"calibration of {next(iter(calibration))}"):
        fit_scan(scan.scan, 3, physics=Physics(calibration=calibration))


@pytest.mark.study
def test_small_pores_in_a_noisy_volume_are_features_or_indications():
    truth = speckled_scan(48, 2000, cone=True, seed=3)
    fit = fit_scan(truth.scan, 3, physics=Physics())
    found = matched(fit.features(), truth.parts)
    places = np.concatenate([table[["x", "y", "z"]] for table in (found, fit.indications())])
    # Those of over four voxels, each of which stands many sds out of the noise.
    gaps = [np.linalg.norm(places - part.centre, axis=1).min() for part in truth.parts if part.volume > 4]
    assert max(gaps) < 2
    assert found[found["probability"] > 0.9]["true_volume"].notna().all()
