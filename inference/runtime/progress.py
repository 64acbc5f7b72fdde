"""A progress bar on standard error, shared by the engines."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[str, float], None]
"""Takes what is being done, and how much of it is done, from 0 to 1."""


@contextmanager
def progress_bar(enabled: bool | None) -> Iterator[Report]:
    """With None, the bar shows in a terminal or a notebook and not in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if enabled is None:
        enabled = console.is_terminal or console.is_jupyter
    if not enabled:
        yield lambda text, share: None
        return
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=console.is_terminal) as bar:
        task = bar.add_task("", total=1)
        yield lambda text, share: bar.update(task, description=text, completed=share)
