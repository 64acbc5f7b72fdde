"""What to tell the user of a fit without physics, which depends on how it came to have none."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from inference.results.result import Result

_with_physics = ContextVar("with_physics", default="give physics=Physics()")


def and_with_physics(fit: Result) -> str:
    """The last clause of a remedy. It is empty if the fit has physics, or cannot have."""
    return "" if fit.model.physics or not _with_physics.get() else f", and {_with_physics.get()}"


@contextmanager
def advising(remedy: str) -> Iterator[None]:
    """Within this, `remedy` is how to get a fit with physics; or empty, if there is no way."""
    token = _with_physics.set(remedy)
    try:
        yield
    finally:
        _with_physics.reset(token)
