"""The result, its figure and its file."""

import h5py
import numpy as np
import pytest
import xarray
from scipy import stats

from gmp_model import ConeBeam, GaussMarkovPotts, Identity, InputError
from gmp_model.phantoms import ellipses
from inference import VBA, load

ARRAYS = (
    "mean",
    "std",
    "estimate",
    "labels",
    "label_probabilities",
    "class_means",
    "class_stds",
    "free_energy",
)


@pytest.fixture(scope="module")
def posterior():
    rng = np.random.default_rng(0)
    cone = ConeBeam(
        (6, 14, 12),
        angles_deg=range(0, 360, 30),
        num_rows=9,
        num_columns=20,
        source_origin=40,
        source_detector=50,
    )
    data = cone.forward(ellipses(cone.shape).volume) + 0.5 * rng.normal(size=cone.data_shape)
    model = GaussMarkovPotts(cone, 3, class_means=[0, None, None], noise_weights=rng.uniform(1, 2, 20))
    return VBA(model).fit(data, mask=rng.random(cone.data_shape) > 0.05)


def test_moments_and_intervals_are_those_of_the_mixture(posterior):
    q = posterior.label_probabilities
    means = posterior.conditional_means
    stds = posterior.conditional_stds
    assert posterior.label_doubt.max() > 0.2
    np.testing.assert_allclose(posterior.std**2, (q * (stds**2 + means**2)).sum(-1) - posterior.mean**2, atol=1e-6)
    for end, level in zip(posterior.interval(0.9), (0.05, 0.95), strict=True):
        np.testing.assert_allclose((q * stats.norm.cdf(end[..., None], means, stds)).sum(-1), level, atol=1e-4)
    with pytest.raises(InputError, match=r"0\.95"):
        posterior.interval(95)


def test_the_file_brings_everything_back(posterior, tmp_path):
    posterior.replace(attrs={"note": "é<b>"}).save(tmp_path / "result.nc")
    loaded = load(tmp_path / "result.nc")
    for name in (*ARRAYS, "data", "residuals", "noise_std", "noise_precisions", "converged", "stop_reason"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(posterior, name))
    assert loaded.attrs == {"note": "é<b>"} and loaded.settings == posterior.settings
    assert loaded.model.priors == posterior.model.priors
    np.testing.assert_array_equal(VBA(loaded.model).fit(loaded.data).labels, posterior.labels)
    with xarray.open_dataset(tmp_path / "result.nc") as plain:
        assert plain["label_probabilities"].dims == ("z", "y", "x", "material")


def test_a_failed_save_leaves_the_old_file(posterior, tmp_path, monkeypatch):
    def fill_the_disk(tree, path, **_):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "result.nc").write_bytes(b"old")
    monkeypatch.setattr(xarray.DataTree, "to_netcdf", fill_the_disk)
    with pytest.raises(InputError, match="No space"):
        posterior.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_newer_damaged_and_foreign_files_are_refused(posterior, tmp_path):
    posterior.save(path := tmp_path / "result.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="Upgrade"):
        load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="cut short"):
        load(path)
    xarray.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="not a result"):
        load(path)


def test_a_users_operator_is_put_back_by_the_user(posterior, tmp_path):
    own = type("Own", (Identity,), {})((6, 14, 12))
    changes = {"data": posterior.mean, "residuals": posterior.std, "noise_precisions": posterior.std}
    posterior.replace(model=posterior.model.replace(operator=own, noise_weights=None), **changes).save(
        tmp_path / "r.nc"
    )
    with pytest.raises(InputError, match="your own operator, Own"):
        load(tmp_path / "r.nc").model.operator.forward(posterior.mean)


def test_the_figure_shows_the_slice_asked_for(posterior):
    shown = {axis.get_title(): axis for axis in posterior.plot(z=2).axes}
    np.testing.assert_array_equal(shown["Labels"].images[0].get_array(), posterior.labels[2])
    with pytest.raises(InputError, match="no slice 6"):
        posterior.plot(z=6)
