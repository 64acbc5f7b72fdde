"""How many classes the user means, and what they are called."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmp_model import InputError, checks
from inference.results.posterior import Posterior
from inference.scan_fit.likeness import check_is_result


def checked_names(names: Any) -> list[str]:
    """From a list, or from text with commas between the names."""
    listed = names.split(",") if isinstance(names, str) else list(names) if np.ndim(names) == 1 else [None]
    if not all(isinstance(name, str) and name.strip() and name.strip().isprintable() for name in listed or [None]):
        raise InputError(f"--names must be a name for each class, such as air,resin,steel, not {names!r}.")
    listed = [str(name).strip() for name in listed]
    if twice := [name for name in listed if [each.casefold() for each in listed].count(name.casefold()) > 1]:
        raise InputError(f"--names lists {twice[0]!r} more than once. Give each class a name of its own.")
    return listed


def count_classes(
    given: int | str | None, names: Sequence[str] | None, means: Sequence[Any] | None, like: Posterior | None
) -> int | str:
    """The number that is `given`, or else the one that the other options imply. It refuses any that disagree."""
    if like is not None:
        check_is_result(like)
    if means is not None and np.ndim(means) != 1:
        raise InputError(f"class_means must list a number or None for each class, not {means!r}.")
    implied = [len(each) for each in (means, names) if each is not None] + ([like.model.num_classes] if like else [])
    if given is None and not implied:
        raise InputError("Give the number of materials, air included, with --classes; or --classes auto.")
    if given not in (None, "auto"):
        count = checks.whole_number("num_classes", given, 1)
    elif not implied:
        return "auto"
    else:
        count = implied[0]
    if means is not None and len(means) != count:
        raise InputError(
            f"--class-means lists {len(means)} values for {count} classes. "
            "Give one for each, or ? for one that is not known."
        )
    if names is not None and len(names) != count:
        raise InputError(
            f"--names lists {len(names)} names for {count} classes. Give one for each, air included, "
            "in order of rising attenuation."
        )
    return count
