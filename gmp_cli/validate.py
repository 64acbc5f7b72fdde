"""`gmp validate`: how far VBA can be trusted, measured against MCMC."""

from pathlib import Path
from typing import Annotated

import typer

from gmp_cli.outputs import Force, check_outputs
from gmp_cli.own_files import FIGURES, PAGE, PICTURE, RESULT

_STUDY_HELP = (
    "denoising, deconvolution, full-view, sparse-view, few-view, limited-angle, 3d, ablation, ablation-ct, jmap, "
    "paper or schedules; a set of them: quick or all; or ranks, for simulation-based calibration."
)


def validate(
    study: Annotated[str, typer.Argument(help=_STUDY_HELP)] = "quick",
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Gets a folder for each study.")
    ] = Path("gmp-validation"),
    seed: Annotated[int, typer.Option(min=0, help="Picks the phantom, the noise and the chains.")] = 0,
    draws: Annotated[
        int | None, typer.Option(min=4, help="Sweeps of each chain. By default, the study's own number.")
    ] = None,
    force: Force = False,
) -> None:
    """Measure VBA against MCMC on simulated problems, and write a report of each."""
    from validation.ranks import rank_study
    from validation.studies import files_of_set, run_set
    from validation.tables import text_table

    kinds = {".nc": RESULT, ".json": FIGURES, ".html": PAGE, ".png": PICTURE}
    paths = ["ranks/ranks.json", "ranks/ranks.png"] if study == "ranks" else files_of_set(study)
    check_outputs([(output / path, kinds[Path(path).suffix]) for path in paths], force=force)
    if study == "ranks":
        ranks = rank_study(seed=seed, num_draws=draws) if draws else rank_study(seed=seed)
        ranks.save(output / "ranks")
        typer.echo(f"{text_table(ranks.rows())}\nWrote {output / 'ranks' / 'ranks.png'}")
        return
    rows = []
    for outcome in run_set(study, output, seed=seed, num_draws=draws):
        typer.echo(f"Wrote {output / outcome.name / 'report.html'}")
        if not outcome.reference.converged:
            typer.echo("Warning: no verdict, as the reference has not converged. Raise --draws.", err=True)
        rows += outcome.rows()
    typer.echo(f"\n{text_table(rows)}\n")
    typer.echo("Pairs: 95% cover is of all / doubtful voxels; sd ratio is on the rest / doubtful voxels.")
