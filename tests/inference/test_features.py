"""The table of pores and inclusions, the meshes, and the summary in a notebook, on results drawn by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from gmp_model import InputError, ResultWarning, lazy
from inference import load
from inference.results.measuring.features import feature_voxels
from inference.results.rounding import significant, with_interval
from tests.drawn_results import ball, drawn_result, result_of_draws

pytestmark = pytest.mark.filterwarnings("ignore:This result keeps no draws")

SHAPE, SPACING = (36, 40, 44), [0.5, 0.25, 0.25]
MILLIMETRES = {"spacing": SPACING, "unit": "mm"}


@pytest.fixture(scope="module")
def part():
    """A ball with a pore, an inclusion, and a speck of air that fills no voxel."""
    pore, inclusion = ball(SHAPE, (15.5, 12.2, 25.3), 4), ball(SHAPE, (24, 24, 16.4), 3)
    pore[10, 25, 20] = 0.3
    return drawn_result(ball(SHAPE, (17.5, 19.5, 21.5), 16) - pore - inclusion, inclusion, attrs=MILLIMETRES)


def test_features_have_their_size_and_place_in_the_scans_units(part):
    with pytest.warns(ResultWarning, match="no intervals"):
        table = part.features()
    assert table[["volume_lower", "volume_upper", "diameter_lower", "diameter_upper"]].isna().all(axis=None)
    assert list(table["material"]) == [0, 2, 0] and not table["cut_by_grid"].any()
    # A ramp one voxel wide adds a quarter of the radius to its cube.
    volumes = np.array([4 / 3 * np.pi * (64 + 1), 4 / 3 * np.pi * (27 + 0.75), 0.3]) * np.prod(SPACING)
    np.testing.assert_allclose(table["volume"], volumes, rtol=0.01)
    np.testing.assert_allclose(table.loc[0, ["x", "y", "z"]].astype(float), [0.95, -1.825, -1], atol=0.01)
    assert list(table.loc[2, ["slice", "row", "column"]]) == [10, 25, 20]
    assert list(table["probability"] > 0.9) == [True, True, False]
    assert list(part.features(material=2)["volume"]) == [table.loc[1, "volume"]]
    for wrong in (3, -1, "air"):
        with pytest.raises(InputError, match="material"):
            part.features(wrong)


def test_probabilities_and_intervals_are_counted_from_the_draws():
    labels = np.ones((39, 40, 40))
    for number, draw in enumerate(labels):
        draw[6:10, 6:16] = 0
        draw[10:14, 6:16].flat[:number] = 0
        draw[28:30, 28:30] = number % 3 > 0
        draw[30, 8] = number % 2
    result = result_of_draws(labels)
    table = result.features()
    assert list(table["probability"]) == [1, pytest.approx(1 / 3)]
    np.testing.assert_allclose(table[["volume_lower", "volume", "volume_upper"]], [[10, 14.75, 19.5], [0, 1 / 3, 1]])
    assert table.loc[0, "diameter_lower"] == pytest.approx(2 * np.sqrt(10 / np.pi))
    assert list(result.features(prob=0.5).loc[0, ["volume_lower", "volume_upper"]]) == pytest.approx([12.25, 17.25])
    assert list(zip(*feature_voxels(result, table.loc[1]), strict=True)) == [(14, 14)]


def test_a_crack_that_each_draw_has_as_beads_is_one_feature():
    labels = np.ones((12, 90, 90))
    for number, draw in enumerate(labels):
        for at in range(20 + number, 68, 12):
            draw[at : at + 2, at // 2 + 20 : at // 2 + 22] = 0
    table = result_of_draws(labels, 3).features()
    assert len(table) == 1 and table.loc[0, "probability"] == 1 and table.loc[0, "sphericity"] < 0.3
    assert table.loc[0, "length"] == pytest.approx(np.hypot(48, 24) / 3, abs=1.5)


@pytest.mark.parametrize("ndim", [2, 3])
def test_lengths_and_distances_are_those_of_the_shapes(ndim):
    shape, middle, across = (44,) * ndim, np.full(ndim, 21.5), np.ones(ndim) / np.sqrt(ndim)
    pores = ball(shape, middle + 11 * across, 4) + ball(shape, middle + across, 2.5)
    pores[(slice(11, 14), slice(13, 25), slice(15, 21))[:ndim]] = 1
    table = drawn_result(ball(shape, middle, 19) - pores, attrs={"spacing": [2.0] * ndim}).features()
    large, box, small = (table.loc[(table["length"] - each).abs().idxmin()] for each in (16, 26, 10))
    assert list(large[["length", "depth", "gap"]]) == pytest.approx([16, 8, 7], abs=0.5)
    assert list(small[["length", "depth", "gap"]]) == pytest.approx([10, 31, 7], abs=0.5)
    assert min(large["sphericity"], small["sphericity"]) > 0.95
    # Voxels round a box's corners off, which may cost its diagonal one of them.
    assert box["length"] == pytest.approx(2 * np.linalg.norm([3, 12, 6][:ndim]), abs=2)
    exact = {2: 2 * np.sqrt(36 * np.pi) / 30, 3: (36 * np.pi * 216**2) ** (1 / 3) / 252}[ndim]
    assert exact < box["sphericity"] < exact + 0.08


def test_a_body_of_the_part_is_no_inclusion():
    insert, chip = ball((60, 60), (30, 22), 12), ball((60, 60), (30, 46), 2)
    result = drawn_result(ball((60, 60), (29.5, 29.5), 25) - insert - chip, insert, chip)
    assert list(result.features()["material"]) == [3] and len(result.features(material=2)) == 1


@pytest.mark.parametrize("shape", [(80,), (50, 30), (35, 14, 12), (1, 20, 20)])
def test_slabs_change_nothing_in_a_porous_solid_that_fills_the_grid(shape, monkeypatch, tmp_path):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 1.2)
    pores = np.clip((field / field.std() - 0.7) * 2, 0, 1)
    result = drawn_result(1 - pores)
    whole = result.features()
    assert whole["cut_by_grid"].any()
    assert whole["volume"].sum() == pytest.approx(pores.sum(), rel=0.03)
    binary = drawn_result(1.0 * (pores < 0.5)).features()
    pieces, _ = ndimage.label(pores >= 0.5, np.ones((3,) * len(shape)))
    assert list(binary["volume"]) == sorted(np.bincount(pieces.ravel())[1:], reverse=True)
    result.save(tmp_path / "result.nc")
    monkeypatch.setattr(lazy, "SLAB_SIZE", 1)
    pd.testing.assert_frame_equal(load(tmp_path / "result.nc", lazy=True).features(), whole)


def test_a_solid_without_pores_has_an_empty_table(part):
    for solid in (ball((20, 20), (9.5, 9.5), 7), np.ones((5, 6, 7))):
        assert drawn_result(solid).features().empty
    assert list(drawn_result(np.ones((5, 6, 7))).features()) == list(part.features())


@pytest.mark.parametrize("slab_size", [1, 2**20])
def test_a_surface_is_closed_and_lies_within_its_voxels(part, slab_size, monkeypatch):
    monkeypatch.setattr(lazy, "SLAB_SIZE", slab_size)
    mesh = part.surface(2)
    radii = np.linalg.norm((mesh.vertices - [-1.275, 1.125, 3.25]) / SPACING[::-1], axis=1)
    assert np.sqrt(np.mean((radii - 3) ** 2)) < 0.05
    for material in (0, 1):
        mesh = part.surface(material)
        assert mesh.is_watertight and mesh.is_winding_consistent and mesh.units == "mm"
        assert mesh.volume == pytest.approx(part.shares[..., material].sum() * np.prod(SPACING), rel=0.01)


def test_surfaces_of_nothing_and_of_a_slice():
    assert drawn_result(np.zeros((3, 4, 5))).surface(1).is_empty
    with pytest.raises(InputError, match="Only a volume"):
        drawn_result(ball((9, 9), (4, 4), 3)).surface(1)


def test_numbers_are_rounded_to_their_uncertainty():
    assert with_interval(1083456.0, 1079321.0, 1087654.0) == ("1,083,000", "1,079,000", "1,088,000")
    assert with_interval(0.0123456, 0.01219, 0.01251) == ("0.01235", "0.01219", "0.01251")
    assert with_interval(43.21234, 43.21231, 43.21237, most_digits=3) == ("43.2", "43.2", "43.3")
    assert with_interval(-0.0001, -0.0081, 0.0079) == ("0", "-0.009", "0.008")
    assert with_interval(0.05, 0.05, 0.05) == ("0.05",) * 3
    assert significant(295.8765432109876, 5) == "295.88" and significant(1.26e-9, 2).endswith("10⁻⁹")


def test_a_notebook_shows_warnings_first_and_escapes_them(part):
    shown = part.replace(warnings=("<script>",), converged=False, engine="VBA")._repr_html_()
    assert "<script>" not in shown and "mm³" in shown
    assert shown.index("&lt;script") < shown.index("did not finish") < shown.index("too small") < shown.index("<table")
    assert "Warning" not in part._repr_html_()


def test_specks_throughout_the_host_do_not_join_its_inclusions():
    body, beads = ball((40, 40), (19.5, 19.5), 17), ball((40, 40), (14, 12), 3) + ball((40, 40), (25, 27), 2.5)
    dense = np.maximum(beads, 0.08 * (body > 0.99))
    table = drawn_result(body - dense, dense).features(material=2)
    assert table[["row", "column"]].to_numpy().tolist() == [[14, 12], [25, 27]]
