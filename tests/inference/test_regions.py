"""The fit of a region of a scan, and the part of a result that lies in one."""

import numpy as np
import pytest

from gmp_model import InputError
from gmp_model.scans import Scan
from inference import compare_variants, load, log_evidence, reconstruct, refine
from inference.results import region
from inference.scan_fit.large import layout
from tests.drawn_results import result_of_draws
from tests.inference.test_large_scans import BEAMS, VOLUME, scan_of
from tests.inference.test_plan import GB, header, plan_for
from validation.lab_scans import lab_scan


@pytest.mark.parametrize(
    "bad",
    ["", "0:4", ":,:,:,:", "4:4,:,:", "5:2,:,:", "-2:,:,:", "0:65,:,:", "a:b,:,:", "::2,:,:", np.s_[::2, :, :], 3],
)
def test_a_bad_region_is_refused_before_any_reading_is_loaded(bad):
    with pytest.raises(InputError, match=r"region must (give START:STOP for each axis, within 0:64,|be text)"):
        reconstruct(header(64), 3, region=bad)


def test_several_scans_have_no_region():
    with pytest.raises(InputError, match="Leave out --region"):
        reconstruct([header(64), header(64)], 3, region=":4,:,:")


def test_the_plan_of_a_region_says_what_is_held_and_costs_less():
    whole, part, most = (plan_for(header(900), 900 * GB, region=each) for each in (":,:,:", "100:140,:,:9", "9:,:,:"))
    assert whole.region is None and "region" not in whole.record()
    assert "held at a quick fit" in part.record()["region"]["reason"] and part.cost.seconds < whole.cost.seconds / 3
    assert most.slabs is None and "whole grid is fitted" in most.record()["region"]["reason"]
    assert plan_for(header(900), 900 * GB, region=np.s_[100:140, :, :9]).record() == part.record()


@pytest.mark.parametrize("within", [slice(0, 1), slice(9, 27), slice(20, 32)])
@pytest.mark.parametrize("beam", BEAMS)
def test_the_slabs_of_a_region_keep_each_of_its_slices_once_and_the_rows_that_see_them(beam, within):
    slabs, each = layout.cut(BEAMS[beam], 13, within), np.arange(32)
    assert np.concatenate([each[slab.slices][slab.kept["z"]] for slab in slabs]).tolist() == each[within].tolist()
    rows = np.concatenate([each[slab.rows][slab.kept["row"]] for slab in slabs])
    assert rows.tolist() == each[layout.span(slabs)[1]].tolist()
    if beam == "cone":
        # At the axis a row is as high as a slice, and the two are level in the middle.
        assert np.concatenate([each[slab.own_rows] for slab in slabs]).tolist() == each[within].tolist()
    inside = np.zeros_like(VOLUME)
    inside[within, 6:-6, 6:-6] = 1
    assert set(np.flatnonzero(np.any(BEAMS[beam].forward(inside), axis=(0, 2)))) <= set(rows)


def test_the_draws_of_a_region_are_those_of_its_voxels(tmp_path):
    whole = result_of_draws(np.random.default_rng(0).integers(3, size=(5, 12, 15, 21)), cells=3)
    box = region.parse_region("1:3,:4,2:", whole.shape)
    region.cropped(whole, box).save(tmp_path / "r.nc")
    part, expected = load(tmp_path / "r.nc"), whole.measure(lambda shares: shares[box])
    np.testing.assert_array_equal(part.measure(lambda shares: shares), expected)
    np.testing.assert_array_equal(part.std, whole.std[box])
    np.testing.assert_allclose(
        part.groups["posterior"]["volume_fractions"][0], expected.mean(axis=(1, 2, 3)), atol=1e-6
    )


def test_a_region_alone_is_not_taken_to_explain_the_data():
    part = result_of_draws(np.zeros((2, 4, 4), int)).replace(
        engine="VBA", attrs=region.placed(np.s_[:2, :2], (9, 9), "")
    )
    for work in (refine, log_evidence, lambda fit: compare_variants({"a": fit, "b": fit})):
        with pytest.raises(InputError, match="holds only a region"):
            work(part)


def check_is_at_its_place(part, box):
    assert part.shape == region.shape_of(box) and "region" in part.summary()
    # One voxel out of place would give several times this.
    assert np.sqrt(np.mean((part.mean[:] - VOLUME[box]) ** 2)) < 0.004
    alone = np.zeros_like(VOLUME)
    alone[box] = VOLUME[box]
    return alone


@pytest.mark.parametrize(
    "beam", [pytest.param("parallel", marks=pytest.mark.slow), pytest.param("cone", marks=pytest.mark.study)]
)
def test_a_region_is_fitted_with_the_rest_held(beam, tmp_path):
    box = np.s_[12:19, 3:20, 10:31]
    part = reconstruct(scan_of(beam), 3, output=tmp_path / "r.nc", quick=True, region=box)
    alone = check_is_at_its_place(part, box)
    assert "held at a quick fit" in part.summary() and part.warnings == ()
    # Its operator casts the region's shadow where the scan's does, on the rows that the result holds.
    rows = layout.span(layout.cut(BEAMS[beam], 32, box[0]))[1]
    expected = np.asarray(BEAMS[beam].forward(alone))[:, rows]
    assert np.sqrt(np.mean((part.model.operator.forward(VOLUME[box]) - expected) ** 2)) < 0.05 * expected.std()


@pytest.mark.study
def test_the_region_of_one_slice_is_cut_from_its_whole_fit():
    scan = scan_of("parallel")
    one = Scan(scan.readings[:, 16:17], scan.angles_deg, flats=scan.flats[16:17])
    whole, part = (reconstruct(one, 3, draws=8, region=each) for each in (None, "3:20,10:31"))
    np.testing.assert_array_equal(part.measure(np.copy), whole.measure(lambda shares: shares[3:20, 10:31]))
    assert part.detection_limit() == pytest.approx(whole.detection_limit(), rel=0.25)


@pytest.mark.study
def test_the_error_bars_of_a_region_of_a_cone_hold(tmp_path):
    """Rays that graze the slab's faces must be masked. With them the blur comes out at half, and 76% are within."""
    truth, box = lab_scan("all", 48, cone=True, seed=4), np.s_[18:30, :, :]
    lower, upper = reconstruct(truth.scan, 3, output=tmp_path / "r.nc", region=box).interval()
    is_within = (lower <= truth.volume[box]) & (truth.volume[box] <= upper)
    assert is_within[truth.shares[box].max(axis=-1) < 1].mean() > 0.9
