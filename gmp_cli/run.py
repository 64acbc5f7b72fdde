"""`gmp run`."""

from pathlib import Path
from typing import Annotated

import typer

from gmp_cli.outputs import Force


def run(
    experiment: Annotated[Path, typer.Argument(metavar="EXPERIMENT.toml", help="The study.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Instead of the file's own folder."),
    ] = None,
    force: Force = False,
) -> None:
    """Run and compare every variant in an experiment file, skipping finished ones."""
    from gmp_cli.experiments.plan import read_experiment
    from gmp_cli.experiments.runner import run_experiment

    planned = read_experiment(experiment)
    run_experiment(planned._replace(folder=output or planned.folder), typer.echo, force)
