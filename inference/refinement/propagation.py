"""Expectation propagation, one round after another, in the problem's units."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from inference.label_chain import LabelChain
from inference.problem import Problem
from inference.refinement import cavities, gaussian, rounds
from inference.refinement.cavities import Probe
from inference.refinement.class_variances import variance_posterior
from inference.refinement.effort import effort_for
from inference.refinement.tilted import CUT_SHARE
from inference.vba.factors import Voxels
from inference.vba.state import State

# Neighbours whose projections are more alike than this can hardly be told apart.
_BLURRED = 0.4
_MOST_PROBES = 8
_PROBED_VOXELS = 2**17
_VARIANCE_STEP = 0.7
# Edges count as cut only on clear evidence: so many nats in all, and so many an edge voxel.
_CUT_NATS, _CUT_NATS_EACH = 4.0, 0.002


class Propagation:
    """`partial_volume` None lets the data say whether edges cut through voxels."""

    def __init__(self, problem: Problem, start: State, partial_volume: bool | None, seed: int) -> None:
        self.setting, self.beliefs = rounds.begin(problem, start)
        self.granularity = float(problem.granularity)
        self.chain = LabelChain(problem.lattice, np.argmax(start.probabilities.parts, axis=0), seed)
        self._partial_volume, self._seed, self._rounds = partial_volume, seed, 0
        self._effort = effort_for(problem)
        blank = cavities.blank_probe(problem)
        self._probes = [blank] * min(max(_PROBED_VOXELS // start.mean.size, 1), _MOST_PROBES)
        self._echo = blank
        self._cut_evidence = 0.0
        self._steps = np.full(problem.num_classes, _VARIANCE_STEP)
        self._wanted = np.zeros(problem.num_classes)
        self._probe()

    def advance(self) -> Voxels:
        """One round with the class variances and the cavities' precisions held. Returns its marginals."""
        probabilities = self._sample_labels()
        self.beliefs, voxels, self._sums = rounds.absorb(self.setting, self.beliefs, probabilities)
        self._rounds += 1
        self._heard = np.asarray(self.beliefs.materials.heard_variances, float)
        self.beliefs = rounds.propagate(self.setting, self.beliefs, voxels, self._sums.force, self._solver_steps)
        return voxels

    def learn(self) -> float:
        """Update what `advance` holds. Returns how far the log of a class variance is off, beyond its own sd."""
        self._probe()
        before = np.asarray(self.beliefs.materials.variances, float)
        sums = (np.asarray(part, float) for part in (self._sums.square, self._sums.expected, self._redundancy))
        self.variance_posterior = variance_posterior(self.setting.problem, self._heard, *sums)
        wanted = np.clip(np.log(self.variance_posterior.mean / before), -1.5, 1.5)
        # The cavities lag behind the variances, so where the data are strong a full step overshoots.
        self._steps[self._wanted * wanted < -0.5] /= 2
        # The first round's sums still reflect VBA's own volume.
        self._wanted = wanted * (self._rounds > 1)
        variances = before * np.exp(self._steps * self._wanted)
        materials = self.beliefs.materials._replace(
            variances=jnp.asarray(variances, float), cut_share=jnp.asarray(self._cut_share(), float)
        )
        self.beliefs = self.beliefs._replace(materials=materials)
        return float(np.max(np.abs(wanted) - self.variance_posterior.relative_std))

    def _sample_labels(self) -> Any:
        evidence = rounds.label_evidence(self.setting, self.beliefs, self.granularity)
        before = self.chain.labels.copy()
        probabilities = self.chain.run(np.asarray(evidence), self.granularity, self._effort.label_sweeps).probabilities
        if self.setting.crosstalk.nearby < _BLURRED:
            return probabilities
        probabilities, undone = rounds.undo_stampedes(self.setting, self.beliefs, probabilities)
        np.copyto(self.chain.labels, before, where=np.asarray(undone))
        return probabilities

    @property
    def _solver_steps(self) -> int:
        return self._effort.solver_steps * (2 if self._rounds == 1 else 1)

    def _probe(self) -> None:
        problem, (cavity, materials, *_) = self.setting.problem, self.beliefs
        system = rounds.system_for(self.setting, self.beliefs, rounds.PROBED_YIELD)
        no_force = np.zeros(problem.num_classes)

        def solved(probe: Probe) -> Probe:
            return probe._replace(solution=gaussian.solve(problem, system, *probe, no_force, self._solver_steps))

        self._probes = [
            solved(
                cavities.aim_probe(problem, system, probe, cavity.precision, (_MOST_PROBES * self._seed + n) % 2**31)
            )
            for n, probe in enumerate(self._probes)
        ]
        # The redundancy only sets the length of a step, so it is measured ever more seldom.
        if self._rounds.bit_count() == 1:
            first = self._probes[0]
            self._echo = solved(
                cavities.aim_echo(problem, system, self._echo, cavity.precision, first, materials.variances)
            )
            self._redundancy = cavities.redundancy(system, first, self._echo)
        squares = [cavities.probe_squares(problem, system, probe, cavity.precision) for probe in self._probes]
        self.beliefs = rounds.recalibrate(self.setting, self.beliefs, system, squares)

    def _cut_share(self) -> float:
        self._cut_evidence += (float(self._sums.cut_evidence) - self._cut_evidence) / 2
        if self._partial_volume is None and self._rounds > 2:
            is_clear = self._cut_evidence > _CUT_NATS + _CUT_NATS_EACH * float(self._sums.edge_voxels)
            self._partial_volume = is_clear or None
        return CUT_SHARE if self._partial_volume else 0.0
