"""What the commands write, and what they may overwrite."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gmp_cli.own_files import PICTURE, RESULT, STACK, STACK_HEADER, Kind

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from inference import Posterior


Force = Annotated[bool, typer.Option("--force", help="Overwrite files that gmp did not write.")]
Outputs = list[tuple[Path, Kind]]


def check_outputs(outputs: Outputs, *sources: Path | None, force: bool) -> None:
    """All that a command will write, before it starts work."""
    from gmp_model import InputError

    taken: dict[Path, Kind] = {}
    for path, kind in outputs:
        if (other := taken.setdefault(path.resolve(), kind)) != kind:
            raise InputError(f"The {kind.name} and the {other.name} would both be {path}. Give one another name.")
    for path, kind in outputs:
        _check_output(path, kind, sources, force)


def _check_output(path: Path, kind: Kind, sources: Sequence[Path | None], force: bool) -> None:
    """Prove that `path` can be written, and that nothing is lost by it but an earlier output of this `kind`.

    `force` gives up any file but the `sources`, which are being read.
    """
    from gmp_model import InputError
    from gmp_model.files import check_writable

    if any(source is not None and source.exists() and path.exists() and path.samefile(source) for source in sources):
        raise InputError(f"Writing {path} would overwrite an input. Give the output another name.")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"Cannot write {path}: it is a device or a pipe. Give the name of a file.")
    if path.is_file() and path.stat().st_size and not (force or kind.includes(path)):
        raise InputError(
            f"{path} is there already, and is not known to be a {kind.name} that gmp wrote. "
            "Move it, choose another output, or add --force to overwrite it."
        )
    check_writable(path)


def result_files(result: Path) -> Outputs:
    return [(result, RESULT), (figure_path(result), PICTURE)]


def stack_files(folder: Path | None, num_channels: int | None = None) -> Outputs:
    from inference.scan_fit.export import header_path, stack_folders, stack_paths

    stacks = (
        [] if folder is None else [path for each in stack_folders(folder, num_channels) for path in stack_paths(each)]
    )
    return [*((path, STACK) for path in stacks), *((header_path(path), STACK_HEADER) for path in stacks)]


def figure_path(result: Path) -> Path:
    return result.with_suffix(".figure.png" if result.suffix.lower() == ".png" else ".png")


def preview_path(result: Path) -> Path:
    return result.with_suffix(".preview.png")


def save_figure(figure: "Figure", path: Path) -> None:
    from gmp_model.files import SOFTWARE, atomic_write

    signatures: dict[str, dict[str, Any]] = {
        ".png": {"metadata": {"Software": SOFTWARE}},
        ".pdf": {"metadata": {"Creator": SOFTWARE}},
        ".svg": {"metadata": {"Creator": SOFTWARE}},
        ".jpg": {"pil_kwargs": {"comment": SOFTWARE}},
    }
    suffix = path.suffix.lower()
    with atomic_write(path) as scratch:
        figure.savefig(scratch, format=suffix[1:], **signatures[suffix])


def save_result(posterior: "Posterior", path: Path) -> list[Path]:
    """The result, and its figure beside it."""
    posterior.save(path)
    save_figure(posterior.plot(), figure_path(path))
    return [path, figure_path(path)]


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    from gmp_model.files import atomic_write

    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding=encoding, errors="replace", newline="")
