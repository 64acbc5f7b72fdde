"""How every engine presents its classes: inferred ones by rising mean, and known values as they were given."""

import numpy as np

from gmp_model import GaussMarkovPotts


def class_order(model: GaussMarkovPotts, means: np.ndarray) -> np.ndarray:
    """The permutation that sorts the inferred classes by rising mean and leaves the known in their places.

    It moves none where the model says which class is which. With channels, `means` are those of the first.
    """
    order = np.arange(model.num_classes)
    inferred = np.flatnonzero(np.isnan(np.atleast_2d(model.known_means)).all(axis=0))
    if not model.names_its_classes:
        order[inferred] = inferred[np.argsort(means[inferred], kind="stable")]
    return order


def reordered(model: GaussMarkovPotts, order: np.ndarray) -> GaussMarkovPotts:
    """The model with its classes in the `class_order`, which moves no known mean."""
    given = {name: getattr(model, name) for name in ("class_weights", "class_stds", "correlation")}
    return model.replace(**{name: each[..., order] for name, each in given.items() if isinstance(each, np.ndarray)})


def unless_known(known: np.ndarray, inferred: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(known), inferred, known)
