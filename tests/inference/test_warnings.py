"""Warnings, other optima, and what is known from before."""

import re

import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

from benchmarks.warnings_raised import warnings_of
from gmp_model import (
    ClassMap,
    ConeBeam,
    GaussMarkovPotts,
    Identity,
    InputError,
    ParallelBeam,
    Physics,
    ResultWarning,
)
from gmp_model.scans import Scan, ScanOptions
from inference import VBA, load
from inference.diagnostics import diagnosed
from inference.diagnostics.causes import likely_cause
from inference.exploration import leaves_much_open, with_other_optima
from inference.scan_fit import fit_scan
from tests import discs
from validation.exact import exact_posterior
from validation.faults import FAULTS, SOUND, faulty_scan
from validation.lab_scans import lab_scan
from validation.plates import plate_scan
from validation.tempering import tempered_probabilities


def test_a_wrong_range_is_named_and_the_warning_is_kept(tmp_path):
    assert fit_scan(*faulty_scan("sound")).warnings == ()
    with pytest.warns(ResultWarning, match=r"cover 3[56]\d degrees, not 180") as issued:
        fit = fit_scan(*faulty_scan("range"))
    assert [str(each.message) for each in issued if each.category is ResultWarning] == list(fit.warnings)
    fit.save(tmp_path / "fit.nc")
    assert load(tmp_path / "fit.nc").warnings == fit.warnings


@pytest.fixture(scope="module")
def denoised():
    truth = discs.image([(0, 0, 14, 1), (0, 0, 7, 1)], 40)
    fit = VBA(GaussMarkovPotts(Identity((40, 40)), 3)).fit(truth + np.random.default_rng(0).normal(0, 0.05, (40, 40)))
    assert fit.warnings == ()
    return fit


def with_dense_specks(fit):
    """One small part of the last class, and a fifth of it in every voxel of the disc around that."""
    fit = relabelled(fit, discs.image([(0, 0, 14, 1), (0, 0, 2, 1)], 40).astype(int))
    return fit.replace(mixed_shares=np.array([[1, 0, 0], [0, 0.8, 0.2], [0, 0, 1]])[fit.labels])


def relabelled(fit, labels):
    return fit.replace(label_probabilities=np.eye(3)[labels], conditional_means=np.ones((40, 40, 1)) * fit.class_means)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda fit: relabelled(fit, np.minimum(fit.labels, 1)), "Class 2 is empty"),
        (lambda fit: fit.replace(class_means=np.array([0, 1, 1.03])), "Classes 1 and 2 have nearly"),
        (lambda fit: relabelled(fit, discs.image([(0, 0, 14, 1), (0, 0, 13, 1)], 40).astype(int)), "1 is only a skin"),
        (lambda fit: relabelled(fit, np.where((np.indices((40, 40)) % 5).any(axis=0), fit.labels > 0, 2)), "specks"),
        (lambda fit: fit.replace(conditional_means=np.minimum(fit.conditional_means, 1.5)), "level near 1.5"),
        (lambda fit: with_dense_specks(fit), "specks smaller than a voxel"),
        (lambda fit: fit.replace(converged=False), "did not converge"),
        (lambda fit: fit.replace(model=fit.model.replace(noise_std=0.005), noise_std=0.005), "times the stated noise"),
    ],
)
def test_each_flaw_of_a_result_is_named(denoised, spoil, message):
    with pytest.warns(ResultWarning) as issued:
        diagnosed(spoil(denoised))
    assert any(message in str(each.message) for each in issued)


# Each of these takes the same path as one that CI runs.
STUDIED = {"range", "order", "magnification", "counts", "sound fan", "uneven angles"}


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=pytest.mark.study if kind in STUDIED else pytest.mark.slow)
        for kind in [*FAULTS, *SOUND]
    ],
)
def test_a_fault_is_named_and_a_sound_scan_passes(kind):
    found = warnings_of(kind, 0, Physics())
    assert FAULTS[kind] in " ".join(found) if kind in FAULTS else found == ()


def test_only_short_arcs_and_few_views_are_explored():
    def beam(angles):
        return ParallelBeam((8, 8), angles_deg=angles, num_columns=8)

    assert leaves_much_open(beam(np.arange(50.0))) and leaves_much_open(beam([0, 45, 90, 135]))
    assert not leaves_much_open(beam(np.arange(0, 180, 6.0))) and not leaves_much_open(Identity((8, 8)))


@pytest.mark.slow
def test_tempering_agrees_with_enumeration():
    operator = ParallelBeam((3, 4), angles_deg=[0, 20], num_columns=5)
    model = GaussMarkovPotts(operator, 2, class_means=[0, 1], class_stds=1e-3, noise_std=0.5, granularity=0.3)
    data = model.simulate(0).data
    # 20,000 sweeps leave an sd of under 0.01.
    found = tempered_probabilities(model, data, 40_000, 4)
    np.testing.assert_allclose(found, exact_posterior(model, data).label_probabilities[..., 1], atol=0.03)


@pytest.mark.study
def test_on_a_short_arc_the_doubt_lies_where_that_of_tempered_gibbs_does():
    truth = discs.image([(0, 0, 12, 1), (3, 4, 4, -1), (-4, -4, 3.5, -1)], 28)
    operator = ParallelBeam((28, 28), angles_deg=np.arange(0, 30, 2.0), num_columns=34)
    data = operator.forward(truth) + np.random.default_rng(0).normal(0, 0.7, operator.data_shape)
    model = GaussMarkovPotts(operator, 2, class_means=[0, 1], class_stds=0.01, noise_std=0.7)
    plain = VBA(model).fit(data)
    # One tempered run visits only some of the optima, and another seed others.
    reference = np.mean([tempered_probabilities(model, data, seed=seed) for seed in range(4)], axis=0)
    mixed = with_other_optima(plain)
    # What `label_doubt` estimates: the probability that this fit's label is wrong.
    doubt = np.abs(reference - mixed.labels)
    errors = [np.mean((fit.label_probabilities[..., 1] - reference) ** 2) for fit in (plain, mixed)]
    likeness = np.corrcoef(mixed.label_doubt.ravel(), doubt.ravel())[0, 1]
    print(errors, likeness, plain.label_doubt.sum(), mixed.label_doubt.sum(), doubt.sum())
    assert errors[1] < errors[0] and likeness > 0.3


@pytest.mark.study
def test_the_outline_helps_a_disc_and_does_not_cut_off_a_lug(monkeypatch):
    fit = fit_scan((plate := plate_scan("disc", np.arange(40.0), 96)).scan, 2, physics=Physics())
    with monkeypatch.context() as patch:
        patch.setattr("inference.scan_fit.corrections.find_outline", lambda prepared: None)
        without = fit_scan(plate.scan, 2, physics=Physics())
    wrong = np.sum(fit.labels != plate.labels)
    assert "outline_prior" in log_density(fit.model, (fit.data,), {}, fit.site_values())[1]
    assert wrong < np.sum(without.labels != plate.labels) and 0.5 < fit.label_doubt.sum() / wrong < 2
    lugged = fit_scan(plate_scan("lugged disc", np.arange(40.0), 96, seed=4).scan, 2, physics=Physics())
    assert not any("outline" in note for note in lugged.attrs["notes"])


def test_a_class_map_weighs_each_share():
    rng = np.random.default_rng(0)
    weights, labels = rng.uniform(0.1, 1, (3, 4, 2)), rng.integers(2, size=(6, 8))
    shares = np.eye(2)[labels].reshape(3, 2, 4, 2, 2).mean(axis=(1, 3))
    model = GaussMarkovPotts(Identity((3, 4)), 2, physics=Physics.only("shares"), terms=[ClassMap(weights)])
    site = handlers.trace(handlers.substitute(handlers.seed(model, 0), {"labels": labels})).get_trace()["class_map"]
    assert site["fn"].log_prob(site["value"]) == pytest.approx(np.sum(shares * np.log(weights)), rel=1e-5)


@pytest.mark.study
def test_an_earlier_result_calibrates_a_scan_of_eight_views():
    earlier = fit_scan(lab_scan("hardened", 64, seed=30).scan, 3, physics=Physics())
    truth = lab_scan("hardened", 64, num_views=8, seed=31)
    fits = [fit_scan(truth.scan, 3, ScanOptions(center=31.5), physics=Physics(), like=like) for like in (None, earlier)]
    # Eight views alone hardly tell the dense material's level from its hardening.
    alone, helped = (abs(fit.class_means[2] - truth.volume.max()) for fit in fits)
    assert helped < min(alone, 0.015 * truth.volume.max()) and not fits[1].model.terms
    with pytest.raises(InputError, match="3 classes, not 2"):
        fit_scan(truth.scan, 2, like=earlier)
    with pytest.raises(InputError, match="per pixel, but this scan per mm"):
        fit_scan(Scan(np.eye(9), np.arange(9) * 20, pixel_size=2, unit="mm"), 3, like=earlier)


@pytest.mark.study
def test_a_full_scan_of_the_same_part_spares_eight_views_many_wrong_labels():
    earlier, same = (
        fit_scan(lab_scan("all", 96, seed=43).scan, 3, physics=Physics()),
        lab_scan("all", 96, num_views=8, seed=43),
    )
    fits = [fit_scan(same.scan, 3, ScanOptions(center=47.5), physics=Physics(), like=like) for like in (None, earlier)]
    alone, helped = (np.sum(fit.labels != same.shares.argmax(axis=-1)) for fit in fits)
    assert helped < 0.7 * alone


def test_rows_that_miss_the_sources_plane_are_not_blamed_on_the_angles():
    """The row nearest that plane grazes a floor, so that no flat slice explains it."""
    lengths = {"source_origin": 100.0, "source_detector": 100.0, "num_columns": 48, "num_rows": 12, "center_row": 22.0}
    cone = ConeBeam((64, 48, 48), angles_deg=np.arange(60) * 6.0, **lengths)
    tube = discs.image([(0, 0, 18, 1), (0, 0, 15, -1), (6, 5, 4, 1), (-7, 2, 3, 1)], 48)
    volume = np.repeat(tube[None], 64, axis=0)
    volume[21:23] = discs.image([(0, 0, 18, 1)], 48)
    integrals = np.asarray(cone.forward(volume))
    assert likely_cause(cone, integrals, float) is None
    halved = ConeBeam(cone.shape, angles_deg=np.arange(60) * 3.0, **lengths)
    assert re.search(r"cover 3[56]\d degrees", likely_cause(halved, integrals, float))
