"""What filtered back-projection does to the data before it back-projects them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len


def ramp_filter(data: Array) -> Array:
    """Filter the last axis with the ramp of Ramachandran and Lakshminarayanan (1971), which leaves no offset."""
    count = data.shape[-1]
    size = next_fast_len(2 * count, real=True)
    distance = np.minimum(np.arange(size), size - np.arange(size))
    kernel = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.25 * (distance == 0))
    response = jnp.asarray(np.fft.rfft(kernel).real, data.dtype)
    return jnp.fft.irfft(jnp.fft.rfft(jnp.nan_to_num(data), size) * response, size)[..., :count]


@jax.jit
def view_arcs(angles: Array, period: float) -> Array:
    """The arc, in radians, that each view stands for. A gap of many steps is left unfilled."""
    order = jnp.argsort(angles % period)
    ordered = (angles % period)[order]
    gaps = jnp.diff(ordered, append=ordered[0] + period)
    if len(gaps) > 2:
        second, widest = jnp.sort(gaps)[-2:]
        gaps = jnp.where(widest > 3 * second, jnp.minimum(gaps, second), gaps)
    return jnp.zeros_like(gaps).at[order].set((gaps + jnp.roll(gaps, 1)) / 2)


def fan_weights(angles: Array, fan_angles: Array) -> Array:
    """Redundancy weights after Parker (1982), as (view, column): each view's arc, shared with its opposite ray."""
    turn = 2 * np.pi
    arcs, ordered = view_arcs(angles, turn), jnp.sort(angles % turn)
    gaps = jnp.diff(ordered, append=ordered[0] + turn)
    missing = turn - arcs.sum()
    begin = ordered[jnp.argmax(gaps)] + (gaps.max() + missing) / 2

    def coverage(angle: Array) -> Array:
        along = (angle - begin) % turn
        inside = jnp.clip(jnp.minimum(along, turn - missing - along) / 0.3, 0, 1)
        return jnp.where(missing < 1e-3, 1, jnp.sin(inside * np.pi / 2) ** 2 + 1e-9)

    own = coverage(angles[:, None])
    opposite = coverage(angles[:, None] + np.pi - 2 * fan_angles)
    return arcs[:, None] * own / (own + opposite)
