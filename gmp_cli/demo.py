"""`gmp demo`."""

from pathlib import Path
from typing import Annotated

import typer

from gmp_cli.outputs import check_output, save_result


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to write.")] = Path(
        "gmp-demo"
    ),
) -> None:
    """Simulate a sparse-view scan of three materials, then reconstruct and segment it."""
    from gmp_model import GaussMarkovPotts, ParallelBeam
    from gmp_model.scans.simulation import simulate_scan
    from inference import VBA
    from inference.scan_fit.scores import score_against_truth

    result = output / "demo.nc"
    check_output(result)
    typer.echo("Simulating 24 noisy views of a 128 x 128 phantom with materials at 0, 0.5 and 1.")
    operator = ParallelBeam((128, 128), angles_deg=[7.5 * view for view in range(24)], num_columns=184)
    truth, data = simulate_scan(operator, snr_db=30)
    posterior = VBA(GaussMarkovPotts(operator, num_classes=3)).fit(data)
    typer.echo(posterior.summary())
    scores = score_against_truth(posterior, truth)
    typer.echo(f"Against the phantom: RMSE {scores['rmse']:.3f}, {scores['wrong_labels']:.2%} of labels wrong.")
    typer.echo(f"Wrote {' and '.join(map(str, save_result(posterior, result)))}")
