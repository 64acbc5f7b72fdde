"""Carrying out an experiment's runs, except those that are finished."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gmp_cli.experiments.comparison import write_comparison
from gmp_cli.experiments.jobs import build_job
from gmp_cli.experiments.plan import Experiment, Run
from gmp_cli.outputs import Outputs, check_outputs, figure_path, save_figure, stack_files, write_text
from gmp_cli.own_files import COMPARISON, PICTURE, RESULT_OF_A_RUN
from gmp_cli.report_page import render_report, shown_channel
from gmp_model import InputError
from inference import Posterior, load
from inference.scan_fit import export_tiffs
from inference.scan_fit.scores import describe_fit


def run_experiment(experiment: Experiment, tell: Callable[[str], object], force: bool = False) -> None:
    """A run that fails does not hold up the others. It is reported at the end."""
    runs, folder = experiment.runs, experiment.folder
    kinds = [run.settings["operator"]["type"] for run in runs if "operator" in run.settings]
    for run in runs:
        build_job(run.settings, kinds)
    check_outputs(_outputs(experiment), force=force)

    rows, failures = [], []
    for number, run in enumerate(runs, 1):
        path = folder / f"{run.name}.nc"
        posterior = _finished(run, folder)
        tell(f"[{number}/{len(runs)}] {run.name}{'' if posterior is None else ': finished already, skipped'}")
        if posterior is None:
            try:
                posterior = _fit(run, kinds)
            except InputError as error:
                failures.append(f"{run.name}: {error}")
                continue
            for note in posterior.attrs.get("notes", []):
                tell(f"    {note}")
            posterior.save(path)
        _write_extras(posterior, path, experiment.output)
        figures = describe_fit(posterior) | posterior.attrs["scores"]
        rows.append({"run": run.name, **run.swept, **figures, "warnings": posterior.warnings})
    if rows:
        tell(write_comparison(rows, list(runs[0].swept), folder))
    if failures:
        raise InputError(f"{len(failures)} of {len(runs)} runs failed. The first was {failures[0]}")


def _outputs(experiment: Experiment) -> Outputs:
    folder = experiment.folder
    outputs = [(folder / "comparison.csv", COMPARISON), (folder / "comparison.png", PICTURE)]
    for run in experiment.runs:
        path = folder / f"{run.name}.nc"
        # A run's figure and page are written only where there is none.
        outputs.append((path, RESULT_OF_A_RUN))
        if _lacks_stacks(path, experiment.output):
            stacks = stack_files(path.with_suffix(".tiffs"), run.num_channels)
            outputs += [(file, kind) for file, kind in stacks if file.exists()]
    return outputs


def _lacks_stacks(path: Path, output: dict[str, Any]) -> bool:
    return bool(output.get("tiffs")) and not any(path.with_suffix(".tiffs").rglob("labels.tif"))


def _fit(run: Run, kinds: list[str]) -> Posterior:
    started = time.perf_counter()
    posterior, scores = build_job(run.settings, kinds)()
    scores["seconds"] = round(time.perf_counter() - started, 1)
    return posterior.replace(attrs=posterior.attrs | {"experiment": run.settings, "scores": scores})


def _finished(run: Run, folder: Path) -> Posterior | None:
    """Found by its digest, as the rest of a name changes when another setting is swept."""
    for path in folder.glob(f"*_{run.name.rpartition('_')[2]}.nc"):
        try:
            posterior = load(path)
        except InputError:
            continue
        if "scores" in posterior.attrs:
            renamed = path.rename(folder / f"{run.name}.nc")
            for suffix in (".png", ".html", ".tiffs"):
                if path.with_suffix(suffix).exists() and not renamed.with_suffix(suffix).exists():
                    path.with_suffix(suffix).rename(renamed.with_suffix(suffix))
            return posterior
    return None


def _write_extras(posterior: Posterior, path: Path, output: dict[str, Any]) -> None:
    if output.get("figures", True) and not figure_path(path).exists():
        save_figure(posterior.plot(), figure_path(path))
    if output.get("reports") and not path.with_suffix(".html").exists():
        write_text(path.with_suffix(".html"), render_report(shown_channel(posterior), path.name))
    if _lacks_stacks(path, output):
        export_tiffs(posterior, path.with_suffix(".tiffs"))
