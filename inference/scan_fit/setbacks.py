"""A later stage that fails costs only what it would have added."""

import warnings
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from gmp_model import InputError, ResultWarning
from inference.results.posterior import Posterior
from inference.runtime import memory

PHYSICS, DRAWING = "The fit of the scan's physics", "Drawing from the posterior"
REFINING, CHECKING, EXPLORING = "Refining", "Checking the result", "The search for other optima"
GOING_ON_QUICKLY = f"{PHYSICS} failed, so this goes on as with --quick."
# What the result lacks without each stage, and what to do about it.
_LACKS = {
    PHYSICS: (
        "this is the quick fit, which leaves out blur, beam hardening and mixed voxels. Its error bars are too small"
    ),
    REFINING: "the result is not refined, and its error bars are too small",
    DRAWING: "the result is VBA's, whose error bars are too small",
    CHECKING: "it may have faults that no warning names. Look at its residuals with gmp report",
    EXPLORING: "the error bars do not cover other shapes that fit these data as well",
}
_LONGEST_CAUSE = 120


class PhysicsFailed(Exception):
    """The quick fit is to take over. The message is its warning."""


class Setbacks:
    """The stages of one fit that have failed. The run stops if a `fatal` one fails, or its `checkpoint` is at fault."""

    def __init__(self, checkpoint: str | Path | None, fatal: Collection[str] = ()) -> None:
        self._checkpoint, self._fatal = checkpoint, fatal
        self.sentences: list[str] = []

    def attempt(self, stage: str, work: Callable[[], Posterior]) -> Posterior | None:
        """What `work` gives, or None if it fails."""
        try:
            return _finite(work())
        except Exception as error:
            if stage in self._fatal and isinstance(error, FloatingPointError | OverflowError):
                raise InputError(f"{stage} failed ({_cause(error)}). Check the readings, or try --quick.") from error
            if stage in self._fatal or self._must_stop(error):
                raise
            self.sentences.append(f"{stage} failed ({_cause(error)}), so {_LACKS[stage]}.")
        # Only here has the traceback let go of the stage's arrays.
        memory.give_back()
        return None

    def improved(self, fit: Posterior, stage: str, work: Callable[[Posterior], Posterior]) -> Posterior:
        """What `work` makes of `fit`, or else `fit`."""
        return self.attempt(stage, lambda: work(fit)) or fit

    def _must_stop(self, error: Exception) -> bool:
        # Ctrl-C within a projector comes out of XLA as an error. A warning is raised only at the caller's wish.
        if "KeyboardInterrupt" in str(error) or isinstance(error, Warning):
            return True
        is_refusal = isinstance(error, InputError) and self._checkpoint is not None
        return is_refusal and Path(self._checkpoint or "").name in str(error)


def with_warnings(fit: Posterior, sentences: Sequence[str]) -> Posterior:
    """They are also issued, and go before its others, of which they may be the cause."""
    for sentence in sentences:
        warnings.warn(sentence, ResultWarning, stacklevel=3)
    return fit.replace(warnings=(*sentences, *fit.warnings)) if sentences else fit


def _finite(fit: Posterior) -> Posterior:
    if not all(np.isfinite(each).all() for each in (fit.class_means, fit.label_probabilities, fit.conditional_means)):
        raise FloatingPointError
    return fit


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "it ran out of memory"
    if isinstance(error, FloatingPointError | OverflowError):
        return "the numbers overflowed"
    # The advice that follows a first sentence is for a run that has stopped.
    first = " ".join(str(error).split()).split(". ")[0].rstrip(".")[:_LONGEST_CAUSE]
    if isinstance(error, InputError):
        return first[:1].lower() + first[1:]
    return f"{type(error).__name__}: {first}" if first else type(error).__name__
