"""How much the data say about one voxel when all the others are uncertain too.

Mean field takes diag(H'WH), as if the others were known. The true precision is less, by what loose voxels nearby
can take up. The operator's impulse response gives that pattern, and random probes set its level.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.refinement import gaussian
from inference.refinement.gaussian import Solution, System

# Voxels of more leverage than this are calibrated apart from the rest. Tuned.
_LOOSE = 0.15
# A group's calibration is shrunk towards the overall one, as if that were so many more voxels of its own.
_POOLED_VOXELS = 30


class Probe(NamedTuple):
    """The solution for pure noise, in the data and in the sites: a draw of the error in the volume."""

    solution: Solution
    site_means: Array


class Crosstalk(NamedTuple):
    """Of A_jk / A_jj, for A = H'WH, the middle voxel j and the other voxels k."""

    spectrum: Array
    """Of its square."""
    nearby: Array
    """Its mean over the neighbours."""


@jax.jit
def blank_probe(problem: Problem) -> Probe:
    return Probe(Solution(problem.zeros(), 0 * problem.log_class_weights, 0 * problem.data), problem.zeros())


@jax.jit
def aim_probe(problem: Problem, system: System, probe: Probe, cavity: Array, seed: int) -> Probe:
    """The same noise, scaled for the present system, and the old solution moved to suit."""
    on_sites, on_data = jax.random.split(jax.random.key(seed))
    means = jax.random.rademacher(on_sites, cavity.shape, cavity.dtype) * jax.lax.rsqrt(system.site_precisions)
    noise = jax.random.rademacher(on_data, system.weights.shape, cavity.dtype) * jax.lax.rsqrt(system.weights)
    return _moved(problem, system, probe, cavity, means, jnp.where(system.weights > 0, noise, 0))


@jax.jit
def aim_second_probe(
    problem: Problem, system: System, second: Probe, cavity: Array, probe: Probe, variances: Array
) -> Probe:
    """Sites displaced as the pull of `probe` displaces pure voxels."""
    means = gaussian.spread(system, variances) * probe.solution.pull(system, probe.site_means)
    return _moved(problem, system, second, cavity, means, 0.0)


@jax.jit
def signal_share(system: System, probe: Probe, second: Probe) -> Array:
    """For each class, the share of signal in a typical pattern of those that the data see in it."""
    pull = probe.solution.pull(system, probe.site_means)
    resisted = -(
        system.probabilities * (second.site_means * second.solution.pull(system, second.site_means))
    ).over_voxels()
    return jnp.clip(resisted / ((system.probabilities * (second.site_means * pull)).over_voxels() + 1e-30), 0.005, 1)


@jax.jit
def probe_squares(problem: Problem, system: System, probe: Probe, cavity: Array) -> tuple[Array, Array]:
    """Two squares whose expectations are the cavity's precision and what that lacks of diag(H'WH)."""
    error = probe.solution.volume
    estimate = probe.solution.pull(system, probe.site_means) + cavity * error
    return estimate**2, (problem.adjoint(system.weights * problem.forward(error)) - cavity * error) ** 2


@jax.jit
def measure_crosstalk(problem: Problem) -> Crosstalk:
    lattice = problem.lattice
    middle = tuple(size // 2 for size in lattice.shape)
    response = problem.adjoint(problem.weights * problem.forward(problem.zeros().at[middle].set(1)))
    others = response.at[middle].set(0) / jnp.maximum(response[middle], 1e-20)
    nearby = lattice.neighbour_sum(others)[middle] / max(sum(lattice.offsets.values()), 1)
    return Crosstalk(jnp.fft.rfftn(jnp.fft.ifftshift(others**2)), nearby)


@jax.jit
def cavity_precision(
    problem: Problem,
    weights: Array,
    crosstalk: Crosstalk,
    leverage: Array,
    q: ByClass,
    squares: list[tuple[Array, Array]],
) -> Array:
    """`leverage` is each voxel's variance times its cavity's precision, and `squares` are from `probe_squares`."""
    most = jnp.maximum(problem.adjoint_squared(weights), 1e-6)
    odds = jnp.maximum(jnp.fft.irfftn(jnp.fft.rfftn(leverage) * crosstalk.spectrum, leverage.shape), 0)
    odds += 1e-3 * jnp.mean(leverage)
    kept, lost = (sum(parts) / most for parts in zip(*squares, strict=True))
    kept *= odds
    overall = jnp.sum(lost) / (jnp.sum(kept) + 1e-20)
    prior = _POOLED_VOXELS * jnp.mean(kept) + 1e-20
    factor = jnp.zeros_like(odds)
    for members in (q * (leverage > _LOOSE), q * (leverage <= _LOOSE)):
        ratios = ((members * lost).over_voxels() + prior * overall) / ((members * kept).over_voxels() + prior)
        factor += (members * ByClass(ratios)).over_classes()
    return most / (1 + factor * odds)


def onsager_reaction(
    problem: Problem, crosstalk: Crosstalk, cavity: Array, q: ByClass, variance: Array, granularity: float
) -> Array:
    """The precision that a label regains because its neighbours are tied to it twice, in opposite senses.

    When a voxel changes, a loose neighbour makes up for it through the data, A, and follows it through the Potts
    term, J. It reacts as (A - J)^2: the cavity holds A^2, the label chain J^2, and this is the cross term.
    """
    doubt = (1 - (q**2).over_classes()) / jnp.maximum(cavity * variance, 1)
    return 2 * granularity * crosstalk.nearby * cavity * problem.lattice.neighbour_sum(doubt)


def _moved(problem: Problem, system: System, probe: Probe, cavity: Array, means: Array, data: Array | float) -> Probe:
    following = system.site_precisions / (system.site_precisions + cavity)
    volume = probe.solution.volume + following * (means - probe.site_means)
    return Probe(Solution(volume, probe.solution.shifts, data - problem.forward(volume)), means)
