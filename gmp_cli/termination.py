"""SIGTERM, with which batch systems and containers end a job, stops the command as Ctrl-C does."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

# A launcher may signal both the process and its group. That is one request, and must not cut the saving short.
_SAME_REQUEST_SECONDS = 10


class Termination:
    def __init__(self) -> None:
        self._received_at = -math.inf

    @property
    def ending(self) -> tuple[str, int]:
        """The message and the exit status of an interrupted command."""
        return ("Stopped by SIGTERM.", 143) if math.isfinite(self._received_at) else ("Interrupted.", 130)

    @contextmanager
    def as_interrupt(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
            yield
            return
        signal.signal(signal.SIGTERM, self._receive)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def _receive(self, *_: object) -> None:
        if time.monotonic() - self._received_at > _SAME_REQUEST_SECONDS:
            self._received_at = time.monotonic()
            raise KeyboardInterrupt
