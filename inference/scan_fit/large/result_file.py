"""The result of a fit in slabs, while it grows on disk: where each slab's arrays and draws go in it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gmp_model import GaussMarkovPotts
from inference.results import cell_draws, in_parts, region
from inference.results.grid import middle_of
from inference.results.posterior import Posterior
from inference.results.writing import to_tree
from inference.runtime.store import Found
from inference.scan_fit.large import joined_draws, layout


@dataclass(frozen=True)
class ResultFile:
    path: Path
    operator: Any
    slabs: list[layout.Slab]
    box: region.Box | None
    """The region of the scan's grid that the result is to hold, if not all of it."""

    def model_of(self, model: GaussMarkovPotts) -> GaussMarkovPotts:
        """The result's, from a slab's."""
        model = model.replace(operator=self.operator, noise_weights=None)
        if self.box is None:
            return model
        slices, rows = layout.span(self.slabs)
        box = layout.moved(self.box[0], -slices.start), *self.box[1:]
        return region.model_of(model, layout.part_of(self.operator, slices, rows), box)

    def within_region(self, fit: Posterior) -> Posterior:
        """A slab's fit, with only the rows and columns of the grid that the result holds."""
        return fit if self.box is None else region.cropped(fit, (slice(0, fit.shape[0]), *self.box[1:]))

    def reserve(self, fit: Posterior) -> None:
        """For arrays and draws like this slab's."""
        whole = self.model_of(fit.model)
        in_parts.reserve(self.path, to_tree(self.within_region(fit)), whole.operator)
        if cell_draws.GROUP in fit.groups:
            in_parts.reserve_draws(self.path, fit.groups[cell_draws.GROUP], math.prod(whole.cells.shape))

    def write(self, fit: Posterior, slab: layout.Slab, with_draws: bool) -> Found:
        """`fit` is `within_region`. Returns what `finish` needs of it."""
        first = self.slabs[0]
        slices = layout.moved(slab.kept_slices, -first.kept_slices.start)
        rows = layout.moved(slab.kept_rows, -first.kept_rows.start)
        in_parts.write_part(self.path, to_tree(fit), slices, rows, slab.kept)
        if not with_draws:
            return {}
        cells = self.model_of(fit.model).cells
        start = slices.start * cells.factors[0] * math.prod(cells.shape[1:])
        draws = joined_draws.cells_in(fit, slab.kept["z"], cells.factors[0])
        return {
            "first_cell": start,
            "shared_bits": in_parts.write_draws(self.path, draws, start, fit.model.num_classes),
        }

    def finish(self, summary: Posterior, written: Iterable[Found], output: Path) -> None:
        # A run that was killed at the very end has put the file in place already.
        if self.path.exists():
            shared = {each["first_cell"]: each["shared_bits"] for each in written if "first_cell" in each}
            in_parts.join_draws(self.path, shared)
            middle = middle_of(summary.model.operator.shape, summary.attrs)
            in_parts.finish(self.path, to_tree(summary), output, middle)
