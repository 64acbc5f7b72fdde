"""Ctrl-C and SIGTERM, put off until a run is at a point where it can save what it has."""

import _thread
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether Ctrl-C was pressed. A second press acts at once.

    SIGTERM counts as a press if its handler raises KeyboardInterrupt, as that of the command does.
    """
    pressed = threading.Event()
    handlers: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            handlers[signal.SIGINT] = signal.default_int_handler
        if callable(handler := signal.getsignal(signal.SIGTERM)):
            handlers[signal.SIGTERM] = handler

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def note(number: int, frame: Any) -> None:
        try:
            handlers[number](number, frame)
        except KeyboardInterrupt:
            pressed.set()
            restore()

    for number in handlers:
        signal.signal(number, note)
    try:
        yield pressed.is_set
    finally:
        restore()


def interrupt_main_thread() -> None:
    """From another thread. A process that was started in the background ignores Ctrl-C, so SIGTERM comes first."""
    _thread.interrupt_main(signal.SIGTERM if callable(signal.getsignal(signal.SIGTERM)) else signal.SIGINT)
