"""A progress bar on standard error. Each engine has its own, unless it runs within the one bar of a `whole_run`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from inference.runtime.forecast import Forecast, Schedule

Report = Callable[[str, float], None]
"""Takes what is being done, and how much of it is done, from 0 to 1."""

# The phase of a schedule to which a report belongs, by its first word. Any other first word is the phase's own name.
_PHASES = {"warming": "drawing", "sweep": "sweeping"}
# A log gets a line after each such share of the run, but no more often than every so many seconds.
_LOGGED_SHARE, _QUIET_SECONDS = 0.05, 30


class WholeRun:
    """Without a bar, the time that is left is told now and then."""

    def __init__(self, tell: Callable[[str], object] | None) -> None:
        self.forecast, self.text, self._tell, self._told_at = Forecast(), "", tell, 0.0

    def report(self, text: str, share: float) -> None:
        word = text.partition(" ")[0]
        self.forecast.reach(_PHASES.get(word, word), share)
        self.text = text
        self.log()

    def log(self) -> None:
        elapsed, left = self.forecast.elapsed, self.forecast.seconds_left()
        if self._tell and elapsed - self._told_at > max(_LOGGED_SHARE * (elapsed + left), _QUIET_SECONDS):
            self._tell(f"{duration(elapsed)} have passed, and about {duration(left)} are left.")
            self._told_at = elapsed


_run = ContextVar[WholeRun | None]("run", default=None)


@contextmanager
def progress_bar(enabled: bool | None) -> Iterator[Report]:
    """With None, the bar shows in a terminal or a notebook and not in a log."""
    if run := _run.get():
        yield (lambda text, share: None) if enabled is False else run.report
    elif not (_is_watched() if enabled is None else enabled):
        yield lambda text, share: None
    else:
        with _bar(lambda bar: None) as bar:
            yield lambda text, share: bar.update(bar.task_ids[0], description=text, completed=share)


@contextmanager
def whole_run(tell: Callable[[str], object], is_shown: bool) -> Iterator[None]:
    """One bar for all that is done within this block, with the time that is left."""
    has_bar = is_shown and _is_watched()
    token = _run.set(run := WholeRun(tell if is_shown and not has_bar else None))

    def refresh(bar: Any) -> None:
        elapsed, left = run.forecast.elapsed, run.forecast.seconds_left()
        for task in bar.task_ids:
            text = f"about {duration(left)} left; {run.text}"
            bar.update(task, description=text, completed=elapsed / (elapsed + left + 1e-9))

    try:
        if has_bar:
            with _bar(refresh):
                yield
        else:
            yield
    finally:
        _run.reset(token)


def expect(schedule: Schedule) -> None:
    """As `Forecast.expect`, for the whole run if there is one."""
    if run := _run.get():
        run.forecast.expect(schedule)


def enter(step: str, text: str) -> None:
    """As `Forecast.enter`, likewise."""
    if run := _run.get():
        run.forecast.enter(step)
        run.text = text
        run.log()


def doing(text: str) -> None:
    """A phase of the whole run begins, which has no reports of its own."""
    if run := _run.get():
        run.report(text, 0)


def duration(seconds: float) -> str:
    units = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
    name, size = next(unit for unit in units if seconds >= 2 * unit[1] or unit[1] == 1)
    return f"{max(float(f'{seconds / size:.2g}'), 2):.0f} {name}"


def _is_watched() -> bool:
    from rich.console import Console

    console = Console(stderr=True)
    return console.is_terminal or console.is_jupyter


@contextmanager
def _bar(before_drawing: Callable[[Any], None]) -> Iterator[Any]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    class Bar(Progress):
        def get_renderables(self) -> Any:
            before_drawing(self)
            return super().get_renderables()

    console = Console(stderr=True)
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    # Rich would send to the terminal what is meant for a file.
    options: Any = {"transient": console.is_terminal, "redirect_stdout": sys.stdout.isatty(), "refresh_per_second": 4}
    with Bar(*columns, console=console, **options) as bar:
        bar.add_task("", total=1)
        yield bar
