"""Each limit's probability of conforming, and the decision that follows."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gmp_model import InputError
from inference.diagnostics.places import place_warnings
from inference.limits.binding import bound
from inference.limits.reading import POROSITIES, Limit, Limits
from inference.results.grid import positions, voxel_spacing
from inference.results.indications import Indication, indications_of
from inference.results.measuring.detection import detection_limit
from inference.results.measuring.deviation import find_deviation
from inference.results.measuring.draws import air_of, count_draws
from inference.results.measuring.features import find_features
from inference.results.measuring.geometry import ball_diameter
from inference.results.measuring.measurement import Measurement
from inference.results.measuring.porosity import largest_pore, porosities
from inference.results.measuring.shapes import fit_shape
from inference.results.measuring.walls import find_walls
from inference.results.overview import cautions
from inference.results.result import Result
from inference.results.rounding import significant

PASS, FAIL, UNDECIDED = "pass", "fail", "undecided"
# In voxels: an indication this near to a surface may have moved it.
_NEAR = 3
# So many pores under the detection limit show that their sizes go on below it. In simulated porous discs, the true
# porosity was then up to this many times the measured one.
_MANY, _MOST_SHORTFALL = 5, 1.5


class Judgement(NamedTuple):
    """Of one limit. What is not known, and an end that was not given, is None."""

    name: str
    measure: str
    decision: str
    probability: float | None
    value: float | None
    lower: float | None
    upper: float | None
    min: float | None
    max: float | None
    unit: str | None
    draws: int
    reasons: list[str]


def judge(result: Result, limits: Limits) -> list[Judgement]:
    return [_judged(result, limit, limits.confidence) for limit in bound(limits, result)]


def overall(decisions: Iterable[str]) -> str:
    """One failure is enough, but to pass takes all."""
    return min(decisions, key=(FAIL, UNDECIDED, PASS).index)


def decide(draws: np.ndarray, least: float, most: float, confidence: float) -> str:
    """From the draws alone. One more is counted against each decision, so that a handful cannot make it."""
    within = np.count_nonzero((draws >= least) & (draws <= most))
    beyond = np.count_nonzero((draws < least) | (draws > most))
    needed = round(confidence * (len(draws) + 1), 9)
    return PASS if within >= needed else FAIL if beyond >= needed else UNDECIDED


def _judged(result: Result, limit: Limit, confidence: float) -> Judgement:
    try:
        (found, surfaces), reasons = _measured(result, limit), []
    except InputError as error:
        found, surfaces, reasons = Measurement(math.nan, np.empty(0)), [], [f"It could not be measured. {error}"]
    draws = np.asarray(found.draws, float)
    decision = decide(draws, limit.least, limit.most, confidence)
    if not count_draws(result):
        reasons.append("The result keeps no draws, so it gives no probability. Reconstruct the scan with draws.")
    elif decision == UNDECIDED and not reasons:
        reasons.append(_why_not_sure(draws, confidence))
    if _has_a_warning(result, limit, surfaces):
        reasons.append("A warning bears on it.")
    # A pore that was found over the limit fails the part, whatever else was missed.
    if decision != FAIL and math.isfinite(found.value):
        reasons += _unseen(result, limit, found.value)
    probability = np.mean((draws >= limit.least) & (draws <= limit.most)) if draws.size else math.nan
    numbers = probability, found.value, *found.interval(0.95), limit.least, limit.most
    known: list[Any] = [float(each) if math.isfinite(each) else None for each in numbers]
    unit = None if limit.measure in POROSITIES else voxel_spacing(result)[1]
    return Judgement._make(
        [limit.name, limit.measure, UNDECIDED if reasons else decision, *known, unit, len(draws), reasons]
    )


def _measured(result: Result, limit: Limit) -> tuple[Measurement, list[Any]]:
    """With the shapes that were fitted for it."""
    options = dict(limit.options)

    def fitted(surface: dict[str, Any]) -> Any:
        return fit_shape(result, surface["shape"], surface["near"], surface.get("material"), surface.get("reach"))

    match limit.measure:
        case "largest_pore":
            return largest_pore(result), []
        case "wall_thickness":
            return find_walls(result, **options).minimum, []
        case "diameter":
            return (shape := fitted(options)).diameter, [shape]
        case "distance":
            first, second = map(fitted, options["between"])
            return first.distance_to(second), [first, second]
        case "deviation":
            return find_deviation(result, options.pop("stl"), **options).largest, []
    return porosities(result)[POROSITIES[limit.measure]], []


def _why_not_sure(draws: np.ndarray, confidence: float) -> str:
    if len(draws) < (fewest := math.ceil(round(confidence / (1 - confidence), 9))):
        return f"A confidence of {100 * confidence:g}% takes {fewest} draws, and the result keeps {len(draws)}."
    if missing := np.count_nonzero(np.isnan(draws)):
        return f"It could not be measured in {missing} of the {len(draws)} draws."
    return "It lies too near its limit for this scan to tell."


def _has_a_warning(result: Result, limit: Limit, surfaces: list[Any]) -> bool:
    """Every warning bears on every measurement, but for one about a place that lies away from what was measured."""
    if not (sentences := set(cautions(result))):
        return False
    places = indications_of(result) if "indications" in result.attrs else []
    return bool(sentences - set(place_warnings(places))) or any(
        _is_near(result, each, limit, surfaces) for each in places
    )


def _is_near(result: Result, indication: Indication, limit: Limit, surfaces: list[Any]) -> bool:
    place = positions(result, np.array([indication.centre]))[0]
    margin = (indication.radius + _NEAR) * max(voxel_spacing(result)[0])
    if "region" in limit.options:
        starts, stops = np.transpose(limit.options["region"])
        return bool(np.all((place > starts - margin) & (place < stops + margin)))
    return not surfaces or any(_distance(place, shape) < margin for shape in surfaces)


def _distance(place: np.ndarray, shape: Any) -> float:
    """From the shape's surface, which is taken to have no ends."""
    offset = place - shape.centre
    if shape.kind == "plane":
        return abs(offset @ shape.direction)
    if shape.kind in ("line", "cylinder"):
        offset = offset - (offset @ shape.direction) * shape.direction
    return float(abs(np.linalg.norm(offset) - (0 if shape.kind == "line" else shape.diameter.value / 2)))


def _unseen(result: Result, limit: Limit, value: float) -> Iterator[str]:
    """Whether pores that the scan could miss would break the limit."""
    if limit.measure not in ("largest_pore", *POROSITIES) or math.isinf(limit.most):
        return
    try:
        size = diameter = detection_limit(result)
    except InputError as error:
        yield f"What the scan could have missed is not known. {error}"
        return
    (spacing, unit), ndim = voxel_spacing(result), len(result.shape)
    if limit.measure in POROSITIES:
        solids = (1 - result.volume_fractions[air_of(result)]) * math.prod(result.shape) * math.prod(spacing)
        envelope = solids / (1 - porosities(result)["total"].value)
        size = (diameter / ball_diameter(envelope, ndim)) ** ndim
    if math.isinf(diameter):
        yield "This scan is not sure to find a pore of any size."
    elif size > limit.most:
        yield f"A pore below the detection limit of {significant(diameter, 2)} {unit} could break the limit unseen."
    elif limit.measure in POROSITIES and _MOST_SHORTFALL * value > limit.most:
        pores = find_features(result, air_of(result))
        if (count := np.count_nonzero(pores["diameter"] < diameter)) >= _MANY:
            yield f"{count} of the listed pores are below the detection limit, so many more may be uncounted."
