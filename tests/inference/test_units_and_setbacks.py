"""A scan's result depends on no unit, and survives the failure of a later stage."""

import numpy as np
import pytest

from gmp_model import GaussMarkovPotts, InputError, ParallelBeam, Physics, ResultWarning
from gmp_model.scans import Scan, ScanOptions, prepare
from gmp_model.scans.simulation import simulate_scan
from inference import VBA, load, reconstruct
from inference.scan_fit import Solver, fit_scan
from tests.discs import THREE_MATERIALS, scaled, sinogram

ANGLES = np.arange(36) * 5.0
RNG = np.random.default_rng(0)
# Noise and stripes.
ERRORS = 0.003 * RNG.standard_normal((36, 48)) + 0.004 * RNG.standard_normal(48)
WHOLE = sinogram(THREE_MATERIALS, ANGLES, 48, center=24.2) + ERRORS
TRUNCATED = sinogram(scaled(THREE_MATERIALS, 1.8), ANGLES, 48) + ERRORS


def in_unit(integrals, unit):
    return Scan(unit * integrals, ANGLES, counts=False)


@pytest.mark.parametrize("integrals", [WHOLE, TRUNCATED])
@pytest.mark.parametrize("unit", [1e-6, 1e3, 1e6])
def test_the_corrections_depend_on_no_unit(integrals, unit):
    usual, other = (prepare(in_unit(integrals, each)) for each in (1, unit))
    np.testing.assert_allclose(other.line_integrals / unit, usual.line_integrals, atol=1e-4)
    assert other.operator.center == pytest.approx(usual.operator.center, abs=1e-3)
    assert getattr(other.wider_operator, "shape", None) == getattr(usual.wider_operator, "shape", None)
    assert usual.is_transmission and not other.is_transmission


def test_a_clamped_log_or_a_known_factor_leaves_a_transmission():
    assert prepare(in_unit(np.where(WHOLE > 1.2, 69.0, WHOLE), 1), ScanOptions(center=24.2)).is_transmission
    assert prepare(in_unit(WHOLE, 1e3), ScanOptions(beam_hardening="0,0.001")).is_transmission


def test_readings_deeper_than_their_noise_allows_are_no_transmission():
    depths, rng = 13.5 * WHOLE / WHOLE.max(), np.random.default_rng(0)
    assert not prepare(in_unit(depths + rng.normal(0, 0.03, depths.shape), 1)).is_transmission
    depths = 13.5 * sinogram(THREE_MATERIALS, ANGLES, 48) / WHOLE.max()
    assert prepare(in_unit(-np.log(rng.poisson(1e7 * np.exp(-depths)).clip(1) / 1e7), 1)).is_transmission


@pytest.mark.slow
def test_deep_readings_of_whole_voxels_keep_their_means_and_get_no_blur():
    operator = ParallelBeam((24, 24), angles_deg=ANGLES, num_columns=34)
    data = simulate_scan(operator, snr_db=45, seed=2)[1]
    assert 13 < data.max() < 14
    with pytest.warns(ResultWarning, match="transmission=False"):
        fit = VBA(GaussMarkovPotts(operator, 3, physics=Physics())).fit(data)
    assert fit.class_means == pytest.approx([0, 0.5, 1], abs=0.01) and fit.attrs["physics"]["blur_std"] < 0.15


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
def test_the_default_fit_of_a_truncated_scan_depends_on_no_unit():
    small, large = (fit_scan(in_unit(TRUNCATED, unit), 3, physics=Physics()) for unit in (1e-6, 1e6))
    assert np.mean(small.labels != large.labels) < 0.002 and len(small.warnings) == len(large.warnings)
    np.testing.assert_allclose(1e6 * small.class_means, 1e-6 * large.class_means, atol=1e-4)
    assert not large.model.physics.transmission and "cannot be logs" in " ".join(large.attrs["notes"])


@pytest.fixture(scope="module")
def quick():
    return fit_scan(Scan(WHOLE, ANGLES), 3)


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


def fail_with_physics(monkeypatch, error):
    run = Solver.run
    monkeypatch.setattr(
        Solver, "run", lambda self, model, *rest: (failing(error) if model.physics else run)(self, model, *rest)
    )


def test_the_quick_fit_is_written_if_the_physics_fails(monkeypatch, tmp_path, quick):
    fail_with_physics(monkeypatch, InputError("The numbers overflowed. Try --quick."))
    with pytest.warns(ResultWarning, match=r"physics failed \(the numbers overflowed\), so this is the quick fit"):
        reconstruct(Scan(WHOLE, ANGLES), 3, output=tmp_path / "r.nc")
    fit = load(tmp_path / "r.nc")
    np.testing.assert_array_equal(fit.mean, quick.mean)
    assert len(fit.warnings) == 1 and [path.name for path in tmp_path.iterdir()] == ["r.nc"]
    assert fit.attrs["plan"]["model"] == {"choice": "3 classes, without physics", "reason": fit.warnings[0]}


@pytest.mark.parametrize(("function", "asked"), [(fit_scan, {"physics": Physics()}), (reconstruct, {"draws": 20})])
def test_no_quick_fit_takes_the_place_of_physics_that_was_asked_for(monkeypatch, function, asked):
    fail_with_physics(monkeypatch, FloatingPointError())
    with pytest.raises(InputError, match=r"physics failed \(the numbers overflowed\)"):
        function(Scan(WHOLE, ANGLES), 3, **asked)


@pytest.mark.parametrize(
    ("stage", "error", "warning"),
    [
        ("Solver.refined", MemoryError(), "Refining failed .it ran out of memory., so the result is not refined"),
        ("in_memory.diagnosed", IndexError("no row"), "Checking the result failed .IndexError: no row."),
    ],
)
def test_the_fit_is_kept_if_a_later_stage_fails(monkeypatch, quick, stage, error, warning):
    monkeypatch.setattr(f"inference.scan_fit.{stage}", failing(error))
    with pytest.warns(ResultWarning, match=warning):
        fit = fit_scan(Scan(WHOLE, ANGLES), 3, solver=Solver(refine=stage == "Solver.refined"))
    np.testing.assert_array_equal(fit.mean, quick.mean)
    assert fit.attrs["center"] == quick.attrs["center"] and len(fit.warnings) == 1


@pytest.mark.parametrize(
    "error", [InputError("The checkpoint r.checkpoint is of other data."), RuntimeError("INTERNAL: KeyboardInterrupt")]
)
def test_a_bad_checkpoint_or_ctrl_c_still_stops_the_run(monkeypatch, tmp_path, error):
    fail_with_physics(monkeypatch, error)
    with pytest.raises(type(error)):
        reconstruct(Scan(WHOLE, ANGLES), 3, output=tmp_path / "r")


@pytest.mark.slow
def test_slabs_fall_back_too_and_carry_the_warnings_of_their_readings(monkeypatch, tmp_path):
    fail_with_physics(monkeypatch, MemoryError())
    light = 5e4 * np.exp(-sinogram(THREE_MATERIALS, ANGLES, 48))[:, None] * np.ones((12, 1))
    rng = np.random.default_rng(0)
    views, flats = rng.poisson(light) + 7000, rng.poisson(5e4, (10, 12, 48)) + 7000
    views[0] = flats[0]
    monkeypatch.setattr("inference.scan_fit.plan._takes_slabs", lambda *_: True)
    with pytest.warns(ResultWarning):
        fit = reconstruct(Scan(views, ANGLES, flats=flats), 3, output=tmp_path / "r.nc")
    assert "by way of the disk" in fit.attrs["plan"]["slabs"]["choice"]
    assert fit.model.physics is None and [path.name for path in tmp_path.iterdir()] == ["r.nc"]
    for sentence, words in zip(fit.warnings, ["this is the quick fit", "--angle-range", "no darks"], strict=True):
        assert words in sentence
