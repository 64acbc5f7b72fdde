"""What every engine returns. Matplotlib, ArviZ and trimesh load only when they are asked for."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from gmp_model import ResultWarning
from inference.results import cell_draws, writing
from inference.results.measuring.measurement import Measurement
from inference.results.result import Result

if TYPE_CHECKING:
    from collections.abc import Callable

    import numpy as np
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from trimesh import Trimesh

    from inference.results.measuring.deviation import Deviation
    from inference.results.measuring.shapes import Shape
    from inference.results.measuring.walls import Walls

Found = TypeVar("Found")


class Posterior(Result):
    __doc__ = Result.__doc__

    def to_arviz(self, **options: Any) -> Any:
        """Draws, data and statistics for ArviZ. See `inference.results.arviz_export.to_arviz` for the `options`."""
        from inference.results.arviz_export import to_arviz

        return to_arviz(self, **options)

    def plot(self, z: int | None = None) -> "Figure":
        """Mean, labels, sd, label doubt, and the free energy or the chains.

        In 3D, of slice `z`. By default that is the middle one, or another if the middle has only one class.
        """
        from inference.results.figure import plot_posterior

        return plot_posterior(self, z)

    def site_values(self) -> "dict[str, np.ndarray]":
        """A value of every latent site of `model`: a draw if there are any, or else the estimate.

        `numpyro.infer.util.log_density(result.model, (result.data,), {}, result.site_values())` takes it.
        """
        from inference.results.sites import site_values

        return site_values(self)

    def measure(self, function: "Callable[[np.ndarray], Any]") -> "np.ndarray":
        """`function(shares)` for each draw that was kept, along a first axis. A result without draws gives one value.

        Args:
            function: takes the partial-volume fractions of one draw, on the grid of `mean` with the class axis last.
        """
        return cell_draws.measure(self, function)

    def features(self, material: int | None = None, prob: float = 0.95) -> "DataFrame":
        """Each connected pore and inclusion, largest first, in the scan's units. The air around an object is left out.

        Args:
            material: the class whose pieces to list. By default air, and each solid that is not a body of the part.
            prob: the probability within each interval.

        Returns:
            A row for each, with its `material`; its `probability`, which is the share of draws that hold it; its
            `volume` and the `diameter` of a ball as large, each with a `_lower` and an `_upper` end; its centre as
            `x`, `y`, `z` from the middle of the grid, and as `slice`, `row`, `column`; whether it is `cut_by_grid`;
            its `length` and `sphericity`; its `depth` below the surface, and its `gap` to the nearest other feature.
            In a slice, volumes are areas. Without draws, the ends of the intervals are NaN.
        """
        from inference.results.measuring.features import find_features

        return _noting_draws(self, find_features(self, material, prob))

    def porosity(self, prob: float = 0.95, *, mouth: float | None = None) -> "DataFrame":
        """The `total`, `closed` and `open` porosity as rows, with a `value`, `lower` and `upper`.

        Args:
            prob: the probability within each interval.
            mouth: the widest opening in the surface that is still a pore, by default a tenth of the grid's width.
                The porosities are fractions of the envelope, which is all that a ball so wide cannot reach.
        """
        from inference.results.measuring.porosity import porosity_table

        return _noting_draws(self, porosity_table(self, prob, mouth))

    def pore_sizes(self, edges: Any = None, prob: float = 0.95, *, mouth: float | None = None) -> "DataFrame":
        """For diameters from `smallest` to `largest`, the `count` of pores and their `porosity`, with intervals.

        Args:
            edges: of the bins, as diameters of balls as large. By default they double from one voxel.
            prob, mouth: as for `porosity`.
        """
        from inference.results.measuring.porosity import pore_sizes

        return _noting_draws(self, pore_sizes(self, edges, prob, mouth))

    def specific_surface(self, *, mouth: float | None = None) -> Measurement:
        """The area of the pores' walls over the volume of the envelope.

        Args:
            mouth: as for `porosity`.
        """
        from inference.results.measuring.porosity import specific_surface

        return _noting_draws(self, specific_surface(self, mouth))

    def connection_probability(self, axis: str, *, mouth: float | None = None) -> float:
        """The share of draws in which pores lead from one face of the part to the opposite one. Without draws, 0 or 1.

        Args:
            axis: "x", "y" or "z", along which the faces lie apart.
            mouth: as for `porosity`.
        """
        from inference.results.measuring.porosity import connection_probability

        return _noting_draws(self, connection_probability(self, axis, mouth))

    def detection_limit(self) -> float:
        """The diameter of a round pore in the commonest solid that this scan would find nine times in ten.

        To be found is to be among the `features` with a probability of a half or more. It is in the scan's units, and
        infinite if no pore that is tried would be found.
        """
        from inference.results.measuring.detection import detection_limit

        return detection_limit(self)

    def wall_thickness(self, material: int | None = None, region: Any = None) -> "Walls":
        """The thickness of the walls along their normals: its `map`, its `minimum` and its `mean`.

        Args:
            material: the class that the walls are made of. By default all solids count as one.
            region: [(x0, x1), (y0, y1)], with (z0, z1) in a volume, from the middle of the grid. It must hold both
                faces of a wall.
        """
        from inference.results.measuring.walls import find_walls

        return _noting_draws(self, find_walls(self, material, region))

    def fit_shape(self, kind: str, near: Any, material: int | None = None, reach: float | None = None) -> "Shape":
        """A shape that is fitted, in each draw, to as much of the nearest surface as follows it.

        Args:
            kind: "circle" or "line" in a slice, and "sphere", "cylinder" or "plane" in a volume.
            near: a place on the surface or at the shape's centre, as (x, y) or (x, y, z) from the middle of the grid.
            material: the class whose surface it is. By default all solids count as one.
            reach: if given, only the surface within this distance of `near` is used.
        """
        from inference.results.measuring.shapes import fit_shape

        return _noting_draws(self, fit_shape(self, kind, near, material, reach))

    def deviation(
        self, nominal: "str | Path | Trimesh", material: int | None = None, scale: float = 1.0, align: bool = True
    ) -> "Deviation":
        """How far the surface of a volume lies from a nominal one.

        Args:
            nominal: an STL file, or a mesh.
            material: the class whose surface it is. By default all solids count as one.
            scale: how many of the scan's units make one of the mesh's.
            align: whether to turn and move the mesh to where it fits best. If not, it is in the frame of `features`.
        """
        from inference.results.measuring.deviation import find_deviation

        return _noting_draws(self, find_deviation(self, nominal, material, scale, align))

    def indications(self) -> "DataFrame":
        """Each place that the classes do not explain, the clearest first, in the scan's units.

        Returns:
            A row for each, with its `volume`; its `level`, and the one that is `expected` from the classes; its `score`
            in sds; the `probability` that noise alone would give none as clear; and its centre, as in `features`.
        """
        from inference.results.indications import table_of

        return table_of(self)

    def surface(self, material: int) -> "Trimesh":
        """The closed surface on which a material's share is one half, with its normals outwards.

        Args:
            material: the class. Its mesh is in the scan's units, and on the axes of `features`.
        """
        from inference.results.surface import find_surface

        return find_surface(self, material)

    def save(self, path: str | Path) -> None:
        """Write a netCDF file at `path`, whole or not at all, that `inference.load`, ArviZ and xarray open."""
        writing.save(self, path)

    def export_nifti(self, folder: str | Path) -> list[Path]:
        """Write mean.nii.gz, std.nii.gz and labels.nii.gz into `folder`, for ITK and 3D Slicer."""
        from inference.results.volume_files import write_nifti

        return write_nifti(self, Path(folder))

    def export_vtk(self, path: str | Path) -> Path:
        """Write the mean, the sd, the labels and the shares as VTK image data, at a `path` that ends in .vti."""
        from inference.results.volume_files import write_vtk

        return write_vtk(self, Path(path))

    def export_zarr(self, folder: str | Path) -> Path:
        """Write the mean, the sd and the labels as OME-Zarr, in a `folder` whose name ends in .zarr."""
        from inference.results.volume_files import write_zarr

        return write_zarr(self, Path(folder))

    def export_outlines(self, path: str | Path, z: int | None = None) -> Path:
        """Write the materials' outlines at a `path` that ends in .svg or .dxf. In 3D, of slice `z` or the middle."""
        from inference.results.outline_files import write_outlines

        return write_outlines(self, Path(path), z)

    def _repr_html_(self) -> str:
        from inference.results.overview import overview_html

        return overview_html(self)


def _noting_draws(result: Result, found: Found) -> Found:
    if not cell_draws.group_of(result):
        message = "This result keeps no draws, so its measurements are point values and have no intervals."
        warnings.warn(message, ResultWarning, stacklevel=3)
    return found


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit. `posterior` is the result so far."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior.stop_reason)
        self.posterior = posterior
