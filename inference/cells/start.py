"""The start of a fit on cells, from a volume and its labels. It is a heuristic, and VBA and the draws go on from it.

Held in place, edges would keep the class means and the instrument at their first errors. So in each round those are
solved with the edges' voxels free, the sizes of the noise and the fields follow MacKay's (1992) update, and then the
mean field moves the cells.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import ndimage

from gmp_model import physics as priors
from gmp_model.cells import Cells
from gmp_model.operators.separable import mirror_filtered
from gmp_model.physics_sites import Prior
from gmp_model.scans.stripes import widest_offsets
from inference.cells import fields as smooth
from inference.cells import forward, gaussian, noise, parameters, undeclared, vba
from inference.cells.deviations import Deviations
from inference.cells.gaussian import Unknowns
from inference.cells.kernel.layout import Layout
from inference.cells.labels import Labels
from inference.cells.state import Point, Target
from inference.cells.vba import State
from inference.core.arrays import as_array
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.start import Start

# These were set on the lab scans of seeds 0 to 3, with the measured scans in view.
# The rounds, and in each the solver's steps, the probe's and the mean field's sweeps; for small and large problems.
_EFFORTS = {False: (8, 10, 10, 4), True: (4, 6, 4, 1)}
# The first volume's errors are few and smooth, not many and independent, so it counts as about this many readings.
_FIRST_READINGS = 300
# The sd of the share of a voxel on an edge, given its neighbours' shares.
_SHARE_STD = 0.15
# An sd changes by at most this factor in a round, as early rounds misjudge what it is needed for.
_MOST_CHANGE = 3.0
# A material with this share of its voxels away from any edge is thick.
_THICK = 0.6
# How many times the cost of a thin material's contrast is counted, as smoothing a thin part also raises its mean.
_CAUTION = 10.0
# The first sweeps have this share of the granularity, so that small pores can appear.
_FIRST_COUPLING = 0.7
# Shading of this share of the least step between classes seeds the broad class, unless it covers this share of the
# grid. A seed's voxels are then solved for with this sd, in contrasts.
_FAR_OFF, _LARGEST_SEED, _SEED_STD = 0.2, 0.04, 0.3
# Metal is smoothed over this sd in voxels, and its outline is tried at each of these levels.
_METAL_SMOOTHING, _METAL_OUTLINES = 1.2, np.linspace(0.6, 0.12, 13)


def begin(target: Target, layout: Layout, start: Start, report: Callable[[float], object]) -> State:
    """`report` is told the share that is done."""
    setting, problem = target.setting, target.setting.problem
    num_rounds, solver_steps, probe_steps, num_sweeps = _EFFORTS[problem.is_large]
    point, labels, fitted = _first_state(target, layout, start)
    prior, is_pinned = parameters.search_prior(target), np.zeros(point.parameters.size, bool)
    probe = Unknowns(*(as_array(np.zeros(each.shape)) for each in (point.white, point.parameters, point.coefficients)))
    signs = 2 * np.random.default_rng(0).integers(0, 2, problem.data.shape, np.int8) - 1
    for number in range(num_rounds):
        report(number / num_rounds)
        weights, matter = fitted.weights(problem), forward.with_deviations(setting, point, labels.matter())
        linear = gaussian.linear_model(setting, point, matter, weights)
        on_edges = _edge_variances(problem, matter.shares, point.means)
        if (is_free := _seeds(target, point, matter.shares, number < num_rounds // 2)) is not None:
            point, on_edges = _with_excess_in_white(point, matter.shares), on_edges + _SEED_STD**2 * is_free
        cautious = _with_thin_parts_held(prior, point.means, matter.shares)
        found = vba.fit_continuous(target, point, matter, linear, cautious, on_edges, solver_steps, is_pinned)

        # Hutchinson's estimate of each unknown's share of the trace of the hat matrix.
        pure_noise = as_array(signs / np.sqrt(np.where(weights > 0, weights, np.inf)))
        probe, _, used = gaussian.solve(setting, found.system, probe, pure_noise, 0 * probe[1], probe_steps, True)
        freedom = sum(np.sum(np.asarray(each), dtype=float) for each in used) / float(problem.num_measurements)
        fitted = noise.update(
            problem, noise.errors_of(problem, found.residual) / np.float32(np.clip(1 - freedom, 0.1, 1))
        )
        point, is_pinned = _with_learned_stds(target, found, used, np.asarray(on_edges)), found.is_pinned
        if is_free is not None:
            is_free &= (np.asarray(found.voxels) > 0) | ~undeclared.empty_voxels(target, matter.shares)
            point = point._replace(excess=np.asarray(found.voxels) * is_free)
        del found, used

        linear = linear._replace(weights=as_array(fitted.weights(problem)))
        coupling_scale = min(_FIRST_COUPLING + (1 - _FIRST_COUPLING) * number / (num_rounds - 2), 1)
        matter = forward.with_deviations(setting, point, matter)
        if number >= num_rounds // 2 - 1:
            point, matter = vba.fit_undeclared(target, point, matter, linear, number)
        vba.fit_labels(target, labels, point, matter, linear, number, num_sweeps, coupling_scale)
    labels.recount()
    return State(point, labels, fitted)


def point_shapes(target: Target) -> Point:
    """The shape and type of each part of a point."""
    model, fields, dtype = target.model, target.setting.fields, target.setting.problem.data.dtype
    shapes = target.is_free.shape, (model.num_classes,), model.operator.shape, (smooth.count(fields),), (len(fields),)
    point = Point(*(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes))
    return point._replace(excess=point.white if model.physics.undeclared else None)  # type: ignore[union-attr]


@jax.jit
def interior_levels(problem: Problem, start: Start) -> Array:
    """Each class's level away from its edges, which mix it with others."""
    members = ByClass(1.0 * (start.labels == k) for k in range(problem.num_classes))
    weights = members * (members.map(_nearby).map(lambda near: near > 0.99) + 1e-3)
    found = (weights * start.volume).over_voxels() / (weights.over_voxels() + 1e-20)
    return jnp.where(jnp.isnan(problem.known_means), found, problem.known_means)


def _seeds(target: Target, point: Point, shares: ByClass, may_grow: bool) -> np.ndarray | None:
    """The undeclared voxels, if any. If they `may_grow`, also where shading stands in for a small thing.

    One voxel alone could not take that over, as the shading has left it nothing to gain.
    """
    if point.excess is None:
        return None
    found = point.excess != 0
    if may_grow and len(point.means) > 1:
        deviations = np.abs(Deviations(target.setting, point).mixed(shares))
        if (is_far := deviations > _FAR_OFF * np.diff(np.sort(point.means)).min()).any():
            things = ndimage.label(ndimage.binary_dilation(is_far))[0]
            is_small = np.bincount(things.ravel()) < _LARGEST_SEED * things.size
            found |= is_small[things] & (things > 0)
    return found if found.any() else None


def _with_excess_in_white(point: Point, shares: ByClass) -> Point:
    white = point.white + point.excess / np.asarray(vba.voxel_stds(point, shares))
    return point._replace(white=white, excess=np.zeros_like(point.excess))


def _first_state(target: Target, layout: Layout, start: Start) -> State:
    setting, problem, model = target.setting, target.setting.problem, target.model
    means = np.asarray(interior_levels(problem, start), float)
    labels = Labels(target, layout, first_cells(target, start, means))
    labels.soften()
    fitted = noise.update(problem, noise.errors_of(problem, problem.data - problem.forward(start.volume)))
    weights = fitted.weights(problem) * (_FIRST_READINGS / float(problem.num_measurements))
    guess, prior = parameters.first_guess(target, means), parameters.search_prior(target)
    guess = parameters.refit(target, guess, prior, labels.matter().paths, problem.data, weights)
    if target.metal is not None:
        labels, guess = _with_metal_fitted(target, labels, guess, weights)

    # Shading starts ample, so that a faint layer is not first put down to the instrument. Within a material, fine
    # shading would take the place of the broad.
    stds, noise_std = (
        _widest_fields(target, means, _room(labels.matter().shares)),
        float(np.mean(fitted.precisions)) ** -0.5,
    )
    for number, field in enumerate(setting.fields):
        if field.is_shading:
            is_air = model.known_means[field.material] == 0
            stds[number] /= 8 if field.length < max(priors.SHADING_LENGTHS) and not is_air else 2
        elif field.site != "view_shifts":
            stds[number] = min(stds[number], noise_std / 5)
    class_stds = model.known_stds / target.posed.units.volume
    if target.has_free_std.any():
        shape, rate = target.precision_prior
        class_stds[target.has_free_std] = min(np.sqrt(rate / shape), 0.999 * target.widest_std)
    parts = guess, class_stds, np.zeros(model.operator.shape), np.zeros(smooth.count(setting.fields)), stds
    excess = np.zeros(model.operator.shape, problem.data.dtype) if model.physics.undeclared else None  # type: ignore[union-attr]
    return State(Point._make([*(part.astype(problem.data.dtype) for part in parts), excess]), labels, fitted)


def _with_metal_fitted(
    target: Target, labels: Labels, guess: np.ndarray, weights: np.ndarray
) -> tuple[Labels, np.ndarray]:
    """The best of some smooth outlines of the metal, whose cells weigh too much to find it one by one."""
    problem, cells, prior = target.setting.problem, labels.labels, parameters.search_prior(target)
    metal: Any = target.metal
    if (cells == metal).all() or not (cells == metal).any():
        return labels, guess
    widths = _METAL_SMOOTHING * np.array(target.model.cells.factors)
    nearness = ndimage.gaussian_filter((cells == metal).astype(np.float32), widths)
    # The metal's blur is no material, so what lies beyond that reaches up to the outline.
    beyond = cells[tuple(ndimage.distance_transform_edt(nearness > 0.02, return_distances=False, return_indices=True))]
    best = np.inf, labels, guess
    for level in _METAL_OUTLINES:
        trial = Labels(target, labels.layout, np.where(nearness > level * min(nearness.max() / 0.8, 1), metal, beyond))
        paths = trial.matter().paths
        found = parameters.refit(target, best[2], prior, paths, problem.data, weights)
        residual = np.asarray(problem.data - forward.predict(target.setting, as_array(found), paths))
        best = min(
            best, (float(np.nansum(np.sqrt(weights) * np.abs(residual))), trial, found), key=lambda each: each[0]
        )
    best[1].soften()
    return best[1:]


def first_cells(target: Target, start: Start, means: np.ndarray) -> np.ndarray:
    """Each cell takes the class nearest to the interpolated volume, of those that are labelled nearby and allowed."""
    potential, cells = target.setting.problem.label_potential, target.model.cells
    if cells.count == 1:
        return np.asarray(start.labels)
    return np.asarray(nearest_nearby(start, as_array(means), potential, cells))


@partial(jax.jit, static_argnames="cells")
def nearest_nearby(start: Start, means: Array, potential: ByClass | None, cells: Cells) -> Array:
    """The labels of `first_cells`."""
    volume = jax.image.resize(start.volume, cells.shape, "cubic")
    best, labels = jnp.full((), jnp.inf), jnp.zeros((), jnp.uint8)
    for k, mean in enumerate(means):
        is_out = _nearby(1.0 * (start.labels == k)) == 0
        penalty = 1e3 * is_out + (0 if potential is None else 1e6 * (potential.parts[k] < -1e20))
        cost = jnp.abs(volume - mean) + cells.repeated(penalty)
        best, labels = jnp.minimum(cost, best), jnp.where(cost < best, jnp.uint8(k), labels)
    return labels


def _with_thin_parts_held(prior: Prior, means: np.ndarray, shares: ByClass) -> Prior:
    """With the mean of each thin material drawn towards what it mixes with.

    Less of it at a higher contrast would fit as well, and free edges would go that way. But each share must then be hit
    more finely, which costs the log of the contrast for each mixed voxel. This is the slope of that cost, with a
    curvature that lets no round take off more than a quarter.
    """
    contrasts, counts = map(np.asarray, _thin_contrasts(means, shares))
    held, aims = np.zeros((2, prior.centre.size))
    held[-means.size :], aims[-means.size :] = 4 * _CAUTION * counts / (contrasts**2 + 1e-3), means - contrasts / 4
    own = np.asarray(prior.std) ** -2
    return prior._replace(centre=(own * prior.centre + held * aims) / (own + held), std=(own + held) ** -0.5)


@jax.jit
def _thin_contrasts(means: Array, shares: ByClass) -> tuple[Array, Array]:
    """Each class's contrast with what it mixes with, and its mixed voxels as far as it is thin."""
    mixed, even = (4 * shares * (1 - shares)).over_voxels(), (shares * ByClass(means)).over_classes()
    return (4 * shares * (ByClass(means) - even)).over_voxels() / (mixed + 1e-6), mixed * (1 - thickness(shares)) ** 2


@jax.jit
def thickness(shares: ByClass) -> Array:
    """For each class: zero if all of it lies on edges, and one if most does not."""
    inside = shares.map(lambda share: 1.0 * (_nearby(share) > 0.95)).over_voxels()
    return jnp.minimum(inside / (shares.over_voxels() + 1e-6) / _THICK, 1)


def _room(shares: ByClass) -> np.ndarray:
    """How much of its prior's room each class has to vary. In thin parts that would be traded for their thickness."""
    return np.asarray(thickness(shares)) ** 3


def _nearby(share: Array) -> Array:
    return mirror_filtered(share, [np.array([0.25, 0.5, 0.25])] * share.ndim)


@jax.jit
def _edge_variances(problem: Problem, shares: ByClass, class_means: Array) -> Array:
    """On an edge they follow the squared difference of the materials that meet, and away from it they vanish."""
    near, means = shares.map(_nearby), ByClass(class_means)
    return 4 * _SHARE_STD**2 * (near * (means - (near * means).over_classes()) ** 2).over_classes()


def _with_learned_stds(target: Target, found: vba.Step, used: Unknowns, on_edges: np.ndarray) -> Point:
    """MacKay's update of each sd: the squared values over the freedom that the data use."""
    point, fields, voxels = found.point, target.setting.fields, np.asarray(found.voxels)
    stds = np.asarray(vba.voxel_stds(point, found.system.shares))
    own, room = stds**2 / (stds**2 + on_edges), _room(found.system.shares)
    class_stds, white = point.class_stds.copy(), voxels * own / stds
    if (is_free := target.has_free_std).any():
        (shape, rate), inside, before = target.precision_prior, own > 0.9, point.class_stds[is_free][0]
        widest = 0.999 * target.widest_std
        squares, freedom = np.sum(voxels[inside] ** 2, dtype=float), max(np.asarray(used.voxels)[inside].sum(), 0)
        class_stds[is_free] = min(np.sqrt((2 * rate + squares) / (2 * shape + freedom)), 2 * before, widest)
        white *= stds / np.asarray(vba.voxel_stds(point._replace(class_stds=class_stds), found.system.shares))

    scaled, before, limits = point.scaled(fields, np), point.field_stds, _widest_fields(target, point.means, room)
    squares = smooth.sums(fields, scaled**2)
    for number, field in enumerate(fields):
        if field.site == "offsets":
            squares[number] *= _odd_share(target, smooth.total((field,), scaled, "offsets", np))
    # One more degree of freedom is counted, which takes a field that the data do not call for to nothing.
    counts = np.maximum(smooth.sums(fields, used.fields), 0) + 1 + (2 * before / limits) ** 2
    field_stds = np.clip(np.sqrt(squares / counts), before / _MOST_CHANGE, before * _MOST_CHANGE)
    field_stds = np.maximum(np.minimum(field_stds, limits), 1e-7).astype(before.dtype)
    # A field whose sd has fallen keeps its coefficients, and so shrinks.
    coefficients = scaled / smooth.for_each_coefficient(fields, np.maximum(field_stds, before), np)
    return point._replace(class_stds=class_stds, white=white, coefficients=coefficients, field_stds=field_stds)


def _widest_fields(target: Target, means: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Two of each prior's scales. Beyond that, a field would stand in for a material."""
    limits, data = 2 * target.field_scales(np.asarray(means, float)) + 1e-7, target.posed.data
    for number, field in enumerate(target.setting.fields):
        if field.is_shading:
            # The mean field closes fine pores, and shading that took their place would keep them closed.
            is_porous = target.has_fine_pores * (target.model.known_means[field.material] != 0)
            limits[number] = limits[number] * room[field.material] * (1 - 0.98 * is_porous) + 1e-7
        elif (field.site, field.length) == ("offsets", 0):
            by_readings = widest_offsets(data.reshape(len(data), -1, data.shape[-1])) / target.posed.units.data
            limits[number] = min(limits[number], by_readings + 1e-7)
    return limits


def _odd_share(target: Target, offsets: np.ndarray) -> float:
    """How much of these offsets can be put down to the detector, from 0 to 1.

    What is symmetric about the axis may as well be a round object on it. True offsets are half antisymmetric, so
    their sd is taken from that half, with room for chance.
    """
    projector: Any = target.model.operator
    by = [0] * (offsets.ndim - 1) + [2 * projector.center - (offsets.shape[-1] - 1)]
    mirrored = ndimage.shift(offsets[..., ::-1].astype(float), by, order=1, cval=np.nan)
    both = np.nansum(offsets**2 + mirrored**2)
    return min(1.5 * float(np.nansum((offsets - mirrored) ** 2) / both), 1) if both > 0 else 1.0
