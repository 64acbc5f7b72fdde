"""What a fit with physics holds, in the problem's units."""

from typing import NamedTuple

from jax import Array

from gmp_model.instrument import Response
from inference.core import spectrum
from inference.core.by_class import ByClass
from inference.core.problem import Problem
from inference.physics.fields import Fields


class Setting(NamedTuple):
    """What stays fixed."""

    problem: Problem
    """Without the instrument."""
    filters: spectrum.Response
    unit: Array
    """The line integral that one of the problem's units of data is."""
    voxel_spread: Array
    widest_offsets: Array
    """The sd of white ones, by the readings alone. They would otherwise take up what the tension smooths away."""


class Unknowns(NamedTuple):
    """Of the Gaussian model."""

    voxels: Array
    response: Array
    """These two are changes."""
    fields: Fields


class State(NamedTuple):
    shares: ByClass
    means: Array
    scatter: Array
    """The variance within each class."""
    changes: Array
    """What the data would add to each voxel, beyond its shares and its shading."""
    duals: Array
    """Of the splitting that fits the shares."""
    noise_variance: Array
    """For Student-t noise, its squared scale."""
    precisions: Array
    """Of each measurement's noise, before its weight."""
    response: Response
    fields: Fields
    field_stds: Fields
    probe: Unknowns
    """The solution for pure noise, which counts the freedom that each part uses."""
    move: Array
    """By how much the last round changed the volume, as a root mean square."""
    is_pinned: Array
    """Which numbers of the response are held at a bound."""

    @property
    def ideal(self) -> Array:
        """The volume of even materials."""
        return (self.shares * ByClass(self.means)).over_classes()
