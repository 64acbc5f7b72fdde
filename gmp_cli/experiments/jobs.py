"""One run: checked when it is built, and fitted when it is called."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmp_cli.experiments import schema
from gmp_cli.experiments.models import model_options
from gmp_cli.experiments.operators import KEYS, build_operator
from gmp_cli.experiments.plan import Settings
from gmp_model import GaussMarkovPotts, InputError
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

Job = Callable[[], tuple[Posterior, dict[str, float]]]
"""Gives the result, and its scores where the truth is known."""


def build_job(settings: Settings, operator_kinds: list[str]) -> Job:
    solver = Solver(**settings["engine"])
    num_classes, options = model_options(settings["model"], settings.get("priors", {}))
    if "operator" not in settings:
        return _scan_job(settings["data"], num_classes, options, solver)

    if "phantom" in settings:
        phantom = dict(settings["phantom"])
        if "shape" in settings["operator"]:
            raise InputError("With a phantom, shape belongs in [phantom] alone. Remove it from [operator].")
        operator = build_operator(settings["operator"], phantom.pop("shape"), operator_kinds)
    else:
        data = _plain_data(settings)
        operator = build_operator(settings["operator"], data.shape, operator_kinds)
        data = data.ravel() if len(operator.data_shape) == 1 and data.size == max(data.shape) else data
    model = GaussMarkovPotts(operator, num_classes, **options)
    solver.check(model)
    if "phantom" in settings:
        check_simulation(operator, **phantom)
        if model.photons is not None and "photons" not in phantom:
            raise InputError("A model with photons fits counts. Give photons in [phantom] too.")
    else:
        model.linearised(data)

    def simulated() -> tuple[Posterior, dict[str, float]]:
        truth, data = simulate_scan(operator, **phantom)
        fitted = model
        if "photons" in phantom and model.photons is None:
            # Counts under a Gaussian model: their logs, weighted by the counts.
            data, weights = GaussMarkovPotts(operator, 1, photons=phantom["photons"]).linearised(data)
            fitted = model.replace(noise_weights=weights)
        posterior = solver.fit(fitted, data)
        return posterior, score_against_truth(posterior, truth)

    return simulated if "phantom" in settings else lambda: (solver.fit(model, data), {})


def _scan_job(table: dict[str, Any], num_classes: Any, fit_options: dict[str, Any], solver: Solver) -> Job:
    scan = read_scan(table["file"], **{key: value for key, value in table.items() if key in schema.READING})
    options = ScanOptions(**{key: value for key, value in table.items() if key in schema.PREPARING})
    # This refuses bad settings, and a problem that is too large, before any run begins.
    make_plan(scan, spelt_out(num_classes, options, solver, fit_options), memory.budget())
    return lambda: (fit_scan(scan, num_classes, options, solver=solver, **fit_options), {})


def _plain_data(settings: Settings) -> Any:
    table, kind = settings["data"], settings["operator"]["type"]
    is_ct = "views" in KEYS[kind]
    if is_ct and "photons" not in settings["model"]:
        raise InputError(
            "A measured CT scan takes its geometry from its file and from [data]. Remove [operator], and "
            "give angle_range, pixel_size, source_origin and source_detector in [data] as needed."
        )
    if extra := sorted(table.keys() - {"file", "dataset"}):
        raise InputError(f'{", ".join(extra)} in [data] is for CT scans, not for type "{kind}". Remove it.')
    if (is_ct or kind == "matrix") and "shape" not in settings["operator"]:
        raise InputError("This operator needs the volume's shape. Add it to [operator], such as shape = [64, 64].")
    if kind == "fourier" and "mask" not in settings["operator"]:
        raise InputError("Measured Fourier data need the mask of their frequencies. Give mask in [operator].")
    if kind == "fourier" and table["file"].suffix.lower() == ".npy":
        # The readers of scans take only real numbers.
        with reading(table["file"]):
            return np.load(table["file"])
    return read_array(table["file"], table.get("dataset"))
