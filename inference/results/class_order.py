"""How every engine presents its classes: inferred ones by rising mean, and known values as they were given."""

import numpy as np

from gmp_model import GaussMarkovPotts


def class_order(model: GaussMarkovPotts, means: np.ndarray) -> np.ndarray:
    """The permutation that sorts the inferred classes by rising mean and leaves the known in their places.

    It moves none where the model says which class is which.
    """
    order, inferred = np.arange(model.num_classes), np.flatnonzero(np.isnan(model.known_means))
    if not model.names_its_classes:
        order[inferred] = inferred[np.argsort(means[inferred], kind="stable")]
    return order


def reordered(model: GaussMarkovPotts, order: np.ndarray) -> GaussMarkovPotts:
    """The model with its classes in the `class_order`, which moves no known mean."""
    stds = None if model.class_stds is None else model.class_stds[order]
    return model.replace(class_weights=model.class_weights[order], class_stds=stds)


def unless_known(known: np.ndarray, inferred: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(known), inferred, known)
