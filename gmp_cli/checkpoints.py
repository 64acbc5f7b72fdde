"""Which checkpoint a run of `gmp reconstruct` uses. One that a stopped run left is never overwritten."""

import glob
import itertools
from pathlib import Path

import typer


def choose_checkpoint(output: Path, resume: bool) -> Path:
    """With `resume`, the latest of those beside `output`. Otherwise the first name that is free."""
    from inference.scan_fit.stages import stages_beside

    usual = output.with_name(f"{output.name}.checkpoint")
    left = {
        Path(str(path).removesuffix(".stages")): path.stat().st_mtime
        for path in sorted(output.parent.glob(f"{glob.escape(usual.name)}*"), key=lambda path: path.stat().st_mtime)
        if path.name.removeprefix(usual.name).removesuffix(".stages").strip("-0123456789") == ""
    }
    if resume and left:
        return max(left, key=left.__getitem__)
    if resume:
        typer.echo(f"There is no {usual}: starting afresh.")
    elif left:
        kept = [path for name in left for path in (name, stages_beside(name)) if path.exists()]
        typer.echo(f"Starting afresh. A stopped run's {' and '.join(map(str, kept))} will be kept, for --resume.")
    names = (usual if number == 1 else Path(f"{usual}-{number}") for number in itertools.count(1))
    return next(name for name in names if name not in left)


def bytes_held(checkpoint: Path) -> int:
    from inference.scan_fit.stages import stages_beside

    return sum(path.stat().st_size for path in (checkpoint, *stages_beside(checkpoint).glob("*")) if path.is_file())


def how_it_ran(checkpoint: Path) -> tuple[bool, bool | None]:
    """Whether the run that left it was a quick one, and whether it was in slabs. None if that is not known."""
    from inference.runtime.checkpoint import stored_run
    from inference.scan_fit.stages import Stages, stages_beside

    if key := Stages(stages_beside(checkpoint)).read("key"):
        return "physics" not in key["model"], key["in_slabs"]
    return stored_run(checkpoint)[0] == "monotone", False if checkpoint.exists() else None
