"""How much the data say about one voxel when all the others are uncertain too.

Mean field takes diag(H'WH), as if the others were known. The cavity's precision is lower, as uncertain voxels
nearby can explain the same data. The operator's impulse response gives the spatial pattern of that loss. Its size comes
from random probes: solves with perturbed data and sites (Papandreou and Yuille 2011).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.refinement import gaussian
from inference.refinement.gaussian import Solution, System

# Voxels whose leverage is above this are calibrated separately from the rest. It is tuned.
_HIGH_LEVERAGE = 0.15
# A group's calibration is shrunk towards the overall one, which weighs as much as this many voxels.
_POOLED_VOXELS = 30


class Probe(NamedTuple):
    """The solution for pure noise, in the data and in the sites: a draw of the error in the volume."""

    solution: Solution
    site_means: Array


class Crosstalk(NamedTuple):
    """The impulse response A_jk / A_jj, for A = H'WH, the middle voxel j and the other voxels k."""

    spectrum: Array
    """The Fourier transform of its square."""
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
    """A probe whose sites are displaced by the class variances times the data gradient of the first `probe`."""
    means = gaussian.spread(system, variances) * probe.solution.data_gradient(system, probe.site_means)
    return _moved(problem, system, second, cavity, means, 0.0)


@jax.jit
def signal_share(system: System, probe: Probe, second: Probe) -> Array:
    """For each class, the fraction of signal in a typical mode of its variation that the data measure."""
    gradient = probe.solution.data_gradient(system, probe.site_means)
    resisted = -(
        system.probabilities * (second.site_means * second.solution.data_gradient(system, second.site_means))
    ).over_voxels()
    return jnp.clip(
        resisted / ((system.probabilities * (second.site_means * gradient)).over_voxels() + 1e-30), 0.005, 1
    )


@jax.jit
def probe_squares(problem: Problem, system: System, probe: Probe, cavity: Array) -> tuple[Array, Array]:
    """Two squares whose expectations are the cavity's precision, and diag(H'WH) less that precision."""
    error = probe.solution.volume
    estimate = probe.solution.data_gradient(system, probe.site_means) + cavity * error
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
    for members in (q * (leverage > _HIGH_LEVERAGE), q * (leverage <= _HIGH_LEVERAGE)):
        ratios = ((members * lost).over_voxels() + prior * overall) / ((members * kept).over_voxels() + prior)
        factor += (members * ByClass(ratios)).over_classes()
    return most / (1 + factor * odds)


def onsager_reaction(
    problem: Problem, crosstalk: Crosstalk, cavity: Array, q: ByClass, variance: Array, granularity: float
) -> Array:
    """The cross term of the Onsager reaction (Thouless, Anderson and Palmer 1977), as a precision on each label.

    When a voxel changes, an uncertain neighbour compensates through the data, A, and follows it through the Potts
    term, J. It reacts as (A - J)^2: the cavity accounts for A^2, the label chain for J^2, and this for the rest.
    """
    label_variance = (1 - (q**2).over_classes()) / jnp.maximum(cavity * variance, 1)
    return 2 * granularity * crosstalk.nearby * cavity * problem.lattice.neighbour_sum(label_variance)


def _moved(problem: Problem, system: System, probe: Probe, cavity: Array, means: Array, data: Array | float) -> Probe:
    following = system.site_precisions / (system.site_precisions + cavity)
    volume = probe.solution.volume + following * (means - probe.site_means)
    return Probe(Solution(volume, probe.solution.shifts, data - problem.forward(volume)), means)
