"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), shared by the defaults, VBA and the refinement.

A library's solver takes the matrix as a function. It then pays two projections for its first residual and one more
for g - Hf at the end, where our solves take three or four steps and have that residual at hand.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

State = TypeVar("State")


def conjugate_gradients(
    start: State,
    gradient_at: Callable[[State], Any],
    along: Callable[[Any], tuple[State, Array]],
    num_steps: int | Array,
    precondition: Callable[[Any], Any] = lambda gradient: gradient,
    goes_on: Callable[[Any, Array], Array] | None = None,
) -> State:
    """Maximise a concave quadratic. Each step is an exact line search, so the objective never falls.

    Args:
        start: a pytree of the unknowns and of whatever moves linearly with them, such as a residual.
        gradient_at: the gradient with respect to the unknowns, as a pytree.
        along: for a direction like that gradient, how the state changes in a unit step, and the curvature.
        num_steps: how many steps to take.
        precondition: roughly, the inverse of the curvature.
        goes_on: takes the last gradient and the steps done, and says whether to take more than `num_steps`.
    """

    def step(carry: tuple) -> tuple:
        state, direction, last_slope, _, done = carry
        gradient = gradient_at(state)
        steepest = precondition(gradient)
        slope = dot(gradient, steepest)
        direction = _plus(steepest, _ratio(slope, last_slope), direction)
        change, curvature = along(direction)
        state = _plus(state, _ratio(dot(gradient, direction), curvature), change)
        more = jnp.array(False) if goes_on is None else goes_on(gradient, done + 1)
        return state, direction, slope, more, done + 1

    shapes = jax.eval_shape(gradient_at, start)
    at_rest = jax.tree.map(jnp.zeros_like, (shapes, jax.eval_shape(dot, shapes, shapes)))
    first: tuple = (start, *at_rest, jnp.array(False), 0)
    if goes_on is None:
        # A fixed count can be differentiated in reverse.
        return jax.lax.fori_loop(0, num_steps, lambda _, carry: step(carry), first)[0]
    return jax.lax.while_loop(lambda carry: (carry[-1] < num_steps) | carry[-2], step, first)[0]


def dot(first: Any, second: Any) -> Array:
    products: list[Array] = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), first, second))
    return sum(products[1:], start=products[0])


def _plus(tree: Any, factor: Array, change: Any) -> Any:
    return jax.tree.map(lambda part, by: part + factor * by, tree, change)


def _ratio(above: Array, below: Array) -> Array:
    """Zero where there is nothing to divide by: on the first step, and once the system is solved."""
    return jnp.where(below > 0, above / jnp.where(below > 0, below, 1), 0)
