"""What every engine returns. Matplotlib and ArviZ load only when they are asked for."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from inference.results import writing
from inference.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Posterior(Result):
    __doc__ = Result.__doc__

    def to_arviz(self, **options: Any) -> Any:
        """Draws, data and statistics for ArviZ. See `inference.results.arviz_export.to_arviz` for the options."""
        from inference.results.arviz_export import to_arviz

        return to_arviz(self, **options)

    def plot(self, z: int | None = None) -> "Figure":
        """Mean, labels, sd, label doubt and free energy. Of a 3D volume, slice `z` or the middle one."""
        from inference.results.figure import plot_posterior

        return plot_posterior(self, z)

    def save(self, path: str | Path) -> None:
        """Write a netCDF file, whole or not at all, that `inference.load`, ArviZ and xarray open."""
        writing.save(self, path)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit. `posterior` is the result so far."""

    def __init__(self, posterior: Posterior) -> None:
        super().__init__(posterior.stop_reason)
        self.posterior = posterior
