"""This library and its peers behind one interface, each at its own defaults."""

import importlib.util
import sys
import tempfile
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.peers import PEERS, mbir_model
from gmp_model import ConeBeam, FanBeam, GaussMarkovPotts, Physics, Projector
from inference import VBA
from inference.scan_fit import Solver

OURS = ("quick", "default")


class Tool(NamedTuple):
    """`forward` and `back` take arrays that `native` has put in the tool's own layout."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]
    native: Callable[[np.ndarray], Any] = np.asarray


def chosen_tools(operator: Projector, wanted: Collection[str]) -> list[str]:
    """Those that are wanted, or else all, and that know this geometry. The peers come first."""
    tools = [tool for tool in (*PEERS, *OURS) if tool in wanted or not wanted]
    tools = [tool for tool in tools if not (tool == "svmbir" and isinstance(operator, ConeBeam))]
    for tool in tools:
        require(tool)
    return tools


def require(tool: str) -> None:
    if tool not in (*OURS, "gmp", "fbp") and importlib.util.find_spec(tool) is None:
        sys.exit(f'{tool} is not installed. Install the peers with: pip install ".[benchmarks]"')


def references(operator: Projector) -> tuple[str, ...]:
    """The peers whose least time a ratio refers to."""
    return ("mbirjax", "mbirtorch") if isinstance(operator, ConeBeam) else ("svmbir",)


def fitter(tool: str, operator: Projector) -> Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray | None]]:
    """From data and the number of classes to a volume, and its sd if the tool gives one."""
    if tool in PEERS:
        cache = tempfile.TemporaryDirectory()
        return lambda data, _: (PEERS[tool](operator.arguments(), data, cache.name), None)

    def ours(data: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        model = GaussMarkovPotts(operator, count, physics=Physics() if tool == "default" else None)
        fit = Solver().fit(model, data) if tool == "default" else VBA(model).fit(data, progress=False)
        return fit.mean, fit.std

    return ours


def gmp(operator: Projector) -> Tool:
    forward, back = jax.jit(type(operator).forward), jax.jit(type(operator).adjoint)
    return Tool(partial(forward, operator), partial(back, operator), jax.numpy.asarray)


def mbirjax(operator: Projector) -> Tool:
    model = mbir_model("mbirjax", operator.arguments(), operator.data_shape)
    return Tool(model.forward_project, model.back_project, lambda volume: jax.numpy.asarray(volume.transpose(1, 2, 0)))


def astra(operator: Projector) -> Tool:
    """Its CPU `linear` projector; in fan beam, which has none, `line_fanflat`."""
    import astra

    rays = operator.pixel_size, operator.num_columns, np.deg2rad(operator.angles_deg)
    if isinstance(operator, FanBeam):
        distances = operator.source_origin, operator.source_detector - operator.source_origin
        kind, scan = "line_fanflat", astra.create_proj_geom("fanflat", *rays, *distances)
    else:
        kind, scan = "linear", astra.create_proj_geom("parallel", *rays)
    matrix = astra.OpTomo(astra.create_projector(kind, scan, astra.create_vol_geom(*operator.shape)))
    return Tool(matrix.FP, matrix.BP)


PROJECTORS: dict[str, Callable[[Projector], Tool]] = {"gmp": gmp, "mbirjax": mbirjax, "astra": astra}
