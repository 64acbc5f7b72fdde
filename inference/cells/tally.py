"""What a chain keeps of its draws: running moments of the voxels, traces of the few numbers, and some whole draws."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from inference.cells import fields as smooth
from inference.cells import noise, traced
from inference.cells.chain import Chain
from inference.cells.state import Point, Setting
from inference.core.by_class import ByClass
from inference.results.cell_draws import packed


class Moments(NamedTuple):
    """Sums over the draws. The first four are by class, and `firsts` and `seconds` count where it fills the most."""

    shares: ByClass
    masses: ByClass
    firsts: ByClass
    seconds: ByClass
    """Of the voxel's value less the `origin`, so that single precision keeps a small variance."""
    residual: Any
    precisions: Any
    offsets: Any


class Tally:
    def __init__(self, origin: Any, kept: np.ndarray, keeps_volumes: bool) -> None:
        """`origin` is near the mean volume. The draws whose numbers are `kept` are stored whole."""
        self.origin, self.kept, self.keeps_volumes = origin, kept, keeps_volumes
        self.moments: Any = None
        self.traces: dict[str, list[Any]] = {}

    def __len__(self) -> int:
        return len(self.traces.get("lp", ()))

    def double(self) -> None:
        """Make room for as many draws again, with no more of them stored whole."""
        stays = slice((len(self.kept) + 1) % 2, None, 2)
        self.kept = np.concatenate([self.kept[stays], self.kept[stays] + self.kept[-1] + 1])
        self.traces |= {name: self.traces[name][stays] for name in ("cells", "volume") if name in self.traces}

    def add(self, chain: Chain) -> None:
        target, point = chain.target, chain.point
        volume, figures = describe(target.setting, point, chain.matter.shares)
        offsets = smooth.total(target.setting.fields, point.scaled(target.setting.fields, np), "offsets", np)
        precisions, offsets = (np.asarray(each, volume.dtype) for each in (chain.noise.precisions, offsets))
        new = np.subtract(volume, self.origin), chain.matter.shares, chain.residual, precisions, offsets
        self.moments = _first(*new) if self.moments is None else _added(self.moments, *new)
        row = jax.device_get(figures) | chain.stats | {"lp": chain.log_density()}
        row |= {name: getattr(point, name) for name in ("parameters", "class_stds", "field_stds")}
        row["granularity"] = target.model.granularity
        row["noise_std"] = noise.std_of(target.posed, chain.noise)
        if len(self) in self.kept:
            row["cells"] = packed(chain.labels.labels, target.model.num_classes)
            row |= {"volume": np.asarray(volume)} if self.keeps_volumes else {}
        for name, value in row.items():
            self.traces.setdefault(name, []).append(value)


def moments_from(leaves: list[Array]) -> Moments:
    count = (len(leaves) - 3) // 4
    return Moments(*(ByClass(leaves[at : at + count]) for at in range(0, 4 * count, count)), *leaves[-3:])


@jax.jit
def describe(setting: Setting, point: Point, shares: ByClass) -> tuple[Array, dict[str, Array]]:
    """Each voxel's value, and figures of the whole."""
    problem, scaled = setting.problem, point.scaled(setting.fields)
    shading = smooth.shading(setting.fields, scaled, problem.known_means)
    volume = (shares * (traced.class_deviations(setting, point) + ByClass(point.means))).over_classes()
    sizes = shares.over_voxels()
    of_shading = (shares * shading).over_voxels() / (sizes + 1e-9) * jnp.isnan(problem.known_means)
    return volume, {
        "class_means": point.means + of_shading,
        "volume_fractions": sizes / volume.size,
        "shading_rms": jnp.sqrt((shares * (shading - ByClass(of_shading)) ** 2).over_voxels() / (sizes + 1e-9)),
        "air_rms": jnp.sqrt(jnp.mean(jnp.square(smooth.total(setting.fields, scaled, "air")))),
    }


@jax.jit
def _first(value: Array, shares: ByClass, *rest: Any) -> Moments:
    top = functools.reduce(jnp.maximum, shares)
    # Where two classes fill as much, each is as likely to fill the most.
    leads = shares.map(lambda share: 1.0 * (share == top))
    masses = leads / leads.over_classes()
    return Moments(shares, masses, masses * value, masses * value**2, *rest)


@functools.partial(jax.jit, donate_argnums=0)
def _added(moments: Moments, *new: Any) -> Moments:
    return jax.tree.map(jnp.add, moments, _first(*new))
