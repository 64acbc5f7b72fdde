"""Terms that join the prior on the labels. Each is one factor of the model, and one small class."""

import dataclasses
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.handlers import prior_factor

IMPOSSIBLE = -1e30
"""Stands for the log of zero, and unlike minus infinity can be multiplied by a probability of zero."""


class Potentials(NamedTuple):
    """What is added to the log density of the labels: `sum_j labels[j, z_j] + sum_pairs w_ij pairs[z_i, z_j]`."""

    labels: np.ndarray | None = None
    """Broadcasts to `(*grid, class)`. With physics, a voxel's cells each take an equal part of it."""
    pairs: np.ndarray | None = None
    """(class, class), and symmetric."""

    def plus(self, other: "Potentials") -> "Potentials":
        return Potentials(*(b if a is None else a if b is None else a + b for a, b in zip(self, other, strict=True)))


class Term:
    """A term of the model. To write one, give `potentials`: NumPyro and every engine then use those.

    A term that overrides `__call__` may hold any sites and factors, but only NumPyro's samplers can fit it.
    """

    @property
    def name(self) -> str:
        """The name of its NumPyro factor."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    def potentials(self, model: Any) -> Potentials:
        """This term's potentials in nats, for the `model` that holds it."""
        return Potentials()

    def __call__(self, model: Any, labels: Array, volume: Array) -> None:
        on_labels, on_pairs = checked_potentials(self, model)
        shape = model.grid
        if on_labels is not None:
            on_labels = on_cells(model, on_labels)
        total = jnp.zeros(jnp.shape(labels)[: -len(shape)])
        if on_labels is not None:
            chosen = jnp.where(labels[..., None] == jnp.arange(model.num_classes), on_labels, 0)
            total += chosen.sum(axis=range(-len(shape) - 1, 0))
        if on_pairs is not None:
            total += model.lattice.pair_sum(labels, lambda first, second: jnp.asarray(on_pairs)[first, second])
        prior_factor(self.name, total)


@dataclass(frozen=True, eq=False)
class ClassMap(Term):
    """Prior class weights that vary from voxel to voxel, as from an atlas or a CAD model.

    Args:
        weights: `(*grid, class)`, or broadcasts to that. They multiply `class_weights`; zero rules a class out.
    """

    weights: Any

    @classmethod
    def from_support(cls, support: Any, num_classes: int) -> "ClassMap":
        """A map of `num_classes` classes that allows only class 0 where `support` is False."""
        num_classes = checks.whole_number("With a support, num_classes", num_classes, 1)
        return cls((np.arange(num_classes) == 0) | np.asarray(support, bool)[..., None])

    def potentials(self, model: Any) -> Potentials:
        weights = checks.real_array("A ClassMap's weights", self.weights)
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise InputError("A ClassMap's weights must be finite and not negative. Give ones where nothing is known.")
        with np.errstate(divide="ignore"):
            return Potentials(labels=np.log(weights))


@dataclass(frozen=True, eq=False)
class ContactCosts(Term):
    """What a face between two classes costs, in nats, on top of the granularity. About 10 all but forbids it.

    Args:
        costs: a symmetric (class, class) matrix, or a mapping such as {(0, 2): 10}.
    """

    costs: Any

    def potentials(self, model: Any) -> Potentials:
        if not isinstance(self.costs, dict):
            return Potentials(pairs=-checks.real_array("costs", self.costs))
        pairs = np.zeros((model.num_classes,) * 2)
        for pair, cost in self.costs.items():
            if pair not in set(np.ndindex(pairs.shape)):
                raise InputError(f"{pair!r} is not a pair of classes. Number them from 0 to {model.num_classes - 1}.")
            pairs[pair] = pairs[pair[::-1]] = -checks.real_number(f"The cost of {pair}", cost)
        return Potentials(pairs=pairs)


@dataclass(frozen=True, eq=False)
class StoredTerm(Term):
    """Any term, as a result file holds it: by its name and its potentials."""

    site: str
    stored: Potentials = dataclasses.field(repr=False)

    @property
    def name(self) -> str:
        return self.site

    def potentials(self, model: Any) -> Potentials:
        return self.stored


def on_cells(model: Any, on_voxels: np.ndarray) -> np.ndarray:
    """Potentials of the labels, shared out among each voxel's cells."""
    if (cells := model.cells).count == 1:
        return on_voxels
    return cells.repeated(np.broadcast_to(on_voxels, (*cells.grid, model.num_classes))) / cells.count


def total_potentials(model: Any) -> Potentials:
    """The summed potentials of the model's terms and of its known labels."""
    total = Potentials()
    for term in model.terms:
        if type(term).__call__ is not Term.__call__:
            raise InputError(
                f"The term {term.name!r} has a __call__ of its own, which only NumPyro can run. Give it "
                "potentials instead, or use NUTS given the labels, or validation.stock_posterior."
            )
        total = total.plus(checked_potentials(term, model))
    if model.known_labels is not None:
        known = model.known_labels[..., None]
        ruled_out = (known >= 0) & (known != np.arange(model.num_classes))
        total = total.plus(Potentials(ruled_out * np.float32(IMPOSSIBLE)))
    if total.labels is not None and (total.labels.max(axis=-1) < IMPOSSIBLE / 2).any():
        raise InputError("The terms and known labels rule out every class at some voxels. Allow one at each.")
    return total


def checked_potentials(term: Term, model: Any) -> Potentials:
    labels, pairs = term.potentials(model)
    whole = (*model.grid, model.num_classes)
    if labels is not None:
        labels = checks.real_array(term.name, labels)
        sizes = zip(labels.shape[::-1], whole[::-1], strict=False)
        if labels.shape[-1:] != whole[-1:] or labels.ndim > len(whole) or any(a not in (1, b) for a, b in sizes):
            raise InputError(f"{term.name} has shape {labels.shape}, not {whole}. Put the class axis last.")
        if not (labels < np.inf).all():
            raise InputError(f"{term.name} holds NaN or infinite values. Use zero nats where nothing is known.")
        labels = np.maximum(labels, IMPOSSIBLE)
    if pairs is not None:
        pairs = checks.real_array(term.name, pairs).astype(float)
        if pairs.shape != whole[-1:] * 2 or not np.isfinite(pairs).all() or not np.allclose(pairs, pairs.T):
            raise InputError(
                f"{term.name} must be a symmetric {whole[-1]} x {whole[-1]} matrix of finite numbers. "
                "To forbid a contact, let it cost about 10 nats."
            )
    return Potentials(labels, pairs)
