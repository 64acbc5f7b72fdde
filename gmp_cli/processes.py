"""Joining the other processes of a run across machines."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import typer

_LOOPBACK = ("localhost:", "127.", "[::1]:")
# How long a process waits for the others to start, and after how long it says so.
_PATIENCE_SECONDS, _QUIET_SECONDS = 600, 10
_REMEDY = "Give --coordinator HOST:PORT, --processes N and --process-id from 0 to N - 1"


@contextmanager
def joined(distributed: bool, coordinator: str | None, count: int | None, index: int | None) -> Iterator[bool]:
    """Yields whether this is the first process. They part at the end of the block."""
    import jax

    from inference.runtime import memory
    from inference.scan_fit.large.roll_call import Disbanded, LostTouch, reason_for, roll_call

    if not distributed and all(value is None for value in (coordinator, count, index)):
        yield jax.process_index() == 0
        return
    _join(_options(coordinator, count, index))
    try:
        # Gloo gives up on a first meeting after 30 s, so it is held while all are still in step.
        machines = [answer.machine for answer in roll_call("joined")]
        try:
            with memory.shared_by(machines.count(machines[jax.process_index()])):
                yield jax.process_index() == 0
        except (Disbanded, LostTouch):
            raise
        except BaseException as error:
            roll_call("parting", reason_for(error))
            raise
        roll_call("parting")
    except LostTouch as error:
        _leave_at_once(f"Error: {error}", 1)
    finally:
        with suppress(jax.errors.JaxRuntimeError):
            jax.distributed.shutdown()


def _options(coordinator: str | None, count: int | None, index: int | None) -> dict[str, Any]:
    from gmp_model import InputError

    if coordinator is None and count is None and index is None:
        return {}
    if coordinator is None or count is None or index is None or not 0 <= index < count:
        raise InputError(f"A run across processes needs to know them all. {_REMEDY}.")
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator {coordinator} is no address with a port. {_REMEDY}.")
    return {
        "coordinator_address": coordinator,
        "num_processes": count,
        "process_id": index,
        "cluster_detection_method": "deactivate",
        # JAX would listen on every interface, even for a run on one machine.
        "coordinator_bind_address": coordinator if coordinator.startswith(_LOOPBACK) else None,
    }


def _join(options: dict[str, Any]) -> None:
    """In a thread, as JAX hears no signal while it waits, and aborts the process when its own patience ends."""
    import jax

    from gmp_model import InputError

    # That service takes SIGTERM for itself, and only makes a note of it.
    jax.config.update("jax_enable_preemption_service", False)
    joining = Future[None]()

    def connect() -> None:
        try:
            jax.distributed.initialize(**options, initialization_timeout=2 * _PATIENCE_SECONDS + 60)
            joining.set_result(None)
        except Exception as error:
            joining.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    try:
        if not wait([joining], _QUIET_SECONDS).done:
            typer.echo(f"Waiting up to {_PATIENCE_SECONDS // 60} minutes for the other processes to start.")
        if not wait([joining], _PATIENCE_SECONDS).done:
            _leave_at_once(
                "Error: Not all processes have joined. Start each with the same --coordinator and --processes "
                "and a --process-id of its own, and see that each can reach process 0 at that port.",
                1,
            )
    except KeyboardInterrupt:
        _leave_at_once("Interrupted.", 130)
    try:
        joining.result()
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes ({error}). {_REMEDY}, or start them with Slurm or MPI."
        ) from None


def _leave_at_once(message: str, status: int) -> NoReturn:
    """At an ordinary exit JAX would wait for the missing processes, and then abort."""
    typer.echo(message, err=True)
    sys.stdout.flush()
    os._exit(status)
