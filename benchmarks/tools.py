"""This library and its peers behind one interface, each at its own defaults."""

import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gmp_model import ConeBeam, FanBeam, GaussMarkovPotts, Projector
from inference import VBA


class Tool(NamedTuple):
    """`forward` and `back` take arrays that `native` has put in the tool's own layout."""

    forward: Callable[[Any], Any] | None = None
    back: Callable[[Any], Any] | None = None
    native: Callable[[np.ndarray], Any] = np.asarray
    fit: Callable[[np.ndarray, int], np.ndarray] | None = None


def gmp(operator: Projector) -> Tool:
    def fit(data: np.ndarray, num_classes: int) -> np.ndarray:
        return VBA(GaussMarkovPotts(operator, num_classes)).fit(data, progress=False).mean

    forward, back = jax.jit(type(operator).forward), jax.jit(type(operator).adjoint)
    return Tool(partial(forward, operator), partial(back, operator), jax.numpy.asarray, fit)


def mbirjax(operator: Projector) -> Tool:
    import mbirjax

    angles = np.deg2rad(operator.angles_deg)
    if isinstance(operator, ConeBeam):
        model = mbirjax.ConeBeamModel(operator.data_shape, angles, operator.source_detector, operator.source_origin)
        model.set_params(delta_det_channel=operator.pixel_size, delta_det_row=operator.pixel_size)
    else:
        model = mbirjax.ParallelBeamModel(operator.data_shape, angles)
    model.set_params(delta_voxel=1.0, recon_shape=(*operator.shape[1:], operator.shape[0]), verbose=0)
    return Tool(
        model.forward_project,
        model.back_project,
        lambda volume: jax.numpy.asarray(volume.transpose(1, 2, 0)),
        lambda data, _: np.asarray(model.recon(data, logfile_path=None, print_logs=False)[0]).transpose(2, 0, 1),
    )


def svmbir(operator: Projector) -> Tool:
    import svmbir

    matrices = tempfile.TemporaryDirectory()

    def fit(data: np.ndarray, _: int) -> np.ndarray:
        grid = {"num_rows": operator.shape[2], "num_cols": operator.shape[1]}
        volume = svmbir.recon(data, np.deg2rad(operator.angles_deg), **grid, svmbir_lib_path=matrices.name, verbose=0)
        return volume.transpose(0, 2, 1)

    return Tool(fit=fit)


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


TOOLS: dict[str, Callable[[Projector], Tool]] = {
    "gmp": gmp,
    "mbirjax": mbirjax,
    "svmbir": svmbir,
    "astra": astra,
}
