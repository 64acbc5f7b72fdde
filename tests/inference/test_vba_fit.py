"""VBA as a user meets it: units, awkward input, stopping, checkpoints."""

import os
import signal

import jax
import numpy as np
import pytest

from gmp_model import GaussMarkovPotts, Identity, InputError, ParallelBeam, Priors, ResultWarning
from gmp_model.phantoms import ellipses
from inference import VBA, Interrupted

TRUTH = ellipses((48, 48), num_inclusions=5)
OPERATOR = ParallelBeam((48, 48), angles_deg=np.arange(0, 180, 7.5), num_columns=70)
CLEAN = np.asarray(OPERATOR.forward(TRUTH.volume), float)
DATA = CLEAN + 0.3 * np.random.default_rng(0).normal(size=CLEAN.shape)
MODEL = GaussMarkovPotts(OPERATOR, 3)


@pytest.fixture(scope="module")
def fit():
    return VBA(MODEL).fit(DATA)


def wrong(posterior):
    return np.mean(posterior.labels != TRUTH.labels)


def assert_finite(posterior):
    fields = "mean", "std", "label_probabilities", "class_means", "class_stds", "noise_std", "free_energy"
    assert all(np.isfinite(getattr(posterior, name)).all() for name in fields)
    assert np.diff(posterior.free_energy).min(initial=0) >= 0


def test_the_default_fit_finds_the_truth(fit):
    assert fit.converged and wrong(fit) < 0.01
    np.testing.assert_allclose(fit.class_means, [0, 0.5, 1], atol=0.02)
    assert fit.noise_std == pytest.approx(0.3, rel=0.15)
    assert fit.model.priors.complete and fit.model.granularity > 0


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_change_nothing(fit, scale):
    scaled = VBA(MODEL).fit(scale * DATA)
    assert (scaled.labels == fit.labels).all()
    for name in ("mean", "std", "class_means", "class_stds", "noise_std"):
        np.testing.assert_allclose(getattr(scaled, name) / scale, getattr(fit, name), atol=2e-3)


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1, -0.5), (1, -0.1), (1, 3)])
def test_values_need_not_start_at_zero(gain, offset):
    data = DATA - CLEAN + OPERATOR.forward(gain * TRUTH.volume + offset)
    result = VBA(MODEL).fit(data)
    np.testing.assert_allclose(result.class_means, np.sort(gain * np.array([0, 0.5, 1]) + offset), atol=0.03)


def test_masked_and_nan_measurements_are_the_same_and_ignored():
    used = np.random.default_rng(1).random(DATA.shape) > 0.1
    masked = VBA(MODEL).fit(np.where(used, DATA, 1e9), mask=used)
    missing = VBA(MODEL).fit(np.where(used, DATA, np.nan))
    np.testing.assert_array_equal(masked.mean, missing.mean)
    assert wrong(masked) < 0.015


def test_gross_outliers_are_shrugged_off():
    hit = np.random.default_rng(2).random(DATA.shape) < 0.01
    assert wrong(VBA(MODEL).fit(DATA + 15 * hit)) < 0.015


@pytest.mark.parametrize("num_classes", [1, 7])
def test_too_few_or_too_many_classes_give_a_finite_result(num_classes):
    result = VBA(MODEL.replace(num_classes=num_classes), max_sweeps=30).fit(DATA)
    assert_finite(result)
    assert (np.diff(result.class_means) >= 0).all()


@pytest.mark.parametrize("image", [np.full((16, 16), 5.0), np.eye(16) * 2], ids=["constant", "two exact levels"])
def test_empty_and_flat_classes_give_a_finite_result(image):
    result = VBA(GaussMarkovPotts(Identity(image.shape), 3, granularity=0.2)).fit(image)
    assert_finite(result)
    np.testing.assert_allclose(result.mean, image, atol=0.05)


def test_known_values_are_kept_in_their_order():
    result = VBA(MODEL.replace(class_means=[1, None, 0], class_stds=0.02, noise_std=0.3)).fit(DATA)
    assert result.class_means[[0, 2]].tolist() == [1, 0] and result.noise_std == 0.3
    assert np.mean(2 - result.labels != TRUTH.labels) < 0.01


def test_the_papers_priors_give_a_finite_result():
    assert_finite(VBA(MODEL.replace(priors=Priors.paper(30)), max_sweeps=20).fit(DATA))


def test_the_printed_schedule_explains_its_divergence_on_ct():
    with pytest.warns(ResultWarning, match="all voxels at once"):
        result = VBA(MODEL, schedule="paper").fit(DATA)
    assert not result.converged and np.isfinite(result.mean).all()


def test_the_printed_schedule_denoises():
    image = TRUTH.volume + 0.12 * np.random.default_rng(3).normal(size=(48, 48))
    result = VBA(GaussMarkovPotts(Identity((48, 48)), 3), schedule="paper").fit(image)
    assert result.converged and wrong(result) < np.mean(np.digitize(image, [0.25, 0.75]) != TRUTH.labels) / 3


def test_a_support_confines_the_start():
    support = np.zeros((48, 48), bool)
    support[:, :24] = True
    result = VBA(MODEL, max_sweeps=1).fit(DATA, support=support)
    assert np.mean(result.labels[:, 26:] > 0) < np.mean(TRUTH.labels[:, 26:] > 0) / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": DATA.T}, r"\(70, 24\).*\(24, 70\).*swapped"),
        ({"data": 0 * DATA}, "zero"),
        ({"data": np.nan * DATA}, "masked or NaN"),
        ({"data": np.where(DATA > 5, np.inf, DATA)}, "infinite"),
        ({"data": DATA, "mask": np.ones(5, bool)}, r"\(5,\).*\(24, 70\)"),
        ({"data": DATA, "start": np.ones((4, 4))}, r"\(4, 4\).*\(48, 48\)"),
        ({"data": DATA, "resume": True}, "checkpoint"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        VBA(MODEL).fit(**arguments)


def test_a_problem_beyond_memory_is_refused_at_once():
    huge = ParallelBeam((8192,) * 3, angles_deg=[0, 90], num_columns=8)
    with pytest.raises(InputError, match=r"needs about \d+ GB"):
        VBA(GaussMarkovPotts(huge, 3)).fit(None)


def test_another_fit_of_one_shape_compiles_nothing(fit, caplog):
    other = GaussMarkovPotts(OPERATOR.replace(center=34.4, angles_deg=OPERATOR.angles_deg + 1), 3, granularity=1)
    with jax.log_compiles():
        VBA(other).fit(3 * DATA)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
    assert "Compiling" in caplog.text


def test_the_callback_sees_every_sweep(fit):
    seen = []
    VBA(MODEL).fit(DATA, callback=seen.append)
    assert [sweep.free_energy for sweep in seen] == fit.free_energy.tolist()
    np.testing.assert_array_equal(seen[-1].posterior().mean, fit.mean)


@pytest.mark.parametrize("last", [1, 3])
def test_a_run_that_dies_and_is_resumed_ends_where_an_unbroken_one_does(fit, tmp_path, last):
    def die(sweep):
        if sweep.number == last:
            raise SystemExit

    with pytest.raises(SystemExit):
        VBA(MODEL).fit(DATA, checkpoint=tmp_path / "run", callback=die)
    resumed = VBA(MODEL).fit(DATA, checkpoint=tmp_path / "run", resume=True, start="never looked at")
    np.testing.assert_array_equal(resumed.mean, fit.mean)
    np.testing.assert_array_equal(resumed.free_energy, fit.free_energy)


def test_ctrl_c_saves_what_there_is(fit, tmp_path):
    def press(sweep):
        if sweep.number == 2:
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(Interrupted) as stop:
        VBA(MODEL).fit(DATA, checkpoint=tmp_path / "run", callback=press)
    signal.signal(signal.SIGINT, previous)
    assert stop.value.posterior.free_energy.size == 2 and not stop.value.posterior.converged
    seen = []
    resumed = VBA(MODEL).fit(DATA, checkpoint=tmp_path / "run", resume=True, callback=seen.append)
    assert seen[0].number == 3
    np.testing.assert_array_equal(resumed.mean, fit.mean)


def test_a_foreign_or_damaged_checkpoint_is_refused(tmp_path):
    path = tmp_path / "run"
    VBA(MODEL, max_sweeps=1).fit(DATA, checkpoint=path)
    for model, data in [(MODEL, DATA[::-1]), (MODEL.replace(granularity=0.3), DATA)]:
        with pytest.raises(InputError, match="other data or other settings"):
            VBA(model).fit(data, checkpoint=path, resume=True)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        VBA(MODEL).fit(DATA, checkpoint=path, resume=True)
