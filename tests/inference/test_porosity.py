"""Porosity, what follows from the pores, and the detection limit, on drawn results."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from gmp_model import InputError, ParallelBeam, ResultWarning, lazy
from inference import load
from inference.results.measuring import envelope
from inference.results.measuring.evidence import precision_spectra
from inference.results.measuring.porosity import largest_pore
from tests.drawn_results import ball, drawn_result, result_of_draws

pytestmark = pytest.mark.filterwarnings("ignore:This result keeps no draws")


def bracket():
    """An L of 3,600 voxels in air, with a closed pore of 36 and a slot of 40 that opens into the air."""
    solid = np.zeros((100, 100))
    solid[10:90, 10:40] = solid[60:90, 40:80] = 1
    solid[70:76, 20:26] = solid[10:20, 22:26] = 0
    return solid


@pytest.mark.parametrize("most_voxels", [2**21, 3000])
def test_open_pores_count_and_a_corner_does_not(most_voxels, monkeypatch):
    monkeypatch.setattr(envelope, "_MOST_VOXELS", most_voxels)
    result = drawn_result(bracket())
    with pytest.warns(ResultWarning, match="no intervals"):
        table = result.porosity()
    assert list(table.index) == ["total", "closed", "open"] and table[["lower", "upper"]].isna().all(axis=None)
    # The ball dips into the slot's mouth by up to two of its ten layers.
    assert 3600 * table.loc["closed", "value"] == pytest.approx(36, abs=0.2)
    assert 32 <= 3600 * table.loc["open", "value"] <= 40
    assert result.porosity(mouth=2).loc["open", "value"] == 0
    assert sorted(result.features()["depth"]) == pytest.approx([0, 10], abs=0.1)


def test_a_curved_surface_adds_no_porosity():
    shape = (40, 40, 40)
    body, pore = ball(shape, (19.2, 19.6, 20.1), 17), ball(shape, (19, 19, 31), 3)
    assert drawn_result(body).porosity().loc["total", "value"] == 0
    result = drawn_result(body - pore, attrs={"spacing": [0.5] * 3})
    assert list(result.porosity()["value"]) == pytest.approx(np.array([1, 1, 0]) * pore.sum() / body.sum())
    assert result.specific_surface().value == pytest.approx(3 * 1.5**2 / 8.5**3, rel=0.03)


@pytest.mark.parametrize("shape", [(60, 44), (36, 20, 24)])
def test_a_rock_that_fills_the_grid_has_the_porosity_of_each_draw(shape, monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    field, *noises = ndimage.gaussian_filter(rng.normal(size=(6, *shape)), (0, *[2] * len(shape)))
    result = result_of_draws([field + 0.2 * each < 0.9 * field.std() for each in noises])
    fractions, table = result.measure(lambda shares: shares[..., 0].mean()), result.porosity()
    assert list(table.loc["total"]) == pytest.approx([fractions.mean(), fractions.min(), fractions.max()])
    assert 0 < table.loc["closed", "value"] == pytest.approx(fractions.mean() - table.loc["open", "value"], abs=1e-6)
    result.save(tmp_path / "result.nc")
    features, surface = result.features(), result.specific_surface().draws
    monkeypatch.setattr(lazy, "SLAB_SIZE", 1)
    stored = load(tmp_path / "result.nc", lazy=True)
    pd.testing.assert_frame_equal(stored.porosity(), table)
    pd.testing.assert_frame_equal(stored.features(), features)
    np.testing.assert_allclose(stored.specific_surface().draws, surface, rtol=1e-6)


@pytest.mark.parametrize("margin", [0, 16])
def test_pores_connect_in_the_draws_that_lack_a_plug(margin):
    labels = np.ones((10, 80, 80))
    labels[:, :, 40:44] = 0
    labels[3:, 20:22] = labels[3:, 60:62] = 1
    result = result_of_draws(np.pad(labels, [(0, 0), (margin, margin), (margin, margin)]))
    assert result.connection_probability("y") == pytest.approx(0.3) and result.connection_probability("x") == 0
    assert list(result.porosity().loc["closed"]) == pytest.approx(np.array([0.7, 0, 1]) * 38 / 1600, abs=2e-4)
    with pytest.raises(InputError, match="axis"):
        result.connection_probability("z")


def test_pores_are_counted_by_size_in_each_draw():
    labels = np.ones((4, 60, 60))
    labels[:, 10:20, 10:20] = labels[:, 40:44, 10:14] = labels[:1, 40:44, 40:44] = 0
    result = result_of_draws(labels)
    table = result.pore_sizes([0, 3, 6])
    np.testing.assert_allclose(table[["count_lower", "count", "count_upper"]], [[1, 1.25, 2], [1, 1, 1]])
    np.testing.assert_allclose(table["porosity"], [5 / 900, 25 / 900])
    assert result.pore_sizes()["count"].sum() == 2.25
    assert largest_pore(result).value == pytest.approx(10 / np.sqrt(np.pi))
    with pytest.raises(InputError, match="rising"):
        result.pore_sizes([3, 1])


def test_no_part_has_no_porosity():
    with pytest.raises(InputError, match="all air"):
        drawn_result(np.zeros((9, 9))).porosity()
    assert drawn_result(np.zeros((9, 9))).detection_limit() == np.inf


def scanned(result, precision, num_views=48):
    operator = ParallelBeam(result.shape, angles_deg=np.arange(num_views) * 180 / num_views, num_columns=48)
    data = np.zeros(operator.data_shape)
    model = result.model.replace(operator=operator, noise_weights=None)
    return result.replace(model=model, data=data, residuals=data, noise_precisions=data + precision)


def test_a_pores_evidence_is_that_of_its_projections():
    result = scanned(result_of_draws(np.ones((2, 64, 64))), 3.0).replace(class_stds=np.zeros(2))
    pore = ball((64, 64), (31.2, 32.9), 4)
    exact = 3 * np.sum(np.asarray(result.model.cells.project(result.model.operator, pore)) ** 2)
    spectrum = next(precision_spectra(result, 1, np.array([[16, 16]]), (64, 64)))
    assert np.mean(spectrum * np.abs(np.fft.fftn(pore)) ** 2) == pytest.approx(exact, rel=0.03)


def test_the_detection_limit_follows_the_noise_the_blur_and_the_prior():
    result = scanned(result_of_draws(np.ones((2, 64, 64))), 2.0)
    limit = result.detection_limit()
    assert 0.5 < limit < scanned(result, 0.3).detection_limit() / 1.5
    assert result.replace(attrs={"physics": {"blur_std": 1.5}}).detection_limit() > 1.15 * limit
    assert result.replace(model=result.model.replace(granularity=2.0)).detection_limit() > 1.15 * limit


@pytest.mark.parametrize("name", ["result-1.nc", "result-2.nc"])
def test_a_released_result_gives_point_values(name):
    result = load(Path(__file__).parents[1] / "released" / name)
    for table, end in ((result.porosity, "upper"), (result.features, "volume_upper")):
        with pytest.warns(ResultWarning, match="no intervals"):
            assert table()[end].isna().all()
    assert 0 <= result.porosity().loc["total", "value"] < 0.3 and 0 < result.detection_limit() < 8
