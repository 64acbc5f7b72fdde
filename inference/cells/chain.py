"""One Markov chain over every site of a model with physics.

| move | of |
|---|---|
| Metropolis sweeps under the linearised readings, corrected by the true likelihood | the labels |
| a Newton proposal | the class means with the blur, hardening, axis and air, along whose ridge they trade |
| Hamiltonian Monte Carlo | the white field and the smooth fields |
| one move with the fields' values held, and one that scales them | the sds of those fields |
| a Newton proposal, then conjugate draws | the noise's rate and precisions |
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from inference.cells import fields as smooth
from inference.cells import forward, gaussian, hamiltonian, noise, parameters
from inference.cells.hamiltonian import Guide
from inference.cells.labels import Labels
from inference.cells.moves import Proposer
from inference.cells.noise import Noise
from inference.cells.state import Matter, Point, Target

# The warm-up tunes each move towards this acceptance.
_WANTED_ACCEPTANCE = 0.7
_ACCEPTANCES = "field_acceptance", "parameter_acceptance", "std_acceptance"
# Sweeps are corrected unless the linearisation errs by more than this many nats over the whole of one, as a root mean
# square. Most would then be rejected.
_MOST_ERROR = 1.0


class Pace(NamedTuple):
    """How much of each move goes into one draw."""

    sweeps: int
    leapfrogs: int
    """The most steps of a trajectory."""
    field_interval: int
    """The fields move in one draw of so many."""
    may_correct: bool


@dataclasses.dataclass
class Tuning:
    """What the warm-up adapts. It is fixed for the draws."""

    guide: Guide
    logs: Any
    """Of the trajectory's step, and of the two Newton proposals' damping."""
    parameter_curvature: Any = None
    std_curvature: Any = None
    about: Any = None
    """The paths about which sweeps are linearised: the mean of the warm-up's latest.

    About the present paths, every sweep would err the same way, and drive level and volume along their ridge.
    """
    corrects: Any = False
    errors: Any = ()
    """Of the latest sweeps' linearisation."""


class Chain:
    """`point`, `labels` and `noise` are its state. `matter` and `residual` follow from them."""

    def __init__(self, target: Target, pace: Pace, point: Point, labels: Labels, fitted: Noise, rng: Any) -> None:
        self.target, self.pace, self.point, self.labels, self.noise, self.rng = target, pace, point, labels, fitted, rng
        self.matter: Matter = forward.with_deviations(target.setting, point, labels.matter())
        self.residual: Any = forward.residuals(target.setting, point, self.matter.paths)
        self.tuning = Tuning(Guide(None, None, None, None), np.log([0.3, 1.0, 1.0]))
        self.errors: Any = noise.errors_of(target.setting.problem, self.residual)
        self.stats = dict.fromkeys(_ACCEPTANCES, math.nan)

    @property
    def weights(self) -> np.ndarray:
        return self.noise.weights(self.target.setting.problem)

    def disperse(self) -> None:
        """From VBA's means to a state like a draw."""
        self._measure_guide()
        self.point = hamiltonian.dispersed(self.target.setting, self.point, self.tuning.guide, self.rng)
        self.matter = forward.with_deviations(self.target.setting, self.point, self.matter)

    def step(self, number: int, num_warmup: int) -> None:
        """Make draw `number`, counted from the start of the warm-up."""
        tuning, is_warming, is_greedy = self.tuning, number < num_warmup, number < num_warmup // 2
        stages = 4 if self.pace.may_correct else 2
        if number in {num_warmup * stage // stages for stage in range(stages)}:
            self._measure_curvatures()
        if is_warming or tuning.about is None:
            paths, count = np.asarray(self.matter.paths), 2 + max(number - num_warmup // 2, 0)
            tuning.about = paths if tuning.about is None else tuning.about + (paths - tuning.about) / count
        if number == num_warmup * 3 // 4:
            tuning.corrects = self.pace.may_correct
        if number == num_warmup and np.sum(np.square(tuning.errors)) > len(tuning.errors) * _MOST_ERROR**2:
            tuning.corrects = False

        self._move_labels(is_warming)
        # The hardening's own numbers need short steps, which would hold back the others.
        moves_hardening, moves_fields = number % 2 == 1, number % self.pace.field_interval == 0
        self._move_parameters(moves_hardening, is_greedy)
        if moves_fields:
            if number < num_warmup * 3 // 4:
                tuning.guide = tuning.guide.about(self.target.setting, self.point)
            self._move_fields(is_greedy)
        problem = self.target.setting.problem
        self.errors = noise.errors_of(problem, self.residual)
        self.noise = noise.draw(problem, self.errors, self.noise, self.rng, is_greedy)
        if is_warming:
            misses = np.nan_to_num([self.stats[name] - _WANTED_ACCEPTANCE for name in _ACCEPTANCES])
            rates = np.array([moves_fields, -3 * moves_hardening, -2 * moves_fields])
            rates = rates / math.sqrt(1 + number / self.pace.field_interval / 4)
            tuning.logs = np.clip(tuning.logs + rates * misses, [-7, -3, -3], [math.log(np.pi / 4), 12, 12])

    def log_density(self) -> float:
        """With the noise's precisions integrated out and the fields in sds, less a constant."""
        point, target = self.point, self.target
        squares = sum(np.sum(np.square(each), dtype=float) for each in (point.white, point.coefficients))
        of_data = noise.log_density(target.setting.problem, self.errors, float(self.noise.rate))
        return of_data + self.labels.log_prior - squares / 2 + self._log_prior(point)

    def _move_labels(self, is_warming: bool) -> None:
        tuning, weights, setting = self.tuning, self.weights, self.target.setting
        before, anchor = (self.labels.copy(), None) if tuning.corrects else (self.labels, self.residual)
        given = self.point, self.matter, weights, self.rng, self.pace.sweeps
        swept = self.labels.sweep(*given, about=tuning.about, residual=anchor)
        matter = self.labels.matter()
        residual = forward.residuals(setting, self.point, matter.paths)
        error = forward.misfit(self.residual, weights) - forward.misfit(residual, weights) - swept.gain
        is_corrected = tuning.corrects and not is_warming
        if is_warming and tuning.corrects:
            tuning.errors = (*tuning.errors, error)
        is_accepted = not is_corrected or math.log1p(-self.rng.random()) < error
        self.stats |= {"linearisation_error": error, "label_changes": swept.changes * is_accepted}
        if is_accepted:
            self.matter, self.residual = matter, residual
        else:
            self.labels = before

    def _move_parameters(self, with_hardening: bool, is_greedy: bool) -> None:
        target, weights, prior = self.target, self.weights, self.target.prior
        of_hardening = parameters.is_of_hardening(target)
        if not (free := target.is_free & (with_hardening | ~of_hardening)).any():
            return

        def density(values: np.ndarray) -> tuple[float, np.ndarray, Any]:
            whole = self.point.parameters.copy()
            whole[free] = values
            point = self.point._replace(parameters=whole)
            residual, gradient = forward.parameter_gradient(target.setting, point, self.matter.paths, weights)
            gradient = np.asarray(gradient, float) - (whole - prior.centre) / np.square(prior.std)
            return self._log_prior(point) - forward.misfit(residual, weights), gradient[free], (point, residual)

        curvature = self.tuning.parameter_curvature[np.ix_(free, free)]
        precisions = parameters.proper_stds(target)[free] ** -2
        # Damping first shortens the steps that only the prior limits, along which the density is least Gaussian.
        damping = (
            with_hardening
            * math.exp(self.tuning.logs[1])
            * (of_hardening[free] * precisions + 1e-6 * np.diag(curvature))
        )
        least, most = (np.asarray(bound)[free] for bound in (prior.least, prior.most))
        proposer = Proposer.of(curvature + np.diag(precisions), damping, least, most)
        moved = proposer.move(density, np.asarray(self.point.parameters, float)[free], self.rng, is_greedy)
        self.point, self.residual = moved.kept
        if with_hardening:
            self.stats["parameter_acceptance"] = moved.acceptance

    def _move_fields(self, is_greedy: bool) -> None:
        setting, weights = self.target.setting, self.weights
        angle = math.exp(self.tuning.logs[0])
        count = min(math.ceil(np.pi / 2 / angle), self.pace.leapfrogs)
        given = self.tuning.guide, angle * self.rng.uniform(0.7, 1), count, self.rng
        outcome, self.stats["field_acceptance"] = hamiltonian.move(setting, self.point, self.matter, weights, *given)
        self.point = outcome.point
        outcome = self._scale_fields(outcome, weights, is_greedy)
        self.matter = self.matter._replace(
            paths=np.concatenate([np.asarray(self.matter.paths)[:-1], [outcome.deviation]])
        )
        self.point, self.residual = self._with_new_stds(outcome.point), outcome.residual

    def _scale_fields(self, now: hamiltonian.Outcome, weights: np.ndarray, is_greedy: bool) -> hamiltonian.Outcome:
        """Move the sds with the coefficients held, which is what a field that the data hardly see needs."""
        if not (stds := self._stds(now.point)).size:
            return now
        is_free, scales = self.target.has_free_std, self.target.field_scales(np.asarray(now.point.means, float))

        def density(values: np.ndarray) -> tuple[float, np.ndarray, Any]:
            point = self._with_stds(values)
            given = self.target.setting, point, self.matter, weights
            found = now if values is stds else hamiltonian.Outcome(point, *forward.field_gradient(*given))
            gradient = np.asarray(found.gradient.field_stds, float) - values[: scales.size] / scales**2
            if is_free.any():
                shape, rate = self.target.precision_prior
                of_prior = 2 * rate / values[-1] ** 3 - (2 * shape + 1) / values[-1]
                gradient = np.append(gradient, np.asarray(found.gradient.class_stds, float)[is_free].sum() + of_prior)
            return self._log_prior(point) - forward.misfit(found.residual, weights), gradient, found

        curvature, most = self.tuning.std_curvature, np.full(stds.size, np.inf)
        most[scales.size :] = self.target.widest_std
        proposer = Proposer.of(curvature, math.exp(self.tuning.logs[2]) * np.diag(curvature) / 3, 0 * stds, most)
        moved = proposer.move(density, stds, self.rng, is_greedy)
        self.stats["std_acceptance"] = moved.acceptance
        return moved.kept

    def _with_new_stds(self, point: Point) -> Point:
        """Draw the sds with the fields' values held, which is what a field that the data fix needs."""
        target, fields, rng, dtype = self.target, self.target.setting.fields, self.rng, point.white.dtype
        if target.has_free_std.all():
            (shape, rate), before = target.precision_prior, float(point.class_stds[0])
            squares = before**2 * np.sum(np.square(point.white), dtype=float)
            std = (rng.gamma(shape + point.white.size / 2) / (rate + squares / 2)) ** -0.5
            std = std if std <= target.widest_std else before
            white = point.white * dtype.type(before / std)
            point = point._replace(class_stds=np.full_like(point.class_stds, std), white=white)
        stds, scales = np.asarray(point.field_stds, float), target.field_scales(np.asarray(point.means, float))
        counts = np.array([field.window.stop - field.start for field in fields])
        # The proposal is exact under a prior of one over the sd, and the half-normal then decides.
        proposed = stds * np.sqrt(smooth.sums(fields, np.square(point.coefficients)) / rng.chisquare(counts))
        ratios = np.log(proposed / stds) - (proposed**2 - stds**2) / (2 * scales**2)
        chosen = np.where((np.log1p(-rng.random(stds.size)) < ratios) & (proposed > 1e-12), proposed, stds)
        factors = smooth.for_each_coefficient(fields, (stds / chosen).astype(dtype), np)
        return point._replace(coefficients=point.coefficients * factors, field_stds=chosen.astype(dtype))

    def _log_prior(self, point: Point) -> float:
        """Of the parameters and the sds."""
        total = self.target.log_prior(np.asarray(point.parameters, float), np.asarray(point.field_stds, float))
        if self.target.has_free_std.any():
            (shape, rate), std = self.target.precision_prior, self._stds(point)[-1]
            total -= (2 * shape + 1) * math.log(std) + rate / std**2
        return total

    def _stds(self, point: Point) -> np.ndarray:
        """Those of the fields, and then the classes' if it is inferred."""
        return np.concatenate([point.field_stds, point.class_stds[self.target.has_free_std][:1]], dtype=float)

    def _with_stds(self, values: np.ndarray) -> Point:
        point, values = self.point, values.astype(self.point.white.dtype)
        class_stds = np.where(self.target.has_free_std, values[-1], point.class_stds)
        return point._replace(field_stds=values[: point.field_stds.size], class_stds=class_stds)

    def _measure_guide(self) -> None:
        setting = self.target.setting
        linear = gaussian.linear_model(setting, self.point, self.matter, self.weights)
        self.tuning.guide = Guide.of(setting, self.point, linear)

    def _measure_curvatures(self) -> None:
        target, weights, free = self.target, self.weights, self.target.is_free
        self._measure_guide()
        self.residual = forward.residuals(target.setting, self.point, self.matter.paths)
        gram = parameters.gram(target, self.point.parameters, self.matter.paths, weights)
        if (place := target.setting.named(np.arange(free.size)).get("hardening")) is not None:
            # The readings follow its square, which adds a curvature that is all there is near zero.
            gradient = forward.parameter_gradient(target.setting, self.point, self.matter.paths, weights)[1]
            gram[place, place] += abs(float(np.asarray(gradient)[place])) / (self.point.parameters[place] + 1e-4)
        self.tuning.parameter_curvature = gram

        stds, scales = self._stds(self.point), target.field_scales(np.asarray(self.point.means, float))
        if target.has_free_std.any():
            scales = np.append(scales, stds[-1] / math.sqrt(4 * target.precision_prior[0]))
        rows = np.zeros((stds.size, weights.size), weights.dtype)
        for row, nudge, scale in zip(rows, np.diag(0.1 * scales), scales, strict=True):
            point = self._with_stds(stds + nudge)
            nudged = forward.residuals(
                target.setting, point, forward.with_deviations(target.setting, point, self.matter).paths
            )
            row[:] = ((np.asarray(nudged) - self.residual) * np.sqrt(weights)).ravel() / (0.1 * scale)
        self.tuning.std_curvature = np.asarray(rows @ rows.T, float) + np.diag(scales**-2)
