"""What released programs and files rely on."""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
from numpyro.infer.util import log_density

from gmp_cli.experiments.jobs import build_job
from gmp_cli.experiments.plan import read_experiment
from gmp_cli.main import app
from gmp_model import InputError, Physics
from gmp_model.scans import Scan
from inference import VBA, load
from inference.cells import start
from inference.scan_fit import Solver, fit_scan

RELEASED = Path(__file__).with_name("released")
MODULES = ["gmp_model", "gmp_model.scans", "inference", "inference.scan_fit", "inference.vba", "validation"]
METHODS = {"gmp_model.phantoms": ["ellipses"], "validation.cases": ["ct", "denoising", "deconvolution"]}
METHODS |= {"inference": ["VBA.fit", "Gibbs.fit", "Posterior.interval", "Posterior.plot", "Posterior.save"]}
METHODS["inference"] += ["Posterior.site_values", "Posterior.measure"]
MEASURES = "features porosity pore_sizes specific_surface connection_probability detection_limit wall_thickness"
METHODS["inference"] += [f"Posterior.{name}" for name in [*MEASURES.split(), "fit_shape", "deviation"]]


def surface():
    """For each public name and command, its parameters or flags."""
    found = {}
    for module in map(importlib.import_module, dict.fromkeys([*MODULES, *METHODS])):
        for name in [*getattr(module, "__all__", []), *METHODS.get(module.__name__, [])]:
            item = module
            for part in name.split("."):
                item = getattr(item, part)
            is_plain = not callable(item) or name in ("InputError", "ResultWarning", "Projector")
            found[f"{module.__name__}.{name}"] = [] if is_plain else list(inspect.signature(item).parameters)
    for name, command in typer.main.get_command(app).commands.items():
        found[f"gmp {name}"] = [flag for option in command.params for flag in option.opts + option.secondary_opts]
    return found


def test_the_public_surface_is_the_pinned_one():
    """A later file adds names, and gives the whole new list for a name that has gained parameters."""
    pinned = {}
    for path in sorted(RELEASED.glob("surface*.json"), key=lambda path: (len(path.name), path.name)):
        for name, parameters in json.loads(path.read_text()).items():
            assert [each for each in parameters if each in pinned.get(name, [])] == pinned.get(name, []), name
            pinned[name] = parameters
    assert surface() == pinned


@pytest.mark.parametrize(
    "path",
    [
        "inference.problem.pose",
        "inference.start.start_from",
        "inference.gibbs.Gibbs",
        "inference.refinement.refine",
        "inference.selection.log_evidence",
        "inference.slabs.fit_in_slabs",
        "inference.vba.updates.update_volume",
        "inference.vba.algorithm.step",
    ],
)
def test_released_import_paths_work(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(module), name).__name__ == name


def test_a_released_result_opens_whole():
    result = load(RELEASED / "result-1.nc")
    assert result.converged and result.model.operator.center == 15.2 and result.attrs == {"sample": "two discs"}
    np.testing.assert_allclose(result.class_means, [0, 0.5], atol=0.03)
    np.testing.assert_allclose(result.data - result.model.operator.forward(result.mean), result.residuals, atol=1e-4)
    assert result.to_arviz().posterior["volume"].shape[2:] == (20, 20)


def test_a_released_checkpoint_resumes(tmp_path):
    result = load(RELEASED / "result-1.nc")
    path = shutil.copy(RELEASED / "checkpoint-1.npz", tmp_path)
    seen = []
    resumed = VBA(result.model).fit(result.data, checkpoint=path, resume=True, callback=seen.append)
    assert seen[0].number == 3
    np.testing.assert_allclose(resumed.mean, result.mean, atol=5e-3)


def test_a_released_result_with_physics_opens_whole():
    result = load(RELEASED / "result-2.nc")
    assert (
        result.engine == "VBA with physics" and result.model.physics == Physics() and result.shares.shape == (24, 24, 3)
    )
    assert result.attrs["physics"]["blur_std"] == pytest.approx(0.8, abs=0.2) and "blur: sd" in result.summary()
    assert np.isfinite(log_density(result.model, (result.data,), {}, result.site_values())[0])


def test_a_released_checkpoint_with_physics_is_the_start(tmp_path, monkeypatch):
    """With its stages, as a stopped `fit_scan` left them."""
    for path in RELEASED.glob("physics-checkpoint-1.npz*"):
        (shutil.copytree if path.is_dir() else shutil.copy)(path, tmp_path / path.name)
    stored, begin, starts = np.load(RELEASED / "scan-2.npz"), start.begin, []
    monkeypatch.setattr(start, "begin", lambda *given: starts.append(given[2]) or begin(*given))
    scan = Scan(stored["counts"], stored["angles_deg"], counts=True, flats=stored["flats"])
    solver = Solver(checkpoint=tmp_path / "physics-checkpoint-1.npz", resume=True, draws=0)
    fit = fit_scan(scan, 3, physics=Physics(), solver=solver)
    shares = [np.load(RELEASED / "physics-checkpoint-1.npz")[f"shares.{k}"] for k in range(3)]
    np.testing.assert_array_equal(starts[0].labels, np.argmax(shares, axis=0))
    assert fit.engine == "VBA on cells" and np.mean(fit.labels != load(RELEASED / "result-2.nc").labels) < 0.05


def test_a_newer_checkpoint_is_refused(tmp_path):
    result = load(RELEASED / "result-1.nc")
    np.savez(tmp_path / "newer.npz", header=json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        VBA(result.model).fit(result.data, checkpoint=tmp_path / "newer.npz", resume=True)


def test_a_released_experiment_file_plans_the_same_runs():
    runs = read_experiment(RELEASED / "experiment-1.toml").runs
    assert [run.name for run in runs] == (RELEASED / "experiment-1-runs.txt").read_text().split()
    assert all(callable(build_job(run.settings, ["parallel"])) for run in runs)
