"""Draws of the whole volume, from those of its slabs."""

import h5py
import numpy as np
import pytest

from inference.results import cell_draws, in_parts
from inference.scan_fit.large import joined_draws
from tests.drawn_results import result_of_draws


def test_runs_of_cells_join_in_any_order_where_they_share_a_byte(tmp_path):
    labels, path = np.random.default_rng(0).integers(3, size=(4, 7, 5, 3), dtype=np.uint8), tmp_path / "r.nc"
    in_parts.reserve_draws(path, cell_draws.cell_draws(np.zeros((2, 2, 2, 1), np.uint8), np.arange(2)), labels[0].size)
    runs = [slice(2, 3), slice(0, 2), slice(3, 7)]
    shared = {15 * run.start: in_parts.write_draws(path, labels[:, run], 15 * run.start, 3) for run in runs}
    for _ in range(2):  # A run may be killed after it, and resumed.
        in_parts.join_draws(path, shared)
    with h5py.File(path) as file:
        stored = file["cell_draws/labels"][:].reshape(4, 2, -1)
    np.testing.assert_array_equal([cell_draws.unpacked(bits, (7, 5, 3)) for bits in stored], labels)


@pytest.mark.parametrize(
    ("own", "expected"),
    [([7, 3, 9, 5], [5, 9, 3, 7]), ([8, 2], [2, 8, 2, 8]), ([7, 1, 3, 1, 9, 1, 5, 1], [5, 9, 3, 7])],
    ids=["as many", "fewer", "more"],
)
def test_a_slabs_draws_rise_and_fall_with_the_pilots(own, expected):
    def slab(heights):
        return result_of_draws([np.broadcast_to(np.arange(10) < height, (2, 2, 10)) for height in heights])

    pilot, other, everything = slab([4, 8, 1, 6]), slab(own), slice(None)
    aligned = joined_draws.aligned(other, *(joined_draws.scores(each, everything) for each in (other, pilot)))
    assert aligned.measure(lambda shares: 2 * shares[..., 1].sum()).tolist() == expected
    # Each keeps the parameters that were drawn with it.
    means = [each.groups["posterior"]["class_means"].values[0] for each in (aligned, other)]
    np.testing.assert_array_equal(means[0], means[1][[own.index(height) for height in expected]])
