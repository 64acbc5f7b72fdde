import jax.numpy as jnp
import numpy as np
import pytest

from gmp_model.linear_solver import conjugate_gradients

ROOT = np.random.default_rng(0).normal(size=(9, 5))
MATRIX, FORCE = jnp.asarray(ROOT.T @ ROOT), jnp.arange(5.0)


def solve(*options):
    def along(direction):
        return direction, direction @ MATRIX @ direction

    return conjugate_gradients(jnp.zeros(5), lambda point: FORCE - MATRIX @ point, along, *options)


@pytest.mark.parametrize(
    "options",
    [(5,), (40,), (5, lambda gradient: gradient / jnp.diag(MATRIX)), (1, jnp.copy, lambda _, done: done < 5)],
    ids=["as many steps as unknowns", "long after it is solved", "preconditioned", "told to go on"],
)
def test_the_system_is_solved(options):
    np.testing.assert_allclose(solve(*options), np.linalg.solve(MATRIX, FORCE), atol=1e-4)
