"""The step for mixed voxels: the mode of their shares under `gmp_model.shares`, by ADMM.

The volume takes one preconditioned step towards the data, and then each voxel the best mix of two materials.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmp_model import shares as prior
from gmp_model.operators.separable import mirror_filtered
from inference.core import spectrum
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.physics.state import Setting, State
from inference.physics.view import View
from inference.start.total_variation import best_lengths

# All are tuned on the lab scans of seeds 0 to 3, and on the Ketton rock at a quarter and an eighth of its resolution.
# The model's tension holds for a step of so many sds of one voxel's noise, and grows as this power of the step.
_USUAL_CLARITY, _CLARITY_POWER = 5.0, 0.55
# Of the splitting, in units of the data's hold on a voxel. With less, edges swing to and fro.
_STIFFNESS = 2.5
# Over this length in voxels, a lone flat edge has a density of 0.034. The tension halves at the next.
_CROWD_LENGTH, _CROWDED, _LEAST_EASE = 5.0, 0.05, 0.2
# Under a low tension, noise widens edges, and the blur would shrink to suit. So mixing then pays this much less.
_SHARPENING = 0.35
_PRESSURE_LENGTH = 1.3
# The nearby share from which a material counts as present.
_PRESENT = 0.15
# Nats: beyond any pull of the data, and within what single precision can add to it.
_RULED_OUT = -1e6

Pairs = dict[tuple[int, int], Array]


class _Splitting(NamedTuple):
    shares: ByClass
    allowed: Array
    """The volume that the shares and the scatter give."""
    volume: Array
    duals: Array
    residual: Array
    last_step: Array
    last_projection: Array


@jax.jit
def fit_shares(
    setting: Setting, state: State, view: View, residual: Array, eases: ByClass, count: int, is_relieved: bool
) -> State:
    """`residual` is that of `state`, with its changes. `is_relieved` cancels the `_pressures`."""
    problem, means = setting.problem, state.means
    hold = view.filters.diagonal

    def tension_at(step: Array) -> Array:
        # Noise would otherwise pass for traces of any material that differs much from its host.
        clarity = jnp.abs(step) * jnp.sqrt(hold) / _USUAL_CLARITY
        return prior.tension(problem.granularity, problem.lattice) * clarity**_CLARITY_POWER

    tensions, mixing = {}, {}
    for a, b in itertools.combinations(range(len(means)), 2):
        ease = jnp.maximum(eases.parts[a], eases.parts[b])
        # An ease is a share of the flat tension, of which a volume has given up some already.
        left = jnp.minimum(ease / prior.share_of_flat_tension(problem.lattice), 1)
        tensions[a, b] = tension_at(means[a] - means[b]) * left + 1e-6
        mixing[a, b] = tensions[a, b] * (1 - _SHARPENING * (1 - ease))
    usual_step = jnp.ptp(means) / (len(means) - 1) + 1e-3
    stiffness = _STIFFNESS * hold + tension_at(usual_step) / usual_step**2
    felt = 1 / (1 / stiffness + (state.shares * ByClass(state.scatter)).over_classes())
    bias = is_relieved * _pressures(setting, state.shares, tensions) + ByClass(problem.log_class_weights)
    if problem.label_potential is not None:
        bias += problem.label_potential.map(lambda nats: jnp.maximum(nats, _RULED_OUT))

    # Per unit of attenuation, a far denser material has the least tension, so traces of it would stand in for any
    # faint detail. Where it is absent, they cost as much as those of the nearest material do.
    steps = jnp.abs(means[:, None] - means)
    least = jnp.min(steps + jnp.diag(jnp.full_like(means, jnp.inf)), axis=1, keepdims=True) + 1e-3
    surcharges = jnp.clip(tension_at(least) * steps / least - tension_at(steps), 0, 4 * tension_at(steps))
    absent = nearby(problem, state.shares).map(lambda near: jnp.maximum(1 - near / _PRESENT, 0))
    bias -= absent * ByClass((state.shares * ByClass(column)).over_classes() for column in surcharges.T)

    def iterate(_: int, now: _Splitting) -> _Splitting:
        pull = view.pull(problem, now.residual) + stiffness * (now.allowed - now.duals - now.volume)
        direction = spectrum.divide(problem, pull, view.filters.spectrum + stiffness)
        steps, projections = (direction, now.last_step), (view.forward(problem, direction), now.last_projection)
        bends = [
            jnp.vdot(view.weights * projections[a], projections[b]) + stiffness * jnp.vdot(steps[a], steps[b])
            for a, b in ((0, 0), (0, 1), (1, 1))
        ]
        new, old = best_lengths(*bends, *(jnp.vdot(pull, step) for step in steps))
        step, projection = (new * first + old * second for first, second in (steps, projections))
        wanted = now.volume + step + now.duals
        costs = _costs(tensions, nearby(problem, now.shares)) - bias
        shares = best_mix(costs, mixing, means, wanted, felt)
        duals = (wanted - (shares * ByClass(means)).over_classes()) * felt / stiffness
        return _Splitting(shares, wanted - duals, now.volume + step, duals, now.residual - projection, step, projection)

    allowed = state.ideal + state.duals * (stiffness / felt - 1)
    first = _Splitting(
        state.shares, allowed, state.ideal + state.changes, state.duals, residual, 0 * felt, 0 * residual
    )
    last = jax.lax.fori_loop(0, count, iterate, first)
    state = state._replace(shares=last.shares, duals=last.duals)
    return state._replace(changes=last.volume - state.ideal)


def best_mix(costs: ByClass, tensions: Pairs, means: Array, wanted: Array, stiffness: Array | float) -> ByClass:
    """For each voxel, the mix of two materials with the least

    sum_k cost_k s_k - tension s_a s_b + stiffness (wanted - sum_k mean_k s_k)^2 / 2
    """
    best: tuple = ()
    for (a, b), tension in tensions.items():
        step, excess = means[b] - means[a], wanted - means[a]
        slope = costs.parts[a] - costs.parts[b] + tension + stiffness * step * excess
        bend = 2 * tension + stiffness * step**2
        share = jnp.clip(slope / bend, 0, 1)
        mix: tuple = costs.parts[a] + stiffness * excess**2 / 2 - share * (slope - bend * share / 2), share, a, b
        best = tuple(jnp.where(mix[0] < best[0], new, old) for new, old in zip(mix, best, strict=True)) if best else mix
    _, share, first, second = best
    return ByClass((first == k) * (1 - share) + (second == k) * share for k in range(len(means)))


def nearby(problem: Problem, shares: ByClass) -> ByClass:
    return shares.map(lambda share: prior.nearby(share, problem.lattice))


@jax.jit
def find_eases(setting: Setting, shares: ByClass) -> ByClass:
    """By what factor each material's tension falls where its edges crowd together, as in a foam or a fine rock.

    The likeliest tension is about one over the density of edges. One for all would wipe out the pores, or leave
    specks in the air around them.
    """
    densities = nearby(setting.problem, shares).map(lambda near: _smoothed(near * (1 - near), _CROWD_LENGTH))
    return densities.map(lambda density: jnp.maximum(1 / (1 + (density / _CROWDED) ** 8), _LEAST_EASE))


def _costs(tensions: Pairs, others: ByClass) -> ByClass:
    """What a share of each material pays for these shares of the others."""
    classes = range(len(others.parts))
    return ByClass(
        sum(2 * tensions[min(a, b), max(a, b)] * others.parts[b] for b in classes if b != a) for a in classes
    )


def _pressures(setting: Setting, shares: ByClass, tensions: Pairs) -> ByClass:
    """With which the tension squeezes each material, as a mean along its edges nearby.

    Cancelled, it leaves a tension that smooths an edge without moving it. Left, it would shrink each small part, and
    the fit would make up for that with a higher mean and a hardening that is not there.
    """
    costs, mixed = _costs(tensions, nearby(setting.problem, shares) - shares / 2), shares * (1 - shares)
    excess = costs - (mixed * costs).over_classes() / (mixed.over_classes() + 1e-6)
    return mixed.map(
        lambda part, cost: _smoothed(part * cost, _PRESSURE_LENGTH) / (_smoothed(part, _PRESSURE_LENGTH) + 0.003),
        excess,
    )


def _smoothed(field: Array, length: float) -> Array:
    """Under a Gaussian, with the grid's faces as mirrors."""
    reaches = (min(int(3.5 * length), size - 1) for size in field.shape)
    kernels = [np.exp(-((np.arange(-reach, reach + 1) / length) ** 2) / 2) for reach in reaches]
    return mirror_filtered(field, [kernel / kernel.sum() for kernel in kernels])
