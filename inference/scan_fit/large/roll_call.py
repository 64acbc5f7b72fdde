"""All processes of a run tell each other where they stand, so that none waits for one that has failed."""

import json
import platform
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from gmp_model import InputError

# Every call has one shape, so that a process which is leaving can answer those that are going on.
_MOST_CHARACTERS, _BYTES = 1000, 2**14


class Disbanded(InputError):
    """Every process has learnt that the run ends here, and none will answer another call."""


class LostTouch(InputError):
    """Some process did not answer."""


class Answer(NamedTuple):
    step: str
    fault: str | None
    machine: str


def roll_call(step: str, fault: str | None = None) -> list[Answer]:
    """Wait for all. Raises `Disbanded` if another has a fault, or if none has and they are not at the same `step`."""
    own = Answer(step, fault and fault[:_MOST_CHARACTERS], platform.node())
    message = np.frombuffer(json.dumps(own).encode().ljust(_BYTES), np.uint8)
    try:
        gathered = np.asarray(multihost_utils.process_allgather(message)).reshape(-1, _BYTES)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise LostTouch(
            "Lost touch with the other processes. See whether one was killed, or cannot reach this machine, "
            "and repeat the command with --resume."
        ) from error
    answers = [Answer(*json.loads(row.tobytes())) for row in gathered]
    if fault is not None:
        return answers
    for index, answer in enumerate(answers):
        if answer.fault is not None:
            raise Disbanded(f"Process {index} stopped, on {answer.machine}. {answer.fault}")
    for index, answer in enumerate(answers):
        if answer.step != answers[0].step:
            raise Disbanded(
                f"Process {index} has other data or settings than process 0, or too little memory for the same fit. "
                "Give each the same scan, options and --max-memory."
            )
    return answers


def reason_for(error: BaseException) -> str:
    """What to tell the other processes."""
    if isinstance(error, KeyboardInterrupt) or "KeyboardInterrupt" in str(error):
        return "It was interrupted. To go on, repeat the command with --resume."
    return str(error) or f"It met a {type(error).__name__}."
