"""One Markov chain over every site of a model with physics.

| move | of |
|---|---|
| Metropolis sweeps under the linearised readings, corrected by the true likelihood | the labels |
| an overrelaxed Newton proposal | the class means with the blur, axis and air, which trade with the labels' volumes |
| Newton proposals | those with the hardening and the fields' broadest modes, or with the spectrum |
| Hamiltonian Monte Carlo | the white field and the smooth fields |
| a sweep of single voxels, as a proposal | the broad class and its values |
| one move with the fields' values held, and one that scales them | the sds of those fields |
| a Newton proposal, then conjugate draws | the noise's rate and precisions |
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from inference.cells import fields as smooth
from inference.cells import forward, gaussian, hamiltonian, noise, ridges, undeclared, vba, warmup
from inference.cells.hamiltonian import Guide
from inference.cells.kernel.sums import sum_of_products
from inference.cells.labels import Labels
from inference.cells.moves import Moved, Proposer
from inference.cells.noise import Noise
from inference.cells.state import Matter, Point, Target

# Sweeps are corrected unless the linearisation errs by more than this many nats over the whole of one, as a root mean
# square. Most would then be rejected.
_MOST_ERROR = 1.0
# So many lines of cells are swept across metal in each draw, and each is corrected.
_METAL_LINES = 3


class Pace(NamedTuple):
    """How much of each move goes into one draw."""

    sweeps: int
    leapfrogs: int
    """The most steps of a trajectory."""
    field_interval: int
    """The fields move in one draw of so many."""
    may_correct: bool
    moves_modes: bool = True
    """Whether the fields' broadest modes move with the parameters."""


class Chain:
    """`point`, `labels` and `noise` are its state. `matter` and `residual` follow from them."""

    def __init__(self, target: Target, pace: Pace, point: Point, labels: Labels, fitted: Noise, rng: Any) -> None:
        self.target, self.pace, self.point, self.labels, self.noise, self.rng = target, pace, point, labels, fitted, rng
        self.matter: Matter = forward.with_deviations(target.setting, point, labels.matter())
        self.residual: Any = forward.residuals(target.setting, point, self.matter.paths)
        self.tuning = warmup.Tuning(Guide(None, None, None, None))
        self.errors: Any = noise.errors_of(target.setting.problem, self.residual)
        self.stats = dict.fromkeys(warmup.DIALS, math.nan)

    @property
    def weights(self) -> np.ndarray:
        return self.noise.weights(self.target.setting.problem)

    def retarget(self, target: Target) -> None:
        """To a model that differs only in its granularity."""
        self.target = target
        self.labels.retarget(target)

    def disperse(self) -> None:
        """From VBA's means to a state like a draw."""
        self._measure_guide()
        self.point = hamiltonian.dispersed(self.target.setting, self.point, self.tuning.guide, self.rng)
        self.matter = forward.with_deviations(self.target.setting, self.point, self.matter)

    def trade_hardening_for_shading(self) -> None:
        """Begin with hardly any hardening, and keep to that in the first half of the warm-up."""
        self.point, self.tuning.holds_hardening = warmup.with_shading_for_hardening(self.target, self.point), True
        self._measure_curvatures(True)
        for _ in range(3):
            self._move_parameters(ridges.WITH_FIELDS, True)

    def step(self, number: int, num_warmup: int, is_dropped: bool = False) -> None:
        """Make draw `number`, counted from the start of the warm-up. One that `is_dropped` need not be exact."""
        tuning, is_warming, is_early = self.tuning, number < num_warmup, number < num_warmup // 2
        if number in (0, num_warmup // 2, num_warmup * 7 // 8):
            tuning.holds_hardening = tuning.holds_hardening and is_early
            self._measure_curvatures(self.pace.moves_modes and (tuning.holds_hardening or not is_early))
        if is_warming or tuning.about is None:
            paths, count = np.asarray(self.matter.paths), 2 + max(number - num_warmup // 2, 0)
            tuning.about = paths if tuning.about is None else tuning.about + (paths - tuning.about) / count
        if number == num_warmup * 3 // 4:
            tuning.corrects = self.pace.may_correct
        if number == num_warmup and np.sum(np.square(tuning.errors)) > len(tuning.errors) * _MOST_ERROR**2:
            tuning.corrects = False

        self._move_labels(is_warming)
        # Far from its mode, a Newton proposal is rejected however much it climbs.
        is_greedy, interval = is_warming or is_dropped, self.pace.field_interval
        turn, before = number % (2 * interval), self.point.parameters
        levels = ridges.LEVELS._replace(relaxation=tuning.dial("level_acceptance"))
        made = {"level_acceptance": self._move_parameters(levels, is_greedy)}
        if self.target.has_fine_pores and number < num_warmup * 3 // 4:
            self.point = tuning.hastened(self.target, self.matter, self.point, self.point.parameters - before)
            self.residual = forward.residuals(self.target.setting, self.point, self.matter.paths)
        if turn == 2 * interval - 1:
            whole = ridges.Kind((), damping=tuning.dial("spectrum_acceptance"))
            made["spectrum_acceptance"] = self._move_parameters(whole, is_greedy)
        if turn == interval - 1:
            with_fields = ridges.WITH_FIELDS._replace(relaxation=tuning.dial("parameter_acceptance"))
            made["parameter_acceptance"] = self._move_parameters(with_fields, is_greedy)
        if turn % interval == 0:
            if number < num_warmup * 3 // 4:
                tuning.guide = tuning.guide.about(self.target.setting, self.point)
            made |= self._move_fields(is_early)
        problem = self.target.setting.problem
        self.errors = noise.errors_of(problem, self.residual)
        self.noise = noise.draw(problem, self.errors, self.noise, self.rng, is_greedy)
        self.stats |= made
        if is_greedy:
            # Early on, the parameters are rejected for being far off, and not for the length of their steps.
            of_parameters = "level_acceptance", "parameter_acceptance", "spectrum_acceptance"
            tuning.adapt(made | dict.fromkeys(of_parameters * is_early, math.nan), number / interval)

    def log_density(self) -> float:
        """With the noise's precisions integrated out and the fields in sds, less a constant."""
        point, target = self.point, self.target
        squares = sum(sum_of_products(each, each) for each in (point.white, point.coefficients))
        of_data = noise.log_density(target.setting.problem, self.errors, float(self.noise.rate))
        of_labels = self.labels.log_prior + undeclared.log_prior(target, point.excess)
        return of_data + of_labels - squares / 2 + self._log_prior(point)

    def _move_labels(self, is_warming: bool) -> None:
        tuning = self.tuning
        error, changes = self._sweep(tuning.corrects, tuning.corrects and not is_warming)
        if is_warming and tuning.corrects:
            tuning.errors = (*tuning.errors, error)
        self.stats |= {"linearisation_error": error, "label_changes": changes}
        if self.target.metal is not None and self.pace.may_correct:
            if tuning.metal_lines is None:
                is_near = ndimage.binary_dilation(self.labels.labels == self.target.metal, iterations=3)
                tuning.metal_lines = np.flatnonzero(is_near.any(axis=-1))
            for line in self.rng.permutation(tuning.metal_lines)[:_METAL_LINES]:
                self._sweep(True, True, int(line))

    def _sweep(self, is_reversible: bool, is_corrected: bool, line: int | None = None) -> tuple[float, int]:
        """Of all cells, or of one `line`. Returns the linearisation's error, and how many labels changed."""
        weights, setting = self.weights, self.target.setting
        before, anchor = self.labels.copy() if is_corrected else self.labels, None if is_reversible else self.residual
        given = self.point, self.matter, weights, self.rng, self.pace.sweeps if line is None else 1
        swept = self.labels.sweep(*given, about=self.tuning.about, residual=anchor, line=line)
        matter = self.labels.matter()
        residual = forward.residuals(setting, self.point, matter.paths)
        error = forward.misfit(self.residual, weights) - forward.misfit(residual, weights) - swept.gain
        if is_corrected and math.log1p(-self.rng.random()) >= error:
            self.labels = before
            return error, 0
        self.matter, self.residual = matter, residual
        return error, swept.changes

    def _move_parameters(self, kind: ridges.Kind, is_greedy: bool) -> float:
        """Returns the probability of acceptance."""
        kind = kind._replace(held=ridges.LEVELS.held) if self.tuning.holds_hardening else kind
        now = ridges.Place(self.point, self.matter.paths, self.residual)
        given = self.matter, self.weights, self.tuning.ridge_curvature, kind, self.rng, is_greedy
        moved = ridges.move(self.target, now, *given)
        self.point, paths, self.residual = moved.kept
        self.matter = self.matter._replace(paths=paths)
        return moved.acceptance

    def _move_fields(self, is_early: bool) -> dict[str, float]:
        """Returns the probabilities of acceptance."""
        setting, weights = self.target.setting, self.weights
        angle = self.tuning.dial("field_acceptance")
        count = min(math.ceil(np.pi / 2 / angle), self.pace.leapfrogs)
        given = self.tuning.guide, angle * self.rng.uniform(0.5, 1), count, self.rng
        outcome, of_fields = hamiltonian.move(setting, self.point, self.matter, weights, *given)
        outcome, of_undeclared = self._move_undeclared(outcome, weights, is_early)
        self.point, of_stds = outcome.point, math.nan
        # The shading would grow into the place of fine pores that have yet to open.
        if self._stds(self.point).size and not (is_early and self.target.has_fine_pores):
            _, outcome, of_stds = self._scale_fields(outcome, weights, is_early)
        self.matter = self.matter.with_last_path(outcome.deviation)
        self.point, self.residual = self._with_new_stds(outcome.point), outcome.residual
        return {"field_acceptance": of_fields, "std_acceptance": of_stds, "undeclared_acceptance": of_undeclared}

    def _move_undeclared(self, now: hamiltonian.Outcome, weights: np.ndarray, is_greedy: bool) -> tuple[Any, float]:
        if (excess := now.point.excess) is None:
            return now, math.nan
        stds = np.asarray(vba.voxel_stds(now.point, self.matter.shares))

        def slope(values: np.ndarray) -> tuple[float, np.ndarray, hamiltonian.Outcome]:
            point = now.point._replace(excess=values)
            given = self.target.setting, point, self.matter, weights
            found = now if values is excess else hamiltonian.Outcome(point, *forward.field_gradient(*given))
            return -forward.misfit(found.residual, weights), np.asarray(found.gradient.white) / stds, found

        share, is_empty = (
            self.tuning.dial("undeclared_acceptance"),
            undeclared.empty_voxels(self.target, self.matter.shares),
        )
        return undeclared.draw(self.target, excess, slope, self.tuning.hessian, is_empty, share, self.rng, is_greedy)

    def _scale_fields(self, now: hamiltonian.Outcome, weights: np.ndarray, is_greedy: bool) -> Moved:
        """Move the sds with the coefficients held, which is what a field that the data hardly see needs."""
        stds = self._stds(now.point)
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
        proposer = Proposer.of(curvature, self.tuning.dial("std_acceptance") * np.diag(curvature) / 3, 0 * stds, most)
        return proposer.move(density, stds, self.rng, is_greedy)

    def _with_new_stds(self, point: Point) -> Point:
        """Draw the sds with the fields' values held, which is what a field that the data fix needs."""
        target, fields, rng, dtype = self.target, self.target.setting.fields, self.rng, point.white.dtype
        if target.has_free_std.all():
            (shape, rate), before = target.precision_prior, float(point.class_stds[0])
            squares = before**2 * sum_of_products(point.white, point.white)
            std = (rng.gamma(shape + point.white.size / 2) / (rate + squares / 2)) ** -0.5
            std = std if std <= target.widest_std else before
            white = point.white * dtype.type(before / std)
            point = point._replace(class_stds=np.full_like(point.class_stds, std), white=white)
        stds, scales = np.asarray(point.field_stds, float), target.field_scales(np.asarray(point.means, float))
        counts = smooth.counts(fields)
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

    def _measure_guide(self) -> gaussian.Linear:
        """With the mean of the noise's precisions, as each draw of them is soon forgotten."""
        setting = self.target.setting
        weights = noise.update(setting.problem, self.errors, float(self.noise.rate)).weights(setting.problem)
        linear = gaussian.linear_model(setting, self.point, self.matter, weights)
        self.tuning.guide, self.tuning.hessian = Guide.of(setting, self.point, linear), undeclared.Hessian.of(linear)
        return linear

    def _measure_curvatures(self, with_modes: bool) -> None:
        target, weights = self.target, self.weights
        self.residual = forward.residuals(target.setting, self.point, self.matter.paths)
        given = self.point, self.matter, np.asarray(self._measure_guide().weights), with_modes
        self.tuning.ridge_curvature = ridges.curvature_at(target, *given)

        stds, scales = self._stds(self.point), target.field_scales(np.asarray(self.point.means, float))
        if target.has_free_std.any():
            scales = np.append(scales, stds[-1] / math.sqrt(4 * target.precision_prior[0]))
        rows = np.zeros((stds.size, weights.size), weights.dtype)
        is_on_the_data = [not field.is_shading for field in target.setting.fields] + [False]
        for row, nudge, scale, keeps_paths in zip(rows, np.diag(0.1 * scales), scales, is_on_the_data, strict=False):
            point = self._with_stds(stds + nudge)
            matter = self.matter if keeps_paths else forward.with_deviations(target.setting, point, self.matter)
            nudged = forward.residuals(target.setting, point, matter.paths)
            row[:] = ((np.asarray(nudged) - self.residual) * np.sqrt(weights)).ravel() / (0.1 * scale)
        self.tuning.std_curvature = np.asarray(rows @ rows.T, float) + np.diag(scales**-2)
