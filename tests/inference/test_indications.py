"""What the classes do not explain is listed and warned of, and metal does not hide the body around it."""

import numpy as np
import pytest

from gmp_model import GaussMarkovPotts, Identity, ParallelBeam, Physics
from gmp_model.scans import Scan
from gmp_model.scans.preparation import prepare
from inference import VBA, load
from inference.core.problem import pose_declared
from inference.scan_fit import Solver, fit_scan
from inference.scan_fit.metal import OpaqueParts, start_around_metal, starvation_warnings
from inference.start import start_in_users_units
from tests import discs
from validation.planted_scans import planted_scan

pytestmark = pytest.mark.filterwarnings("ignore::gmp_model.ResultWarning")
ANGLES = np.arange(90) * 2.0


@pytest.mark.parametrize("physics", [None, pytest.param(Physics(), marks=pytest.mark.slow)], ids=["quick", "default"])
def test_an_undeclared_inclusion_is_listed_with_its_place_and_level(physics, tmp_path):
    planted = planted_scan(1, excess=0.4, radius=4)
    fit_scan(planted.scan, 2, physics=physics).save(tmp_path / "fit.nc")
    fit = load(tmp_path / "fit.nc")
    first = fit.indications().iloc[0]
    assert np.hypot(*(first[["row", "column"]] - planted.centre)) < 1.5 and first["probability"] > 0.99
    assert first["level"] == pytest.approx(1.4 * 1.5 / 64, rel=0.08)
    assert first["volume"] == pytest.approx(np.pi * 4**2, rel=0.4)
    assert f"row {first['row']:.0f}, column {first['column']:.0f}" in " ".join(fit.warnings)

    sound = fit_scan(planted_scan(1, excess=0).scan, 2, physics=physics)
    assert sound.warnings == () and sound.indications().empty and "level" in sound.indications()


def test_any_result_has_indications():
    truth = discs.image([(0, 0, 14, 1.0)], 40)
    truth[18:22, 10:14] += 0.3
    data = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    (found,) = VBA(GaussMarkovPotts(Identity((40, 40)), 2)).fit(data).indications().itertuples()
    assert abs(found.row - 19.5) < 1 and abs(found.column - 11.5) < 1


def test_an_empty_scan_is_called_empty_and_nothing_else():
    counts = np.random.default_rng(0).poisson(20_000, (90, 64))
    (warning,) = fit_scan(Scan(counts, ANGLES, counts=True, flats=np.full(64, 20_000)), 2).warnings
    assert "scan is empty" in warning


def pinned(level, radius):
    """A light disc with a pore and a pin, and its labels."""
    parts = [(0, 0, 27, 0.012), (-12, 6, 4, -0.012), (8, -5, radius, level - 0.012)]
    counts = np.random.default_rng(0).poisson(20_000 * np.exp(-discs.sinogram(parts, ANGLES, 64)))
    scan = Scan(counts, ANGLES, counts=True, flats=np.full(64, 20_000))
    return scan, np.digitize(discs.image(parts, 64), [0.006, level / 2])


@pytest.mark.parametrize(("level", "radius", "is_opaque"), [(0.6, 4.5, False), (4, 4.5, True), (0.35, 10, False)])
def test_the_start_keeps_a_body_that_holds_metal(level, radius, is_opaque):
    scan, truth = pinned(level, radius)
    prepared = prepare(scan)
    model = GaussMarkovPotts(prepared.operator, 3, noise_weights=prepared.noise_weights)
    data = prepared.line_integrals
    _, labels = start_around_metal(model, data, *start_in_users_units(pose_declared(model, data)))
    assert np.mean(labels != truth) < 0.025
    assert (OpaqueParts.of(model, data, labels) is not None) == is_opaque == bool(starvation_warnings(data))


def test_a_scan_without_metal_keeps_its_start():
    volume = discs.image(discs.THREE_MATERIALS, 48)
    model = GaussMarkovPotts(ParallelBeam((48, 48), angles_deg=ANGLES, num_columns=48), 3)
    assert start_around_metal(model, discs.sinogram(discs.THREE_MATERIALS, ANGLES, 48), volume, volume > 0) is None


def test_scattered_counts_of_zero_are_no_shadow_if_they_are_fitted():
    counts = np.random.default_rng(0).poisson(np.where(np.abs(np.arange(64) - 32) < 6, 1, 2000), (90, 64))
    data = -np.log(np.where(counts > 0, counts, np.nan) / 2000)
    assert starvation_warnings(data) and not starvation_warnings(data, are_zeros_fitted=True)
    data[:, 30:34] = np.nan
    assert starvation_warnings(data, are_zeros_fitted=True)


@pytest.mark.study
def test_a_beam_that_decays_is_inferred():
    flux = np.tile(np.linspace(1, 0.75, 45), 2)[:, None]
    counts = np.random.default_rng(0).binomial(np.asarray(planted_scan(2, excess=0).scan.readings)[:, 0], flux)
    scan = Scan(counts, ANGLES, counts=True, flats=np.full(64, 20_000))
    fit = fit_scan(scan, 2, solver=Solver(draws=60), physics=Physics())
    assert fit.class_means[1] == pytest.approx(1.5 / 64, rel=0.02)
    assert "overruns" not in " ".join([*fit.attrs["notes"], *fit.warnings])
