"""A result that stays on disk gives what the same result gives in memory, and is never read whole."""

import pickle
import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from gmp_model import InputError, lazy
from gmp_model.lazy import LazyArray
from inference import load
from inference.results import figure
from inference.results.writing import to_tree
from inference.runtime import memory
from inference.scan_fit import export, export_tiffs
from tests.drawn_results import ball, drawn_result

ARRAYS = (
    *("mean", "std", "labels", "estimate", "shares", "label_doubt", "label_probabilities", "conditional_stds"),
    *("data", "mask", "residuals", "scaled_residuals", "noise_precisions"),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "result.nc"
    drawn_result(ball((9, 14, 12), (4, 6, 6), 3.5), noise=0.05).save(path)
    return path


@pytest.fixture(scope="module")
def pair(path):
    return load(path, lazy=True), load(path)


@given(st.data())
def test_slices_are_numpys(pair, data):
    name = data.draw(st.sampled_from(ARRAYS))
    stored, held = (getattr(each, name) for each in pair)
    index = data.draw(basic_indices(held.shape, allow_newaxis=True))
    assert isinstance(stored, LazyArray) and isinstance(held, np.ndarray)
    np.testing.assert_array_equal(stored[index], held[index], strict=True)


def test_whatever_else_is_asked_is_as_in_memory(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "SLAB_SIZE", 400)
    stored, held = pair
    assert isinstance(stored.model.noise_weights, LazyArray) and stored.summary() == held.summary()
    np.testing.assert_allclose(stored.volume_fractions, held.shares.mean(axis=(0, 1, 2), dtype=float))
    np.testing.assert_array_equal(stored.interval(0.9), held.interval(0.9))
    np.testing.assert_array_equal(stored.mean[stored.labels == 1] * 2, held.mean[held.labels == 1] * 2)
    assert stored.std.max() == held.std.max()
    with pytest.raises(IndexError):
        stored.mean[9]
    changed = stored.replace(conditional_means=stored.conditional_stds, model=stored.model.replace(granularity=1))
    assert isinstance(changed.mean, LazyArray) and isinstance(changed.model.noise_weights, LazyArray)
    np.testing.assert_array_equal(changed.mean, held.replace(conditional_means=held.conditional_stds).mean)
    stored.save(tmp_path / "again.nc")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(stored.std)), held.std)
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(load(tmp_path / "again.nc"), name), getattr(held, name))


def test_a_result_too_large_for_memory_is_summarised_drawn_and_exported(tmp_path, monkeypatch):
    held = drawn_result(ball((256, 64, 64), (128, 30, 30), 25))
    held.save(tmp_path / "large.nc")
    held.plot()
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    monkeypatch.setattr(lazy, "SLAB_SIZE", 2**14)
    monkeypatch.setattr(figure, "_MOST_IN_A_HISTOGRAM", 2**14)
    monkeypatch.setattr(export, "_MOST_INDEXED_BYTES", 2 * held.labels.size)
    tracemalloc.start()
    stored = load(tmp_path / "large.nc")
    summary, paths = stored.summary(), export_tiffs(stored, tmp_path)
    stored.plot()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < held.mean.nbytes and summary == held.summary()
    for each in paths:
        np.testing.assert_array_equal(tifffile.imread(each), getattr(held, each.stem))


def test_the_figure_shows_a_slice_that_meets_the_part_if_the_middle_does_not():
    for centre, shown in (4, 4), (10, 12):
        titles = [axis.get_title() for axis in drawn_result(ball((24, 12, 12), (centre, 6, 6), 3.2)).plot().axes]
        assert abs(int(titles[0].removeprefix("Posterior mean, slice ")) - shown) <= (centre == 4)


def test_damage_that_is_met_late_is_named(path, tmp_path):
    packed = {"/": {"mean": {"zlib": True, "chunksizes": (1, 14, 12)}}}
    to_tree(load(path)).to_netcdf(copy := tmp_path / "damaged.nc", engine="h5netcdf", encoding=packed)
    with h5py.File(copy, "r+") as file:
        file["mean"].id.write_direct_chunk((5, 0, 0), b"not deflated")
    stored = load(copy, lazy=True)
    np.testing.assert_array_equal(stored.mean[4], load(path).mean[4])
    with pytest.raises(InputError, match="damaged"):
        export_tiffs(stored, tmp_path / "tiffs")
    assert not list((tmp_path / "tiffs").iterdir())
