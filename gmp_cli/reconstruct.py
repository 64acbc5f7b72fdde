"""`gmp reconstruct`."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gmp_cli.checkpoints import bytes_held, choose_checkpoint, how_it_ran
from gmp_cli.outputs import Force, check_outputs, figure_path, result_files, save_figure, save_result, stack_files
from gmp_cli.processes import joined
from gmp_cli.scan_arguments import ScanPath, open_scan, option, taking_scan_arguments

if TYPE_CHECKING:
    from gmp_model import GaussMarkovPotts
    from inference import Posterior
    from inference.scan_fit.ways import Way

_GO_ON = "To go on, repeat the command with --resume."


@taking_scan_arguments(after="like")
def reconstruct(
    scan: ScanPath,
    classes: Annotated[
        str | None, option("K|auto", "The number of materials, air included.", "--classes", "-k")
    ] = None,
    output: Annotated[
        Path | None, option("RESULT.nc", "By default the scan's name, in this folder.", "--output", "-o")
    ] = None,
    quick: Annotated[
        bool, option(None, "Leave out the scan's physics. The error bars are too small.", "--quick")
    ] = False,
    refine: Annotated[bool, option(None, "With --quick, correct its error bars for the noise.", "--refine")] = False,
    resume: Annotated[bool, option(None, "Go on from the checkpoint of a run that was stopped.", "--resume")] = False,
    tiff: Annotated[Path | None, option("FOLDER", "Also write mean, sd and labels as TIFF stacks.")] = None,
    class_means: Annotated[str | None, option("0,?,0.05", "Known attenuations. Each ? is inferred.")] = None,
    like: Annotated[Path | None, option("RESULT.nc", "Take the materials and the instrument from this result.")] = None,
    granularity: Annotated[str | None, option("GAMMA|auto", "The Potts coefficient: larger is smoother.")] = None,
    max_sweeps: Annotated[int | None, option("N", "The most sweeps that VBA may run.")] = None,
    max_memory: Annotated[
        str | None, option("2GB", "The most that the process may hold. A larger scan is fitted in slabs.")
    ] = None,
    distributed: Annotated[
        bool, option(None, "Share the slabs among the processes that Slurm or MPI started.", "--distributed")
    ] = False,
    coordinator: Annotated[str | None, option("HOST:PORT", "Or among these: the address of process 0.")] = None,
    processes: Annotated[int | None, option("N", "With --coordinator: how many there are.")] = None,
    process_id: Annotated[int | None, option("I", "With --coordinator: which this is, from 0.")] = None,
    force: Force = False,
    cells: Annotated[int | None, option("R", "Cells to a voxel's side. By default the fit chooses.")] = None,
    draws: Annotated[int | None, option("N", "Draws of each chain after VBA. 0 stops after VBA.")] = None,
    monochromatic: Annotated[
        bool, option(None, "The beam has one energy, so nothing hardens it.", "--monochromatic")
    ] = False,
    **given: Any,
) -> None:
    """Reconstruct and segment a CT scan, with the uncertainty of both."""
    from gmp_model import InputError
    from gmp_model.files import check_writable
    from inference import load
    from inference.runtime import memory
    from inference.scan_fit import Solver
    from inference.scrutiny import advising

    if quick and (cells, draws) != (None, None):
        raise InputError("--quick has no cells and no draws. Leave out --quick, or --cells and --draws.")
    with memory.limited(max_memory), advising("leave out --quick" * quick):
        with joined(distributed, coordinator, processes, process_id) as leads:
            means, earlier = _known_means(class_means), None if like is None else load(like)
            num_classes = _count_classes(classes, means, earlier)
            gamma = None if granularity is None else _auto_or(float, "--granularity", granularity, 0)
            opened, options = open_scan(scan, given)
            if monochromatic and options.beam_hardening is not None:
                raise InputError("A beam of one energy does not harden. Leave out --monochromatic or --beam-hardening.")
            result = output or Path(f"{scan.resolve().stem}.nc")
            outputs = [*result_files(result), *result_files(_unfinished_path(result)), *stack_files(tiff)]
            check_outputs(outputs, scan, given["angles"], given["flats"], given["darks"], like, force=force)

            checkpoint = choose_checkpoint(check_writable(result), resume)
            solver = Solver(max_sweeps=max_sweeps, refine=refine, checkpoint=checkpoint, resume=resume, draws=draws)
            parts = {name: given[name] for name in ("views", "rows", "columns")}
            job = _Job(
                opened, options, solver, earlier, result, tiff, parts, " Leave out --quick for better ones." * quick
            )
            way = job.choose_way(
                num_classes, quick, cells=cells, monochromatic=monochromatic, class_means=means, granularity=gamma
            )
            shared = job.fit_in_slabs(way.model) if way.in_slabs else None
        # The rest is the first process's alone, so the others have left.
        if leads and shared is not None:
            save_figure(shared.plot(), figure_path(result))
            job.finish(shared)
        elif leads:
            job.fit_in_memory(way.model)


@dataclass(frozen=True)
class _Job:
    scan: Any
    options: Any
    solver: Any
    like: "Posterior | None"
    result: Path
    tiff: Path | None
    attrs: dict[str, Any]
    remedy: str
    """For the error bars of a quick fit, if it was asked for."""

    def choose_way(self, num_classes: int | str, quick: bool, **model_options: Any) -> "Way":
        from inference.scan_fit.ways import choose_way

        was_quick, in_slabs = how_it_ran(self.solver.checkpoint)
        if was_quick and not quick:
            typer.echo(f"{self.solver.checkpoint} is of a quick fit, so this goes on as with --quick.")
        quick = quick or was_quick
        way = choose_way(self.scan, num_classes, self.options, self.solver, quick, in_slabs, **model_options)
        if way.model.physics is None and not quick:
            typer.echo(
                "The scan's physics would not fit in memory, so this runs as with --quick. "
                "Fewer --rows or --bin would make room."
            )
        return way

    def fit_in_slabs(self, model: "GaussMarkovPotts") -> "Posterior":
        from inference.scan_fit.large.fitting import fit_planned_in_slabs

        try:
            return fit_planned_in_slabs(
                self.scan, model, self.options, self.solver, typer.echo, self.like, self.result, self.attrs
            )
        except KeyboardInterrupt:
            typer.echo(f"The finished slabs are kept. {_GO_ON}", err=True)
            raise

    def fit_in_memory(self, model: "GaussMarkovPotts") -> None:
        from gmp_model.files import check_room
        from inference.results.writing import bytes_to_write
        from inference.scan_fit.fitting import fit_planned

        # The stages and the checkpoint hold about as much again, and refining's rounds and the fit before them twice.
        size = bytes_to_write(model.operator, model.num_classes, model.physics is not None)
        held = bytes_held(self.solver.checkpoint)
        check_room(self.result, size + max((3 if self.solver.refines else 1) * size - held, 0))
        fit_planned(self.scan, model, self.options, self.solver, typer.echo, self._write, self.like)

    def finish(self, posterior: "Posterior") -> None:
        """Once the result and its figure are written."""
        from inference.scan_fit import export_tiffs

        written = [self.result, figure_path(self.result), *(export_tiffs(posterior, self.tiff) if self.tiff else [])]
        grid, unit = " x ".join(map(str, posterior.shape)), posterior.attrs["unit"]
        typer.echo(f"{grid} voxels of size {posterior.attrs['spacing'][-1]:.4g} ({unit}); attenuation is per {unit}.")
        typer.echo(posterior.summary())
        if posterior.engine == "VBA" and not self.solver.refines:
            typer.echo(f"The error bars of a quick fit are too small.{self.remedy}")
        elif self.solver.draws == 0:
            typer.echo("Without draws, the error bars are VBA's and too small. Leave out --draws 0 for better ones.")
        typer.echo(f"Wrote {', '.join(map(str, written))}")

    def _write(self, posterior: "Posterior", is_finished: bool) -> None:
        posterior = posterior.replace(attrs=posterior.attrs | self.attrs)
        path = self.result if is_finished else _unfinished_path(self.result)
        save_result(posterior, path)
        if is_finished:
            self.finish(posterior)
            self.solver.checkpoint.unlink(missing_ok=True)
        else:
            typer.echo(f"Wrote the result so far to {path}. {_GO_ON}", err=True)


def _unfinished_path(result: Path) -> Path:
    """An unfinished result never replaces a file that is there."""
    return result.with_suffix(f".interrupted{result.suffix}") if result.exists() else result


def _known_means(text: str | None) -> list[float | None] | None:
    from gmp_model import InputError

    if text is None:
        return None
    with contextlib.suppress(ValueError):
        means = [None if part.strip() == "?" else float(part) for part in text.split(",")]
        if all(mean is None or math.isfinite(mean) for mean in means):
            return means
    raise InputError(f"--class-means must be numbers or ? with commas between, such as 0,?,0.05, not {text!r}.")


def _count_classes(text: str | None, means: list | None, earlier: Any) -> Any:
    from gmp_model import InputError

    if text is None and means is None and earlier is None:
        raise InputError("Give the number of materials, air included, with --classes; or --classes auto.")
    count = "auto" if text is None else _auto_or(int, "--classes", text, 1)
    if count == "auto":
        return len(means) if means else count if earlier is None else earlier.model.num_classes
    if means and len(means) != count:
        raise InputError(
            f"--class-means lists {len(means)} values for {count} classes. "
            "Give one for each, or ? for one that is not known."
        )
    return count


def _auto_or(kind: type, flag: str, text: str, least: int) -> Any:
    from gmp_model import InputError

    with contextlib.suppress(ValueError):
        text = text.strip().lower()
        if text == "auto" or kind(text) >= least:
            return text if text == "auto" else kind(text)
    raise InputError(f"{flag} must be auto or a {'whole ' * (kind is int)}number of at least {least}, not {text!r}.")
