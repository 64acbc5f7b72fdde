"""The `gmp` command: its subcommands, and how it ends when something is wrong."""

import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

from gmp_cli.demo import demo
from gmp_cli.inspect import inspect
from gmp_cli.reconstruct import reconstruct
from gmp_cli.report import report
from gmp_cli.run import run
from gmp_cli.startup import cache_compiled_code, prepare_to_fit
from gmp_cli.termination import Termination
from gmp_cli.validate import validate

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (demo, inspect, reconstruct, run, validate, report):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"gmp {version('gauss-markov-potts')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Reconstruction, segmentation and uncertainty from CT scans and other noisy linear measurements."""


def main(arguments: list[str] | None = None) -> NoReturn:
    """Run the command, and exit with one message for anything that the user can put right."""
    cache_compiled_code()
    termination = Termination()
    try:
        if arguments is None:
            prepare_to_fit()
        with termination.as_interrupt(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="gmp")
    except SystemExit as ending:
        # Typer turns Ctrl-C into this status.
        _fail(*termination.ending) if ending.code == 130 else sys.exit(ending.code)
    except KeyboardInterrupt:
        _fail(*termination.ending)
    except Exception as error:
        # Ctrl-C within a projector comes out of XLA as an error of its own.
        if "KeyboardInterrupt" in str(error):
            _fail(*termination.ending)
        if (message := _explain(error)) is None:
            raise
        _fail(f"Error: {message}", 1)
    sys.exit(0)


def _explain(error: Exception) -> str | None:
    """None for a fault of the program's own, which keeps its traceback."""
    from gmp_model import InputError

    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Ran out of memory. Shrink the problem with --bin, --rows or --size, or close other programs."
    if isinstance(error, OSError):
        return f"Cannot use {error.filename or 'a file'}: {error.strerror or error}. Check the path."
    return None


def _fail(message: str, status: int) -> NoReturn:
    typer.echo(message, err=True)
    sys.exit(status)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    typer.echo(f"Warning: {message}", err=True)
