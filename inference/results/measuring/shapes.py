"""Circles, cylinders, spheres, lines and planes, fitted by least squares to a surface in each draw."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from gmp_model import InputError, checks
from inference.results.grid import voxel_spacing
from inference.results.measuring.draws import air_of, classes_of, shares_at
from inference.results.measuring.geometry import ball_diameter
from inference.results.measuring.measurement import Measurement, measured
from inference.results.measuring.pieces import pieces_of
from inference.results.measuring.probes import (
    ALIKE,
    Surface,
    edge_shifts,
    from_frame,
    scattered,
    shells,
    surface_of,
    to_frame,
)
from inference.results.result import Result

_DIMENSIONS = {"circle": 2, "line": 2, "sphere": 3, "cylinder": 3, "plane": 3}
_FLAT_KINDS = "line", "plane"
# In voxels: the radius of the first patch that is fitted, and how far off the shape a point may be and belong to it.
_FIRST_PATCH, _TOLERANCE = 4.0, 0.6
# In voxels: below this diameter there are too few points for a fit, and a feature's volume gives its size.
_SMALL = 4.0
# The sine of the angle up to which two directions count as parallel.
_PARALLEL = np.sin(np.deg2rad(10))
# In voxels, how far from a round surface a place may be and still name it.
_NEAR = 3.0
_MOST_PROBES = 20_000


@dataclass(frozen=True, eq=False)
class Shape:
    """A shape that was fitted to a surface, in the scan's units and in the frame of `features`.

    Attributes:
        kind: "circle", "cylinder", "sphere", "line" or "plane".
        centres: its centre, or the middle of what was fitted: in the mean, and then in each draw.
        directions: likewise a line's direction, a cylinder's axis or a plane's normal. Other shapes have zeros.
        radii: likewise. Those of a line or a plane are infinite.
        form: the rms distance of the mean surface from the shape, where it was fitted.
    """

    kind: str
    centres: np.ndarray = field(repr=False)
    directions: np.ndarray = field(repr=False)
    radii: np.ndarray = field(repr=False)
    form: float

    @property
    def centre(self) -> np.ndarray:
        """That in the mean."""
        return self.centres[0]

    @property
    def direction(self) -> np.ndarray:
        """That in the mean."""
        return self.directions[0]

    @property
    def diameter(self) -> Measurement:
        """Of a circle, cylinder or sphere."""
        if self.kind in _FLAT_KINDS:
            raise InputError(f"A {self.kind} has no diameter. Fit a round shape, or take a distance.")
        return measured(2 * self.radii)

    def distance_to(self, other: "Shape") -> Measurement:
        """Between centres, axes, lines and planes. Two that are nearly parallel are compared at their middles.

        Args:
            other: a shape of the same result.
        """
        if not isinstance(other, Shape) or other.centres.shape != self.centres.shape:
            raise InputError("A distance is between two shapes of one result. Fit both with its fit_shape.")
        first, second = sorted((self, other), key=lambda each: each._extent)
        between = first.centres - second.centres
        if not first._extent:
            return measured(second._distances(between))
        cosine = min(abs(first.direction @ second.direction), 1)
        if first.kind == second.kind and np.sqrt(1 - cosine**2) < _PARALLEL:
            return measured((first._distances(between) + second._distances(between)) / 2)
        if first.kind == second.kind == "cylinder":
            across = np.cross(first.directions, second.directions)
            return measured(np.abs(np.sum(between * across, axis=1)) / np.linalg.norm(across, axis=1))
        if first.kind != second.kind and cosine < _PARALLEL:
            return measured(second._distances(between))
        raise InputError(
            f"The {first.kind} and the {second.kind} meet, so they have no distance. Choose parallel ones."
        )

    @property
    def _extent(self) -> int:
        return {"line": 1, "cylinder": 1, "plane": 2}.get(self.kind, 0)

    def _distances(self, offsets: np.ndarray) -> np.ndarray:
        along = np.sum(offsets * self.directions, axis=1, keepdims=True)
        return np.linalg.norm(along if self.kind == "plane" else offsets - along * self.directions, axis=1)


class _Fit(NamedTuple):
    """Along the grid's own axes."""

    centre: np.ndarray
    axis: np.ndarray
    """A flat shape's normal or a cylinder's axis, or else zero."""
    radius: float

    def away(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each point lies outside, and the shape's normal there."""
        along = (points - self.centre) @ self.axis
        if np.isinf(self.radius):
            return along, np.broadcast_to(self.axis, points.shape)
        across = points - self.centre - along[:, None] * self.axis
        lengths = np.maximum(np.linalg.norm(across, axis=1), 1e-30)
        return lengths - self.radius, across / lengths[:, None]

    def moved(self, points: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One Gauss-Newton step for each row of `shifts`, which move the surface outwards at the `points`."""
        others, offsets, ones = null_space(self.axis[None]), points - self.centre, np.ones((len(points), 1))
        if np.isinf(self.radius):
            steps = np.linalg.lstsq(np.hstack([ones, -offsets @ others]), shifts.T)[0].T
            centres, turns = self.centre + steps[:, :1] * self.axis, steps[:, 1:]
        else:
            slides = self.away(points)[1] @ others
            steps = np.linalg.lstsq(np.hstack([ones, slides, slides * (offsets @ self.axis)[:, None]]), shifts.T)[0].T
            slid, turns = np.split(steps[:, 1:], 2, axis=1)
            centres = self.centre + slid @ others.T
        axes = (self.axis + turns @ others.T) * self.axis.any()
        return centres, axes / np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-30), self.radius + steps[:, 0]


def fit_shape(result: Result, kind: str, near: Any, material: int | None = None, reach: float | None = None) -> Shape:
    ndim, voxel, classes = len(result.shape), max(voxel_spacing(result)[0]), classes_of(result, material)
    checks.one_of(f"A shape in a result with {ndim} axes", kind, [each for each, n in _DIMENSIONS.items() if n == ndim])
    given = checks.real_array("near", near)
    if given.shape != (ndim,) or not np.isfinite(given).all():
        raise InputError(f"near must be a place, as ({', '.join('xyz'[:ndim])}) from the middle of the grid.")
    place, surface = from_frame(result, given), surface_of(result, tuple(classes))
    limit = np.inf if reach is None else checks.real_number("reach", reach, above=0)
    distances = np.linalg.norm(surface.points - place, axis=1)
    if kind in ("circle", "sphere"):
        within = min(distances.min(initial=np.inf) + voxel / 2, _SMALL / 2 * voxel if reach is None else limit)
        if small := _small_feature(result, kind, place, material, within):
            return small

    surface = Surface(*(each[distances <= limit] for each in surface))
    found = _grown(kind, surface, place, voxel)
    if not found or (reach is None and not _is_at(found[0], place, distances.min(), voxel)):
        raise InputError(
            f"Found no {kind} near ({', '.join(f'{each:.5g}' for each in given)}). Give a place on its surface "
            "or at its centre, from the middle of the grid, or a reach that takes the surface in."
        )
    fit, own = found
    form = float(np.sqrt(np.mean(fit.away(surface.points[own])[0] ** 2)))
    owners, offsets = scattered(len(own), ndim, _MOST_PROBES)
    gaps, normals = fit.away(points := surface.points[own[owners]] + offsets * voxel_spacing(result)[0])
    feet, sign = points - gaps[:, None] * normals, np.sign(np.sum(normals * surface.normals[own[owners]]))
    bends = {"circle": 1, "cylinder": 1, "sphere": 2}.get(kind, 0)
    shifts = sign * edge_shifts(result, classes, feet, sign * normals, [sign / fit.radius] * bends)
    centres, axes, radii = fit.moved(feet, shifts)
    if bends:
        # The shifts are volumes for each unit of area.
        radii = fit.radius * np.maximum(1 + (bends + 1) * (radii / fit.radius - 1), 0) ** (1 / (bends + 1))
    if kind == "line":
        axes = axes[:, ::-1] * [1, -1]
    return Shape(kind, to_frame(result, centres), axes[:, ::-1], radii, form)


def _is_at(fit: _Fit, place: np.ndarray, distance: float, voxel: float) -> bool:
    """Otherwise a hole that the scan missed would be given the size of the next one."""
    if np.isinf(fit.radius):
        return bool(distance < 2 * _FIRST_PATCH * voxel)
    return bool(distance < _NEAR * voxel or fit.away(place[None])[0][0] < -0.75 * fit.radius)


def _grown(kind: str, surface: Surface, place: np.ndarray, voxel: float) -> tuple[_Fit, np.ndarray] | None:
    """From the nearest patch, over as much of the surface as follows the shape. With the points that it took in."""
    points, normals, is_flat = surface
    if not len(points):
        return None
    seed = int(np.linalg.norm(points - place, axis=1).argmin())
    distances, radius = np.linalg.norm(points - points[seed], axis=1), _FIRST_PATCH * voxel

    def connected(is_taken: np.ndarray) -> np.ndarray:
        taken = np.flatnonzero(is_taken)
        numbers = shells(points[taken], voxel)
        return taken[numbers == numbers[distances[taken].argmin()]] if taken.size else taken

    is_flat_kind = kind in _FLAT_KINDS
    facing = is_flat & (normals @ normals[seed] > ALIKE) if is_flat_kind else True
    own = first = connected((distances < radius) & facing)
    for _ in range(40):
        if len(own) < 2 * points.shape[1] or (found := _fitted(kind, points[own], normals[own])) is None:
            return None
        fit = found
        gaps, expected = fit.away(points)
        cosines = np.sum(expected * normals, axis=1)
        is_alike = (cosines * np.sign(cosines[own].sum()) > ALIKE) & (is_flat | (not is_flat_kind))
        radius = distances[own].max() * 1.5 + voxel
        before, own = own, connected((np.abs(gaps) < _TOLERANCE * voxel) & is_alike & (distances < radius))
        if np.array_equal(before, own):
            break
    # A round shape needs an arc of about 30 degrees to have a size.
    is_curved = is_flat_kind or distances[own].max(initial=0) > fit.radius / 4
    return (fit, own) if is_curved and np.isin(first, own).mean() > 0.6 else None


def _fitted(kind: str, points: np.ndarray, normals: np.ndarray) -> _Fit | None:
    middle = points.mean(axis=0)
    offsets = points - middle
    if kind in _FLAT_KINDS:
        return _Fit(middle, np.linalg.eigh(offsets.T @ offsets)[1][:, 0], np.inf)
    axis = np.linalg.eigh(normals.T @ normals)[1][:, 0] * (kind == "cylinder")
    # Kasa's algebraic fit is the start.
    across = offsets @ (others := null_space(axis[None]))
    *centre, rest = np.linalg.lstsq(np.column_stack([2 * across, np.ones(len(points))]), np.sum(across**2, axis=1))[0]
    fit = _Fit(middle + others @ centre, axis, np.sqrt(rest + np.dot(centre, centre)))
    for _ in range(4):
        centres, axes, radii = fit.moved(points, fit.away(points)[0][None])
        if not radii[0] > 0:
            return None
        fit = _Fit(centres[0], axes[0], radii[0])
    return fit


def _small_feature(result: Result, kind: str, place: np.ndarray, material: int | None, within: float) -> Shape | None:
    """A ball as large as a small pore or inclusion, if one comes so near to the place."""
    ndim, spacing = len(place), np.array(voxel_spacing(result)[0])
    for k in dict.fromkeys([air_of(result) if material is None else material, air_of(result)]):
        pieces = pieces_of(result, k, None)
        places = np.transpose(np.unravel_index(pieces.voxels, result.shape)) * spacing
        distances = np.where(pieces.is_core, np.linalg.norm(places - place, axis=1), np.inf)
        if distances.min(initial=np.inf) > within:
            continue
        own = pieces.numbers == (number := pieces.numbers[distances.argmin()])
        diameters = ball_diameter(pieces.volumes[:, number] * spacing.prod(), ndim)
        is_compact = np.ptp(places[own & pieces.is_core], axis=0).max() <= diameters[0] + 2 * spacing.max()
        if diameters[0] < _SMALL * spacing.max() and is_compact:
            shares = np.hstack([drawn for _, drawn in shares_at(result, [k], pieces.voxels[own])])
            # A draw that lacks the feature leaves it where the mean has it.
            shares = np.where(shares.any(axis=1, keepdims=True), shares, shares[0])
            centres = to_frame(result, shares @ places[own] / shares.sum(axis=1, keepdims=True))
            return Shape(kind, centres, 0 * centres, diameters / 2, np.nan)
    return None
