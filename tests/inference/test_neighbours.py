import jax
import numpy as np
import pytest
from scipy.ndimage import correlate

from gmp_model.potts import Lattice
from inference.core.neighbours import VolumeLattice


@pytest.mark.parametrize("shape", [(70, 80, 75), (1, 5, 4), (3, 1, 6), (2, 3, 1)])
@pytest.mark.parametrize("neighbourhood", ["full", "faces"])
def test_neighbour_sums_equal_scipys_correlation(shape, neighbourhood):
    squares = ((np.indices((3, 3, 3)) - 1) ** 2).sum(axis=0)
    weights = (squares > 0) * (squares <= (1 if neighbourhood == "faces" else 3)) / np.sqrt(np.maximum(squares, 1))
    fields = np.random.default_rng(0).normal(size=(2, *shape))
    sums = jax.jit(jax.vmap(VolumeLattice(shape, neighbourhood).neighbour_sum))(fields)
    np.testing.assert_allclose(sums, correlate(fields, weights[None], mode="constant"), atol=1e-4)


def test_weighted_axes_and_gradients_agree_with_the_plain_lattice():
    field = np.random.default_rng(0).normal(size=(4, 5, 6))
    results = [
        jax.value_and_grad(
            lambda field, kind=kind: (kind(field.shape, "full", (0.3, 1, 2)).neighbour_sum(field) ** 2).sum()
        )(field)
        for kind in (VolumeLattice, Lattice)
    ]
    jax.tree.map(lambda ours, plain: np.testing.assert_allclose(ours, plain, rtol=1e-4, atol=1e-4), *results)
