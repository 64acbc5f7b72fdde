"""Free poses, against closed-form chords through a ball and against the circular projector."""

import equinox as eqx
import jax
import numpy as np
import pytest

from gmp_model import ConeBeam, InputError, VectorBeam, check_operator
from gmp_model.operators.storage import describe, rebuild
from gmp_model.scans import Scan, ScanOptions, read_scan
from gmp_model.scans.geometry import plan_operator
from inference.scan_fit import fit_scan
from tests.poses import helix

CONE = {"source_origin": 60.0, "source_detector": 120.0, "pixel_size": 2.0}


def chords(vectors, rows, columns, beam, centre, radius, rays=3):
    """The mean over each pixel."""
    first, middle, across, up = vectors.reshape(-1, 4, 1, 1, 3).transpose(1, 0, 2, 3, 4)
    v, u = ((np.arange(rays * size) + 0.5) / rays - size / 2 for size in (rows, columns))
    points = middle + v[:, None, None] * up + u[:, None] * across
    along = points - first if beam == "cone" else first + 0 * points
    misses = np.linalg.norm(np.cross(points - centre, along), axis=-1) / np.linalg.norm(along, axis=-1)
    return 2 * np.sqrt(np.maximum(radius**2 - misses**2, 0)).reshape(-1, rows, rays, columns, rays).mean(axis=(2, 4))


def ball(shape, centre, radius):
    z, y, x = np.meshgrid(*[(np.arange(4 * size) + 0.5) / 4 - size / 2 for size in shape], indexing="ij")
    inside = np.linalg.norm(np.stack([x, y, z], axis=-1) - centre, axis=-1) < radius
    return inside.reshape([part for size in shape for part in (size, 4)]).mean(axis=(1, 3, 5))


@pytest.mark.parametrize("beam", ["cone", "parallel"])
def test_any_pose_gives_the_chords_of_a_ball(beam):
    frames = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 3, 3)))[0]
    ahead, across, up = frames.transpose(1, 0, 2)
    pose = [-40 * ahead, 20 * ahead + up, 1.5 * across, 1.2 * up] if beam == "cone" else [ahead, up, across, 0.8 * up]
    operator = VectorBeam((18, 16, 20), vectors=np.hstack(pose), num_rows=22, num_columns=20, beam=beam)
    expected = chords(operator.vectors, 22, 20, beam, [2, -1, 1], 6)
    seen = np.asarray(operator.forward(ball(operator.shape, [2, -1, 1], 6)))
    # Voxels blur the rim.
    assert np.linalg.norm(seen - expected) < 0.05 * np.linalg.norm(expected)
    assert seen.sum() == pytest.approx(expected.sum(), rel=0.005)
    np.testing.assert_array_equal(rebuild(*describe(operator)).vectors, operator.vectors)
    if beam == "cone":
        check_operator(operator)


@pytest.mark.parametrize(
    ("beam", "pixel"), [("cone", (2, 2)), ("cone", (-1.4, -2)), ("cone", (2.5, -1.6)), ("parallel", (-0.8, 1))]
)
def test_an_upright_orbit_gives_the_chords_of_a_ball(beam, pixel):
    """Stored in single precision, with the rows or the columns reversed, and with all shifted in each view."""
    vectors = np.float32(0.5 * helix(7, 1.5, 14, 40, pixel, wobble=1.5, beam=beam))
    operator = VectorBeam((18, 16, 20), vectors=vectors, num_rows=12, num_columns=20, voxel_size=0.5, beam=beam)
    expected = chords(operator.vectors, 12, 20, beam, [1, -0.5, 0.5], 3)
    seen = np.asarray(operator.forward(ball(operator.shape, [2, -1, 1], 6)))
    assert operator.is_upright and np.linalg.norm(seen - expected) < 0.05 * np.linalg.norm(expected)
    assert seen.sum() == pytest.approx(expected.sum(), rel=0.005)


@pytest.mark.parametrize("change", [{2: 1e-3, 8: 1e-3}, {9: 1e-3}, {0: 0.1}, {11: 1e-3}, {11: -4}])
def test_one_view_that_strays_makes_all_poses_free(change):
    """Its columns or its rows lean, its source is further off, or its pixels are taller or upside down."""
    vectors = helix(5, 1, 4, 30)
    vectors[1, list(change)] += list(change.values())
    assert not VectorBeam((4, 4, 4), vectors=vectors, num_rows=4, num_columns=4).is_upright


def test_a_voxel_of_a_helix_is_seen_while_the_detector_passes_it():
    """Four views rise by a slice, and the detector is six slices tall. The helix begins and ends beyond the grid."""
    operator = VectorBeam((20, 4, 4), vectors=helix(160, 4, 40, 30), num_rows=6, num_columns=4)
    assert operator.views_a_voxel == pytest.approx(24)


def test_a_gradient_of_the_vectors_is_refused_and_not_zero():
    operator = VectorBeam((4, 4, 4), vectors=helix(5, 1, 4, 30), num_rows=4, num_columns=4)

    def total(vectors):
        return eqx.tree_at(lambda each: each.vectors, operator, vectors).forward(np.ones(operator.shape)).sum()

    with pytest.raises(InputError, match="no gradient"):
        jax.grad(total)(operator.vectors)
    assert np.isfinite(total(operator.vectors)) and np.isnan(total(operator.vectors + 1))


def test_a_helix_that_hardly_rises_is_the_circle_with_its_window_and_bins():
    scan = Scan(np.ones((5, 13, 19)), np.arange(5) * 50.0, feed=1e-6, **CONE).part(
        slice(None), slice(1, 13), slice(2, 19)
    )
    options = ScanOptions(bin=2, center=9.6, size=8, voxel_size=2)
    rising, circle = plan_operator(scan, options), plan_operator(scan.replace(feed=None), options)
    circle = circle.replace(shape=rising.shape, z_offset=0)
    volume = ball(rising.shape, [1, -1, 0.5], 2)
    assert isinstance(circle, ConeBeam)
    np.testing.assert_allclose(rising.forward(volume), circle.forward(volume), atol=1e-4)


@pytest.mark.parametrize("vectors", [np.zeros((2, 12)), np.ones((2, 6)), [[0, -1, 0, 0, 9, 0, 1, 0, 0, 0, 0, 1]]])
def test_impossible_poses_are_refused(vectors):
    with pytest.raises(InputError, match="vectors"):
        VectorBeam((4, 4, 4), vectors=vectors, num_rows=4, num_columns=4)


@pytest.mark.parametrize(("beam", "first"), [("cone", [0, -60, 0]), ("parallel", [0, 1, 0])])
def test_a_files_vectors_are_converted_to_the_unit_asked_for(tmp_path, beam, first):
    vectors = np.tile([*first, 0, 60, 0, 2, 0, 0, 0, 0, 2.0], (4, 1))
    np.savez(path := tmp_path / "s.npz", data=np.ones((4, 6, 8)), vectors=vectors, unit="mm")
    own, asked = (plan_operator(read_scan(path, unit=unit), ScanOptions()) for unit in (None, "um"))
    assert own.beam == asked.beam == beam and asked.voxel_size == pytest.approx(1000 if beam == "cone" else 2000)
    np.testing.assert_allclose(asked.forward(np.ones(own.shape)), 1000 * own.forward(np.ones(own.shape)), rtol=1e-4)
    with pytest.raises(InputError, match="cannot be converted"):
        read_scan(path, unit="thou")
    with pytest.raises(InputError, match="--reverse"):
        read_scan(path, reverse=True)
    with pytest.raises(InputError, match="--center"):
        plan_operator(read_scan(path), ScanOptions(center=2))


@pytest.mark.study
def test_a_helix_reconstructs_as_well_as_a_circle():
    wrong = []
    for feed, rows, turns in [(1e-6, 16, 1), (8.0, 8, 2)]:
        scan = Scan(np.ones((48, rows, 16)), np.arange(48) * 7.5 * turns, feed=feed, **CONE)
        vectors = plan_operator(scan, ScanOptions()).vectors
        data = 0.1 * (
            chords(vectors, rows, 16, "cone", [0, 0, 0], 6) - chords(vectors, rows, 16, "cone", [2, 0, 1], 2.5)
        )
        scan = scan.replace(readings=data + np.random.default_rng(0).normal(0, 0.01, data.shape), counts=False)
        fit = fit_scan(scan if turns > 1 else scan.replace(feed=None), 2)
        truth = ball(fit.mean.shape, [0, 0, 0], 6) - ball(fit.mean.shape, [2, 0, 1], 2.5)
        assert fit.indications().empty
        wrong.append(np.sum(np.abs(fit.labels - truth) > 0.7))
    assert wrong[1] <= 1.5 * wrong[0] + 5
