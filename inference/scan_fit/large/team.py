"""The processes of one run. `jax.distributed` numbers them and ends them all if one dies. Their work meets on disk.

A collective would time out while one process fits a slab alone, and a file serves a resumed run too.
"""

import hashlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

import jax

from gmp_model import InputError
from gmp_model.storage import to_json
from inference.runtime import progress
from inference.runtime.interrupts import interrupt_main_thread
from inference.runtime.store import Found, Store
from inference.scan_fit.large.roll_call import Disbanded, reason_for, roll_call

_POLL_SECONDS, _WATCH_SECONDS = 0.2, 1.0


class Team:
    """One that `is_alone` is this process by itself, whatever others there are."""

    def __init__(self, store: Store, tell: Callable[[str], object], is_alone: bool = False) -> None:
        self.index: int = 0 if is_alone else jax.process_index()
        self.count: int = 1 if is_alone else jax.process_count()
        self.store, self.leads, self.tell_of_own_work = store, self.index == 0, tell

    def tell(self, note: str) -> None:
        """Of the whole run, which only the leader does."""
        if self.leads:
            self.tell_of_own_work(note)

    @contextmanager
    def working(self, key: Found, resume: bool, may_change: Mapping[str, tuple[str, ...]]) -> Iterator[None]:
        """As `Store.begin`. Whatever stops one process within this block stops the others, with its reason."""

        def begin() -> None:
            self.store.begin(key, resume, may_change)
            self.store.forget("stopped", "idle-*", "claim-*")

        if self.count == 1:
            begin()
            try:
                yield
            except InputError:
                # A refusal before any long work leaves nothing behind.
                if not (resume or self.store.has("start") or self.store.has("layout")):
                    self.store.clear()
                raise
            return
        roll_call(hashlib.sha256(to_json("checkpoint", key).encode()).hexdigest())
        self._together(lambda: begin() if self.leads else None)
        self._together(self._check_folder)
        try:
            with self._watching():
                yield
        except BaseException as error:
            if self.store.has("stopped") and not isinstance(error, InputError):
                self._check_others()
            with suppress(InputError):
                if not self.store.has("stopped"):
                    self.store.write("stopped", {"reason": f"Process {self.index} stopped. {reason_for(error)}"})
            raise

    def once(self, name: str, work: Callable[[], Found]) -> Found:
        """Done by the leader, for all."""
        if self.store.folder is None:
            return work()
        if self.leads:
            self.store.once(name, work)
        return self._awaited(name)

    def each(
        self, name: str, numbers: Iterable[int], work: Callable[[int], Found], prefix: str = ""
    ) -> dict[int, Found]:
        """Whichever process is free takes the next of the `numbers`. Each gets what all found."""
        records = {number: f"{prefix}{name}-{number}" for number in numbers}
        for place, (number, record) in enumerate(records.items()):
            self._check_others()
            if not self.store.has(record) and self.store.claim(record):
                progress.enter(
                    f"{name}-{place // self.count}", f"{name.partition('-')[0]} {place + 1} of {len(records)}"
                )
                self.store.write(record, work(number))
        return {number: self._awaited(record) for number, record in records.items()}

    def finish(self, work: Callable[[], object]) -> None:
        """The leader does the last `work`, and clears the folder once no other needs it."""
        self.store.write(f"idle-{self.index}", {})
        if self.leads:
            for index in range(self.count):
                self._awaited(f"idle-{index}")
            work()
            self.store.clear()
        while not self.leads and self.store.has("key"):
            self._check_others()
            time.sleep(_POLL_SECONDS)

    def _check_folder(self) -> None:
        if not self.store.has("key"):
            raise InputError(f"Process {self.index} cannot see {self.store.folder}. Write to storage that all share.")

    def _together(self, work: Callable[[], object]) -> None:
        """Quick work, after which all wait."""
        try:
            work()
        except InputError as error:
            roll_call("together", str(error))
            raise Disbanded(str(error)) from error
        roll_call("together")

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Interrupt this process when another stops, which would else have to wait for the end of a slab."""
        done = threading.Event()

        def watch() -> None:
            while not done.wait(_WATCH_SECONDS):
                if self.store.has("stopped") and not done.is_set():
                    interrupt_main_thread()
                    return

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _awaited(self, name: str) -> Found:
        while (found := self.store.read(name)) is None:
            self._check_others()
            time.sleep(_POLL_SECONDS)
        return found

    def _check_others(self) -> None:
        if stopped := self.store.read("stopped"):
            raise InputError(stopped["reason"])
