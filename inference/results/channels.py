"""The result of a model with `Channels`: one field of labels, and an ordinary result for each channel."""

from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from gmp_model import GaussMarkovPotts, InputError
from inference.results.dims import CHANNEL_DIM
from inference.results.posterior import Posterior

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_STACKED = ("conditional_means", "conditional_stds", "class_means", "class_stds", "noise_std")
_OF_DATA = ("data", "residuals", "noise_precisions")
# The variables of the ArviZ groups that are the same in every channel.
_OF_LABELS = ("labels", "volume_fractions", "label_changes", "swaps")


def _from_the_first_channel(method: Callable[..., Any]) -> Any:
    """For what the labels settle. The first channel says which class is air."""
    return wraps(method)(lambda self, *arguments, **options: method(self.channels[0], *arguments, **options))


def _needing_one_channel(method: Callable[..., Any]) -> Any:
    @wraps(method)
    def refuse(self: Posterior, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(f"This result has several channels. Choose one, as in result.channels[0].{method.__name__}().")

    return refuse


class ChannelsPosterior(Posterior):
    """A `Posterior` whose values, class parameters and noise sd have a first axis of channels. Its labels do not."""

    @cached_property
    def channels(self) -> tuple[Any, ...]:
        fields = vars(self)
        shares = {name: fields[name] for name in _STACKED}
        shares |= {name: self.model.split("data", fields[name]) for name in _OF_DATA}
        if self.model.noise_std is not None or (self.model.noise == "shared" and not self.model.has_counts):
            shares["noise_precisions"] = [np.asarray(each.flat[0]) for each in shares["noise_precisions"]]
        shares["model"] = self.model.channels
        shares["groups"] = [
            {name: _of_one(group, number) for name, group in self.groups.items()}
            for number in range(len(self.class_means))
        ]
        shared = {name: fields[name] for name in self.__dataclass_fields__}
        return tuple(
            Posterior(**shared | dict(zip(shares, own, strict=True))) for own in zip(*shares.values(), strict=True)
        )

    @cached_property
    def mean(self) -> np.ndarray:
        return np.stack([each.mean for each in self.channels])

    @cached_property
    def std(self) -> np.ndarray:
        return np.stack([each.std for each in self.channels])

    @cached_property
    def estimate(self) -> np.ndarray:
        return np.stack([each.estimate for each in self.channels])

    @property
    def scaled_residuals(self) -> np.ndarray:
        operator: Any = self.model.operator
        return operator.join([each.scaled_residuals for each in self.channels])

    def interval(self, prob: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.stack([each.interval(prob) for each in self.channels], axis=1)
        return lower, upper

    def summary(self) -> str:
        tables = (each.summary().rpartition(f"\n{self.engine}: ")[0] for each in self.channels)
        parts = [f"channel {number}\n{table}" for number, table in enumerate(tables)]
        return "\n".join([*parts, f"{self.engine}: {self.stop_reason}"])

    def plot(self, z: int | None = None) -> "Figure":
        """Each channel's mean and sd, the labels and their doubt. In 3D, of slice `z` or the middle one."""
        from inference.results.figure import plot_channels

        return plot_channels(self, z)

    def _repr_html_(self) -> str:
        return "".join(f"<h4>Channel {number}</h4>{each._repr_html_()}" for number, each in enumerate(self.channels))

    measure = _from_the_first_channel(Posterior.measure)
    features = _from_the_first_channel(Posterior.features)
    porosity = _from_the_first_channel(Posterior.porosity)
    pore_sizes = _from_the_first_channel(Posterior.pore_sizes)
    specific_surface = _from_the_first_channel(Posterior.specific_surface)
    connection_probability = _from_the_first_channel(Posterior.connection_probability)
    wall_thickness = _from_the_first_channel(Posterior.wall_thickness)
    fit_shape = _from_the_first_channel(Posterior.fit_shape)
    deviation = _from_the_first_channel(Posterior.deviation)
    surface = _from_the_first_channel(Posterior.surface)
    export_outlines = _from_the_first_channel(Posterior.export_outlines)

    detection_limit = _needing_one_channel(Posterior.detection_limit)
    indications = _needing_one_channel(Posterior.indications)
    export_nifti = _needing_one_channel(Posterior.export_nifti)
    export_vtk = _needing_one_channel(Posterior.export_vtk)
    export_zarr = _needing_one_channel(Posterior.export_zarr)


def joined(model: GaussMarkovPotts, channels: Sequence[Posterior]) -> Posterior:
    """The result of `model`, from those of its `channels`, which have the same labels and account of the run."""
    if not model.has_channels:
        return channels[0]
    operator: Any = model.operator
    first = channels[0]
    fields = {name: getattr(first, name) for name in first.__dataclass_fields__}
    fields |= {name: np.stack([getattr(each, name) for each in channels]) for name in _STACKED}
    fields |= {name: operator.join([getattr(each, name) for each in channels]) for name in _OF_DATA}
    fields["groups"] = {name: _stacked([each.groups[name] for each in channels]) for name in first.groups}
    fields["model"] = model
    return ChannelsPosterior(**fields)


def _stacked(groups: "Sequence[xarray.Dataset]") -> "xarray.Dataset":
    """One group of draws from those of the channels. The channel's axis follows those of the chain and the draw."""
    import xarray

    whole = groups[0].copy()
    for name in whole.data_vars.keys() - _OF_LABELS:
        values = xarray.concat([group[name] for group in groups], CHANNEL_DIM)
        whole[name] = values.transpose("chain", "draw", CHANNEL_DIM, ..., missing_dims="ignore")
    return whole.assign_coords({CHANNEL_DIM: np.arange(len(groups))}) if CHANNEL_DIM in whole.dims else whole


def _of_one(group: "xarray.Dataset", number: int) -> "xarray.Dataset":
    return group.isel({CHANNEL_DIM: number}, drop=True, missing_dims="ignore")
