"""Writing a result and its figure."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from inference import Posterior


def check_output(path: Path, *sources: Path | None) -> None:
    """Prove that `path` can be written, and that it is none of the files being read."""
    from gmp_model import InputError
    from gmp_model.files import check_writable

    if any(source is not None and source.exists() and path.exists() and path.samefile(source) for source in sources):
        raise InputError(f"Writing {path} would overwrite an input. Give another name with -o.")
    check_writable(path)


def figure_path(result: Path) -> Path:
    return result.with_suffix(".figure.png" if result.suffix.lower() == ".png" else ".png")


def save_figure(figure: "Figure", path: Path) -> None:
    from gmp_model.files import atomic_write

    with atomic_write(path) as scratch:
        figure.savefig(scratch)


def save_result(posterior: "Posterior", path: Path) -> list[Path]:
    """The result, and its figure beside it."""
    posterior.save(path)
    save_figure(posterior.plot(), figure_path(path))
    return [path, figure_path(path)]


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    from gmp_model.files import atomic_write

    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding=encoding, errors="replace", newline="")
