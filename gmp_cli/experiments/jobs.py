"""One run: checked when it is built, and fitted when it is called."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gmp_cli.experiments import schema
from gmp_cli.experiments.blind import BlindSolver, checked_range
from gmp_cli.experiments.models import model_options
from gmp_cli.experiments.operators import KEYS, build_operator
from gmp_cli.experiments.plan import Settings, count_channels
from gmp_model import Channels, GaussMarkovPotts, InputError
from gmp_model.scans import ScanOptions, read_scan
from gmp_model.scans.formats import read_array
from gmp_model.scans.simulation import check_simulation, simulate_scan
from gmp_model.scans.stack import reading
from inference import Posterior
from inference.runtime import memory
from inference.scan_fit import Solver, fit_scan
from inference.scan_fit.fitting import spelt_out
from inference.scan_fit.plan import make_plan
from inference.scan_fit.scores import score_against_truth
from inference.scan_fit.several_scans import fit_scans, planned_model

Job = Callable[[], tuple[Posterior, dict[str, float]]]
"""Gives the result, and its scores where the truth is known."""


def build_job(settings: Settings, operator_kinds: list[str]) -> Job:
    solver: Any = Solver(**settings["engine"])
    num_classes, options = model_options(settings["model"], settings.get("priors", {}))
    count = count_channels(settings)
    if "operator" not in settings:
        return _scan_job(settings["data"], num_classes, options, solver)

    if "phantom" in settings:
        phantom = dict(settings["phantom"])
        if "shape" in settings["operator"]:
            raise InputError("With a phantom, shape belongs in [phantom] alone. Remove it from [operator].")
        operator = build_operator(settings["operator"], phantom.pop("shape"), operator_kinds)
    else:
        arrays = [_plain_data(settings, file) for file in _files(settings["data"])]
        operator = build_operator(settings["operator"], arrays[0].shape, operator_kinds)
        is_flat = len(operator.data_shape) == 1
        arrays = [each.ravel() if is_flat and each.size == max(each.shape) else each for each in arrays]
    model = GaussMarkovPotts(Channels([operator] * count) if count else operator, num_classes, **options)
    if settings["operator"]["type"] == "blur" and "sigma_range" in settings["operator"]:
        if "phantom" in settings and not settings["operator"].keys() & {"sigma", "psf"}:
            raise InputError("A phantom needs the true blur as well as sigma_range. Give sigma or psf in [operator].")
        if "phantom" not in settings and settings["operator"].keys() & {"sigma", "psf"}:
            raise InputError("With measured data, sigma_range stands in place of sigma or psf. Give only one of them.")
        solver = BlindSolver(solver, *checked_range(settings["operator"]["sigma_range"]))
    solver.check(model)
    if "phantom" in settings:
        return _simulated_job(model, phantom, solver)
    data: Any = arrays if count else arrays[0]
    model.linearised(data)
    return lambda: (solver.fit(model, data), {})


def _simulated_job(model: GaussMarkovPotts, phantom: dict[str, Any], solver: Solver) -> Job:
    operator = model.channels[0].operator
    channels = [{"levels": levels} for levels in phantom.pop("channel_levels")] if model.has_channels else [{}]
    if len({len(each.get("levels", ())) for each in channels}) > 1:
        raise InputError("channel_levels must list as many levels for each channel, one a material.")
    for own in channels:
        check_simulation(operator, **phantom, **own)
    if model.photons is not None and "photons" not in phantom:
        raise InputError("A model with photons fits counts. Give photons in [phantom] too.")
    if model.is_emission and "background" not in phantom:
        raise InputError(
            'A model with noise = "poisson" fits emission counts. Give background in [phantom], such as 0.'
        )

    def simulated() -> tuple[Posterior, dict[str, float]]:
        scans = [simulate_scan(operator, channel=number, **phantom, **own) for number, own in enumerate(channels)]
        (truth, data), fitted = scans[0], model
        if model.has_channels:
            truth = truth._replace(volume=np.stack([each.volume for each, _ in scans]))
            data = np.stack([each for _, each in scans])
        if "photons" in phantom and model.photons is None:
            # Counts under a Gaussian model: their logs, weighted by the counts.
            data, weights = GaussMarkovPotts(model.operator, 1, photons=phantom["photons"]).linearised(data)
            fitted = model.replace(noise_weights=weights)
        elif "background" in phantom and not model.is_emission:
            data = data - phantom["background"]
        posterior = solver.fit(fitted, data)
        return posterior, score_against_truth(posterior, truth)

    return simulated


def _files(table: dict[str, Any]) -> list[Path]:
    return table["files"] if "files" in table else [table["file"]]


def _scan_job(table: dict[str, Any], num_classes: Any, fit_options: dict[str, Any], solver: Solver) -> Job:
    reading_options = {key: value for key, value in table.items() if key in schema.READING}
    scan, *others = (read_scan(file, **reading_options) for file in _files(table))
    options = ScanOptions(**{key: value for key, value in table.items() if key in schema.PREPARING})
    asked = spelt_out(num_classes, options, solver, fit_options)
    # Planning refuses bad settings, and a problem that is too large, before any run begins.
    if others or "correlation" in fit_options:
        planned_model([scan, *others], asked)
        return lambda: (fit_scans([scan, *others], asked, {}), {})
    make_plan(scan, asked, memory.budget())
    return lambda: (fit_scan(scan, num_classes, options, solver=solver, **fit_options), {})


def _plain_data(settings: Settings, file: Path) -> Any:
    table, kind = settings["data"], settings["operator"]["type"]
    is_ct = "views" in KEYS[kind]
    if is_ct and "photons" not in settings["model"] and settings["model"].get("noise") != "poisson":
        raise InputError(
            "A measured CT scan takes its geometry from its file and from [data]. Remove [operator], and "
            "give angle_range, pixel_size, source_origin and source_detector in [data] as needed."
        )
    if extra := sorted(table.keys() - {"file", "files", "dataset"}):
        raise InputError(f'{", ".join(extra)} in [data] is for CT scans, not for type "{kind}". Remove it.')
    if (is_ct or kind == "matrix") and "shape" not in settings["operator"]:
        raise InputError("This operator needs the volume's shape. Add it to [operator], such as shape = [64, 64].")
    if kind == "fourier" and "mask" not in settings["operator"]:
        raise InputError("Measured Fourier data need the mask of their frequencies. Give mask in [operator].")
    if kind == "fourier" and file.suffix.lower() == ".npy":
        # The readers of scans take only real numbers.
        with reading(file):
            return np.load(file)
    return read_array(file, table.get("dataset"))
