"""The Potts log Z that the free energy lacks, by thermodynamic integration: d log Z / d gamma = E[agreement]."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import logsumexp

from gmp_model import GaussMarkovPotts, InputError
from gmp_model.potts import Lattice
from inference.core.label_chain import LabelChain
from inference.results.grid import refuse_a_region
from inference.results.posterior import Posterior

# The size of the sampled grid, the number of gammas, and the voxel visits at each gamma. They are enough to agree
# with enumeration and with Onsager's solution.
_MOST_VOXELS = 4096
_STEPS = 41
_VISITS_A_STEP = 100_000
# If a voxel gains this many nats by agreeing with all of its neighbours, the field counts as frozen.
_FROZEN_GAIN = 24.0
_REPEATS = 4


def log_evidence(posterior: Posterior) -> float:
    """VBA's lower bound on log p(data | model), which compares across granularities and numbers of classes.

    Args:
        posterior: from `VBA` or `refine`, of a model with no physics, no texture and no terms.
    """
    refuse_a_region(posterior, "The evidence")
    if posterior.model.physics:
        raise InputError("A fit with physics has no bound on its evidence. Compare the models without it.")
    if posterior.model.has_texture:
        raise InputError(
            "With texture, VBA's bound lies so far below the evidence that it would favour any model without. "
            "Compare the fits by held-out measurements, with compare_variants."
        )
    if not posterior.free_energy.size:
        raise InputError(
            f"A result of {posterior.engine} has no free energy. Fit the model with VBA, or use compare_variants."
        )
    # A refined result has a reason of its own, but still the free energies of its fit.
    lost = (posterior.free_energy.max() - posterior.free_energy[-1]) / posterior.mean.size
    if posterior.stop_reason.startswith("diverged") or lost > 0.1:
        raise InputError(
            "This fit diverged, so its free energy says nothing of the model. Fit it with the default schedule."
        )
    # The free energy holds the sites of a user's own model at one point.
    around_the_point = posterior.attrs.get("unknowns", {}).get("log_volume", 0.0)
    return float(posterior.free_energy[-1]) + around_the_point - log_partition(posterior.model)


def log_partition_error(model: GaussMarkovPotts) -> float:
    """The Monte Carlo sd of `log_partition`."""
    return float(np.std([log_partition(model, seed) for seed in range(_REPEATS)], ddof=1))


def log_partition(model: GaussMarkovPotts, seed: int = 0) -> float:
    """log of the sum over labellings of prod_j class_weights[z_j] * exp(gamma * agreement)."""
    if model.terms:
        raise InputError(
            f"The normaliser of the term {model.terms[0].name!r} is not known, and so neither is the evidence. "
            "Compare such models by held-out measurements, with compare_variants."
        )
    weights = model.class_weights if isinstance(model.class_weights, np.ndarray) else np.ones(model.num_classes)
    granularity = model.lattice.default_granularity if model.granularity is None else model.granularity
    return log_z(model.lattice, granularity, tuple(weights / weights.sum()), seed)


def log_z(lattice: Lattice, granularity: float, weights: tuple[float, ...], seed: int = 0) -> float:
    """Integrate up from gamma zero and down from a frozen field.

    A chain that lingers in the wrong phase errs low, so the larger answer is the better. On a large grid, the
    part that needs sampling comes from a smaller one.
    """
    size, pairs = math.prod(lattice.shape), lattice.total_weight
    if len(weights) == 1 or granularity * pairs == 0:
        return granularity * pairs
    small = _shrunk(lattice)
    scale, shares = pairs / small.total_weight, np.array(weights)
    rising, falling = _excess(small, granularity, weights, seed)
    disordered = granularity * pairs * shares @ shares + scale * rising
    ordered = granularity * pairs + logsumexp(size * np.log(shares)) + size / math.prod(small.shape) * falling
    return float(max(disordered, ordered))


@lru_cache(maxsize=256)
def _excess(lattice: Lattice, granularity: float, weights: tuple[float, ...], seed: int) -> tuple[float, float]:
    """What log Z has beyond that of independent labels, and beyond that of one label everywhere."""
    from scipy.integrate import cumulative_simpson

    shares, pairs = np.array(weights), lattice.total_weight
    evidence = np.log(shares).reshape(-1, *[1] * len(lattice.shape))
    size = math.prod(lattice.shape)
    sweeps = max(_VISITS_A_STEP // size, 1)

    def integral(gammas: np.ndarray, labels: np.ndarray, baseline: float) -> float:
        chain, surplus = LabelChain(lattice, labels, seed), []
        for gamma in gammas:
            chain.run(evidence, gamma, sweeps // 2 + 1)
            surplus.append(chain.run(evidence, gamma, sweeps).agreement - baseline)
        return float(cumulative_simpson(surplus, dx=gammas[1] - gammas[0])[-1])

    frozen = max(_FROZEN_GAIN * size / (2 * pairs), 1.5 * granularity)
    down = granularity + (frozen - granularity) * np.linspace(1, 0, _STEPS)
    return (
        integral(np.linspace(0, granularity, _STEPS), np.zeros(lattice.shape), pairs * shares @ shares),
        integral(down, np.full(lattice.shape, shares.argmax()), pairs),
    )


def _shrunk(lattice: Lattice) -> Lattice:
    shape = list(lattice.shape)
    while math.prod(shape) > _MOST_VOXELS:
        shape[shape.index(max(shape))] = max(shape) * 15 // 16
    return Lattice(tuple(shape), lattice.neighbourhood, lattice.axis_weights)
