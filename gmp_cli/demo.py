"""`gmp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from gmp_cli.outputs import Force, check_outputs, result_files, save_result
from gmp_cli.own_files import DEMO_SCAN


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write.")] = Path(
        "gmp-demo"
    ),
    force: Force = False,
) -> None:
    """Simulate a raw scan of three materials, leave it as scan.h5, then reconstruct and segment it."""
    from inference import reconstruct
    from inference.scan_fit.scores import score_against_truth
    from validation.demo_scan import write_demo_scan

    scan, result = output / "scan.h5", output / "demo.nc"
    check_outputs([(scan, DEMO_SCAN), *result_files(result)], force=force)
    truth = write_demo_scan(scan)
    typer.echo(f"Wrote {scan}: a simulated part with holes and dense inclusions. Fitting it as with --classes 3.")
    posterior = reconstruct(scan, 3, tell=typer.echo)
    typer.echo(posterior.summary())
    scores = score_against_truth(posterior, truth)
    typer.echo(
        f"Against the truth: RMSE {scores['rmse']:.4f} per mm; {scores['wrong_labels']:.2%} of labels are wrong, "
        f"and the fit expects {posterior.label_doubt.mean():.2%}."
    )
    typer.echo(f"Wrote {' and '.join(map(str, save_result(posterior, result)))}")
