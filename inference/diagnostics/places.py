"""Warnings that say where the classes do not explain a scan."""

import math

from inference.results.indications import Indication

PLACE, REST = "Something at", "The classes do not explain"
_NAMED = 3
# Of the grid's width: where the rim begins.
_RIM = 0.4


def place_warnings(found: list[Indication]) -> list[str]:
    """One for each of the clearest, and one for the rest."""
    sentences = [
        f"{PLACE} {_place(each)}, {_width(each)} across, has a level of {each.level:.3g} where "
        f"the classes give {each.expected:.3g}: look there, and if it is another material, try more --classes."
        for each in found[:_NAMED]
    ]
    if rest := len(found[_NAMED:]):
        places = f"{rest} more place{'s' * (rest > 1)}"
        sentences.append(f"{REST} {places}, which indications() lists: try more --classes.")
    return sentences


def within_the_rim(found: list[Indication], shape: tuple[int, ...]) -> list[Indication]:
    """An object that overruns the field leaves false ones at the rim."""
    middle = [(size - 1) / 2 for size in shape[-2:]]
    return [each for each in found if math.dist(each.centre[-2:], middle) < _RIM * shape[-1]]


def recorded(found: list[Indication]) -> dict[str, list[dict]]:
    """For a result's `attrs`."""
    return {"indications": [each._asdict() for each in found]}


def _width(indication: Indication) -> str:
    return f"{width} voxels" if (width := round(2 * indication.radius)) > 1 else "one voxel"


def _place(indication: Indication) -> str:
    names = ("slice", "row", "column")[-len(indication.centre) :]
    return ", ".join(f"{name} {at:.0f}" for name, at in zip(names, indication.centre, strict=True))
