"""A box of a grid, as `--region` names it, and the part of a result that lies in it."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts, InputError, Physics
from gmp_model.operators.window import Window
from gmp_model.physics import FURTHER_PARTS, PARTS
from inference.results import cell_draws
from inference.results.indications import Indication
from inference.results.posterior import Posterior
from inference.results.writing import MIXTURE

Box = tuple[slice, ...]
_OF_THE_VOLUME = ("shares", "shading", "undeclared")


def parse_region(region: str | Sequence[slice] | None, shape: tuple[int, ...]) -> Box:
    """Along each axis, the voxels that `--region` names. None names all."""
    if region is None:
        return tuple(slice(0, size) for size in shape)
    text = region if isinstance(region, str) else as_text(region)
    found = [re.fullmatch(r"\s*([0-9]{0,18})\s*:\s*([0-9]{0,18})\s*", part) for part in text.split(",")]
    box = [slice(int(ends[1] or 0), int(ends[2] or size)) for ends, size in zip(found, shape, strict=False) if ends]
    if not len(found) == len(box) == len(shape) or not all(
        part.start < part.stop <= size for part, size in zip(box, shape, strict=True)
    ):
        whole = ",".join(f"0:{size}" for size in shape)
        raise InputError(f"--region must give START:STOP for each axis, within {whole}, not {text!r}.")
    return tuple(box)


def as_text(box: Any) -> str:
    if not isinstance(box, tuple | list) or not all(isinstance(part, slice) for part in box):
        raise InputError(f"region must be text such as '0:64,:,100:300', or a slice for each axis, not {box!r}.")
    ends = [(part.start, part.stop, *[part.step] * (part.step not in (None, 1))) for part in box]
    return ",".join(":".join("" if end is None else str(end) for end in each) for each in ends)


def shape_of(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def placed(box: Box, grid: tuple[int, ...], note: str) -> dict[str, Any]:
    """For a result's `attrs`, from which its frame follows. The `note` says what became of the rest."""
    ends = {"start": [part.start for part in box], "stop": [part.stop for part in box]}
    return {"region": ends | {"grid": list(grid), "note": note}}


def model_of(model: GaussMarkovPotts, whole: Any, box: Box) -> GaussMarkovPotts:
    """Of a `box` of the operator `whole`. The instrument acts on all that the rays met, so a part's model has none."""
    physics: Physics | None = model.physics
    if physics:
        absent: Any = {name: False for name in (*PARTS, *FURTHER_PARTS) if name not in _OF_THE_VOLUME}
        physics = replace(physics, **absent, calibration=None, light_floor=None)
    operator = Window(whole, [part.start for part in box], shape_of(box))
    return model.replace(operator=operator, physics=physics, terms=(), known_labels=None)


def cropped(fit: Posterior, box: Box) -> Posterior:
    """With the voxels, the draws and the indications of this box. Its data are still those of all that was fitted."""
    arrays = {name: array[box] for name in (*MIXTURE, "mixed_shares") if (array := getattr(fit, name)) is not None}
    groups = {name: group for name, group in fit.groups.items() if name in ("posterior", "instrument")}
    part = fit.replace(**arrays, model=model_of(fit.model, fit.model.operator, box))
    if cell_draws.GROUP in fit.groups:
        groups |= _draws_within(fit, box)
    else:
        # The errors are taken to lie on the edges, and to be independent. Correlated ones would give a part less.
        share = math.sqrt(_edges(part) / _edges(fit)) * math.prod(fit.shape) / math.prod(part.shape)
        whole = groups["posterior"]["volume_fractions"]
        fractions = ((whole - whole.mean(("chain", "draw"))) * share + part.volume_fractions).clip(0, 1)
        groups["posterior"] = groups["posterior"].assign(volume_fractions=fractions)
    within = [each._asdict() for each in indications_within(fit.attrs.get("indications", ()), box)]
    return part.replace(groups=groups, attrs=fit.attrs | {"indications": within})


def indications_within(recorded: Sequence[dict[str, Any]], box: Box) -> list[Indication]:
    """Those whose centre lies in the `box`, with that counted from its corner."""
    corner = np.array([part.start for part in box])
    moved = (Indication(**each | {"centre": (each["centre"] - corner).tolist()}) for each in recorded)
    return [each for each in moved if np.all((np.rint(each.centre) >= 0) & (np.rint(each.centre) < shape_of(box)))]


def _draws_within(fit: Posterior, box: Box) -> dict[str, Any]:
    """Only of the draws that were kept whole are the box's volume fractions known."""
    stored, cells, count = fit.groups[cell_draws.GROUP], fit.model.cells, fit.model.num_classes
    window = tuple(slice(by * part.start, by * part.stop) for by, part in zip(cells.factors, box, strict=True))
    sample, bits, fractions = stored["labels"].shape[:2], [], []
    for index in np.ndindex(sample):
        labels = cell_draws.unpacked(stored["labels"].values[index], cells.shape)[window]
        bits.append(cell_draws.packed(labels, count))
        fractions.append(cell_draws.counted(labels, count) / labels.size)
    numbers = np.arange(sample[1])
    draws = fit.groups["posterior"].sel(draw=stored["draw"].values).assign_coords(draw=numbers)
    own = draws["volume_fractions"].copy(data=np.reshape(fractions, (*sample, count)))
    return {
        "posterior": draws.assign(volume_fractions=own),
        cell_draws.GROUP: cell_draws.cell_draws(np.reshape(bits, (*sample, *bits[0].shape)), numbers),
    }


def _edges(fit: Posterior) -> int:
    return 1 + sum(int(np.count_nonzero(np.diff(fit.labels, axis=axis))) for axis in range(len(fit.shape)))
