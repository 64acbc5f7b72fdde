"""Expectation propagation (Minka 2001) as a state, `init`, `step` and `learn`, in the problem's units.

Each voxel's prior, a mixture over its labels, is approximated by a Gaussian *site*. The data and all other sites
give its *cavity*, and the cavity times the true prior is its *tilted* distribution. A round

1. samples the labels under the Potts prior, given the cavities (`inference.core.label_chain`),
2. matches each site to the moments of its tilted distribution (`tilted`),
3. solves the Gaussian model of the data and the sites (`gaussian`), and damps the cavities towards its answer.

`learn` then sets the cavities' precisions by random probes (`cavities`), and the class variances
(`class_variances`). The jitted parts are in `rounds`. docs/measurements.md says on what constants were tuned.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.core.label_chain import LabelChain
from inference.core.problem import Problem
from inference.refinement import cavities, gaussian, rounds
from inference.refinement.cavities import Probe
from inference.refinement.class_variances import Variances, variance_posterior
from inference.refinement.effort import effort_for
from inference.refinement.rounds import Beliefs, Setting
from inference.refinement.tilted import CUT_SHARE, Sums
from inference.vba import state as vba
from inference.vba.factors import Voxels

# Neighbours whose projections correlate by more than this can hardly be told apart.
_BLURRED = 0.4
# Enough random probes are taken to cover about this many voxels in all, so a large grid needs only one.
_MOST_PROBES, _PROBED_VOXELS = 8, 2**17
# The update of a log class variance is damped by the first of these, after clipping to the second. Both are tuned.
_VARIANCE_DAMPING, _MOST_LOG_CHANGE = 0.7, 1.5
# Partial volumes are modelled if their log evidence exceeds the first, plus the second for each edge voxel. Tuned.
_CUT_NATS, _CUT_NATS_EACH = 4.0, 0.002


class State(NamedTuple):
    setting: Setting
    beliefs: Beliefs
    chain: LabelChain
    """It is changed in place."""
    granularity: float
    seed: int
    probes: list[Probe]
    second_probe: Probe
    signal_share: Array
    variance_damping: np.ndarray
    last_variance_change: np.ndarray
    partial_volume: bool | None
    """None until the data show that edges cut through voxels."""
    cut_evidence: float = 0.0
    num_rounds: int = 0


class RoundInfo(NamedTuple):
    voxels: Voxels
    """The tilted marginals."""
    sums: Sums
    variances: Array
    """The class variances under which `sums` were taken."""


def init(problem: Problem, start: vba.State, partial_volume: bool | None, seed: int) -> State:
    """From a VBA fit, whose own factors are the first cavities."""
    blank, each_class = cavities.blank_probe(problem), np.ones(problem.num_classes)
    setting, beliefs = rounds.begin(problem, start)
    state = State(
        setting,
        beliefs,
        chain=LabelChain(problem.lattice, np.argmax(start.probabilities.parts, axis=0), seed),
        granularity=float(problem.granularity),
        seed=seed,
        probes=[blank] * min(max(_PROBED_VOXELS // start.mean.size, 1), _MOST_PROBES),
        second_probe=blank,
        signal_share=jnp.asarray(each_class),
        variance_damping=_VARIANCE_DAMPING * each_class,
        last_variance_change=0 * each_class,
        partial_volume=partial_volume,
    )
    return _probe(state)


def step(state: State) -> tuple[State, RoundInfo]:
    """One round, with the class variances and the cavities' precisions held."""
    beliefs, voxels, sums = rounds.match_moments(state.setting, state.beliefs, _sample_labels(state))
    info = RoundInfo(voxels, sums, beliefs.materials.lagged_variances)
    state = state._replace(num_rounds=state.num_rounds + 1)
    return state._replace(
        beliefs=rounds.propagate(state.setting, beliefs, voxels, sums.mean_gradient, _steps(state))
    ), info


def learn(state: State, info: RoundInfo) -> tuple[State, Variances, float]:
    """Update the class variances and the cavities' precisions, which `step` holds fixed.

    Also returns the class variances' posterior, and the largest change of a log variance beyond its own posterior sd.
    """
    state = _weigh_cut_edges(_probe(state), info.sums)
    sums = info.variances, info.sums.square, info.sums.expected, state.signal_share
    posterior = variance_posterior(state.setting.problem, *(np.asarray(part, float) for part in sums))
    before = np.asarray(state.beliefs.materials.variances, float)
    change = np.clip(np.log(posterior.mean / before), -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE)
    distance = float(np.max(np.abs(change) - posterior.relative_std))
    # The cavities lag behind the variances, so on real scans a full step overshoots, and the next one swings back.
    damping = state.variance_damping / np.where(state.last_variance_change * change < -0.5, 2, 1)
    # The first round's sums still reflect VBA's own volume.
    change *= state.num_rounds > 1
    materials = state.beliefs.materials._replace(
        variances=jnp.asarray(before * np.exp(damping * change), float),
        cut_share=jnp.asarray(CUT_SHARE if state.partial_volume else 0.0, float),
    )
    beliefs = state.beliefs._replace(materials=materials)
    return state._replace(beliefs=beliefs, variance_damping=damping, last_variance_change=change), posterior, distance


def _steps(state: State) -> int:
    """The first round's solves start furthest from their answers."""
    return effort_for(state.setting.problem).solver_steps * (2 if state.num_rounds == 1 else 1)


def _sample_labels(state: State) -> np.ndarray | Array:
    """Each voxel's label probabilities, class axis first."""
    setting, beliefs, chain, granularity, *_ = state
    evidence, before = rounds.label_evidence(setting, beliefs, granularity), chain.labels.copy()
    sweeps = effort_for(setting.problem).label_sweeps
    probabilities, _ = chain.run(np.asarray(evidence), granularity, sweeps, setting.problem.pair_potential)
    if setting.crosstalk.nearby < _BLURRED:
        return probabilities
    accepted, rejected = rounds.reject_joint_changes(setting, beliefs, probabilities)
    np.copyto(chain.labels, before, where=np.asarray(rejected))
    return accepted


def _probe(state: State) -> State:
    """Set the cavities' precisions from solves for pure noise. Each solve goes on from the last round's."""
    problem, (cavity, materials, *_) = state.setting.problem, state.beliefs
    system = rounds.system_for(state.setting, state.beliefs, rounds.PROBE_INFLATION)

    def solved(probe: Probe) -> Probe:
        no_gradient = np.zeros(problem.num_classes)
        return probe._replace(solution=gaussian.solve(problem, system, *probe, no_gradient, _steps(state)))

    probes = [
        solved(cavities.aim_probe(problem, system, probe, cavity.precision, (_MOST_PROBES * state.seed + n) % 2**31))
        for n, probe in enumerate(state.probes)
    ]
    # The signal's share only sets the length of a step, so it is measured in rounds 1, 2, 4, 8, ...
    if state.num_rounds.bit_count() == 1:
        aim = cavity.precision, probes[0], materials.variances
        second = solved(cavities.aim_second_probe(problem, system, state.second_probe, *aim))
        state = state._replace(second_probe=second, signal_share=cavities.signal_share(system, probes[0], second))
    squares = [cavities.probe_squares(problem, system, probe, cavity.precision) for probe in probes]
    return state._replace(probes=probes, beliefs=rounds.recalibrate(state.setting, state.beliefs, system, squares))


def _weigh_cut_edges(state: State, sums: Sums) -> State:
    evidence = state.cut_evidence + (float(sums.cut_evidence) - state.cut_evidence) / 2
    # The first rounds' cavities are still VBA's, which are too sure of themselves.
    if state.partial_volume is None and state.num_rounds > 2:
        is_clear = evidence > _CUT_NATS + _CUT_NATS_EACH * float(sums.edge_voxels)
        state = state._replace(partial_volume=is_clear or None)
    return state._replace(cut_evidence=evidence)
