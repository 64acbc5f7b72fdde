"""A model and its data as one problem for each channel."""

import math
from typing import Any, NamedTuple

import numpy as np

from gmp_model import GaussMarkovPotts
from gmp_model.channel_settings import with_channels
from gmp_model.texture import Parents
from inference.core.problem import Posed, pose_channel
from inference.runtime import memory


class Posing(NamedTuple):
    model: GaussMarkovPotts
    """With every default filled in."""
    channels: tuple[Posed, ...]

    @property
    def as_one(self) -> Posed:
        """What the loop of sweeps and its checkpoint read: the whole model, its data, and their log density."""
        first, operator = self.channels[0], self.model.operator
        units = first.units._replace(log_density=sum(each.units.log_density for each in self.channels))
        whole: Any = operator
        data = whole.join([each.data for each in self.channels]) if self.model.has_channels else first.data
        return Posed(first.problem, units, self.model, data)


def pose(model: GaussMarkovPotts, data: Any, mask: Any) -> Posing:
    parts = zip(model.channels, model.split("data", data), model.split("mask", mask), strict=True)
    channels = tuple(pose_channel(*part) for part in parts)
    return Posing(with_channels(model, [each.model for each in channels]), channels)


def check_fits(model: GaussMarkovPotts) -> None:
    """A sweep holds q(f|z) whole, and with texture a few numbers for each set of a voxel's parents."""
    values = 12 + model.has_texture * 4 * 2 ** len(Parents.on(model.lattice).steps)
    extra = np.dtype("f4").itemsize * values * model.num_classes * math.prod(model.operator.shape)
    work = f"Fitting {model.num_classes} classes on a grid of {model.grid}"
    needed = memory.estimate_bytes(model.operator, model.num_classes) + extra
    memory.require(needed, work, "Use a coarser grid, fewer slices or fewer classes.")
