"""Two scans of one object, by the command; and channels, texture and emission counts in experiment files."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from gmp_cli.experiments.jobs import build_job
from gmp_cli.experiments.plan import read_experiment
from gmp_model import InputError, ParallelBeam
from inference import load
from inference.scan_fit import Solver

# The body is like the left inclusion in the first scan, and the two inclusions are alike in the second.
LEVELS = np.array([[0, 0.02, 0.02, 0.04], [0, 0.01, 0.025, 0.025]])
ROWS, COLUMNS = np.indices((24, 24)) - 11.5
LABELS = (np.hypot(ROWS, COLUMNS) < 10) + sum(k * (np.hypot(ROWS, COLUMNS - at) < 3.2) for k, at in ((1, -4), (2, 4)))
OPTIONS = "-k", 4, "--angle-range", 0, 174, "--line-integrals", "--center", 11.5, "--keep-stripes"


def write_scans():
    matrix = ParallelBeam((24, 24), angles_deg=np.arange(30) * 6.0, num_columns=24).to_sparse()
    for name, levels, seed in zip(("low.npy", "high.npy"), LEVELS, (0, 1), strict=True):
        np.save(name, np.random.default_rng(seed).normal(matrix @ levels[LABELS].ravel(), 0.004).reshape(30, 24))


def test_two_scans_tell_apart_what_neither_does(gmp):
    write_scans()
    printed = gmp("reconstruct", "low.npy", "high.npy", *OPTIONS, "--tiff", "stacks")
    fit = load("low.nc")
    assert fit.summary() in printed and "--draws" in printed and not fit.warnings
    assert np.abs(fit.class_means[:, fit.labels] - LEVELS[:, LABELS]).max() < 0.002
    assert [each["scan"] for each in fit.attrs["scans"]] == ["low.npy", "high.npy"]
    np.testing.assert_allclose(tifffile.imread("stacks/channel_1/mean.tif"), fit.mean[1], rtol=1e-6)
    assert sorted(path.name for path in Path().glob("low.*")) == ["low.nc", "low.npy", "low.png"]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["narrow.npy"], "their grids are (24, 24) and (20, 20)"),
        (["high.npy", "--cells", 2], "Leave out --cells"),
        (["high.npy", "--class-means", "0,?,?,?"], "--class-means is for one scan"),
        (["high.npy", "--draws", 2], "at least 4"),
        (["high.npy", "-o", "high.npy", "--force"], "would overwrite an input"),
        (["missing.npy"], "missing.npy"),
    ],
)
def test_what_two_scans_cannot_honour_is_refused(gmp, more, message):
    np.save("narrow.npy", np.ones((30, 20)))
    for name in ("low.npy", "high.npy"):
        np.save(name, np.ones((30, 24)))
    assert message in gmp("reconstruct", "low.npy", *more, *OPTIONS, fails=True)
    assert not list(Path().glob("*.nc*"))


def fitted_by(text, tmp_path, monkeypatch):
    """The model and the data that an experiment file hands to its engine."""

    class Fitted(Exception):
        pass

    def fit(_, model, data):
        raise Fitted(model, data)

    monkeypatch.setattr(Solver, "fit", fit)
    (tmp_path / "e.toml").write_text(f'[operator]\ntype = "identity"\n{text}')
    (run,) = read_experiment(tmp_path / "e.toml").runs
    with pytest.raises(Fitted) as handed:
        build_job(run.settings, ["identity"])()
    return handed.value.args


def test_an_experiment_file_names_each_variant(tmp_path, monkeypatch):
    phantom = "[phantom]\nshape = [32, 32]\nchannel_levels = [[0, 900], [0, 300]]\nclass_std = 80\ncorrelation = 0.9\n"
    settings = '[model]\nclasses = 2\nnoise = "poisson"\nbackground = 3\ncorrelations = [0, 0.9]\n'
    model, data = fitted_by(f"{phantom}background = 3\n{settings}", tmp_path, monkeypatch)
    assert model.is_emission and (model.background == 3).all() and model.correlation.tolist() == [[0, 0.9]] * 2
    body = data[:, 12:20, 12:20]
    assert data.dtype.kind == "i" and np.median(body[0] - body[1]) == pytest.approx(600, abs=30)
    assert np.median(np.abs(np.diff(body[1]))) < 45

    for name, array in {"a": data[0], "b": data[1], "dark": np.full((32, 32), 2.0)}.items():
        np.save(tmp_path / f"{name}.npy", array)
    measured = '[data]\nfiles = ["a.npy", "b.npy"]\n[model]\nclasses = 2\nnoise = "poisson"\nbackground = "dark.npy"\n'
    model, read = fitted_by(f'{measured}correlation = "auto"', tmp_path, monkeypatch)
    assert model.correlation == "auto" and (model.background == 2).all() and np.array_equal(read, data)
    with pytest.raises(InputError, match="Give background in"):
        fitted_by(phantom + settings, tmp_path, monkeypatch)
