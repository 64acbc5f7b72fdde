"""The entry point, which every process calls alike."""

import warnings
from pathlib import Path
from typing import Any, Protocol

import jax

from gmp_model import InputError, Projector, ResultWarning, checks
from gmp_model.declaration import is_plain, refuse_extensions
from gmp_model.files import check_writable
from gmp_model.storage import describe_model
from inference.core.problem import pose_declared
from inference.results.posterior import Posterior
from inference.runtime import memory
from inference.runtime.stopping import Limits
from inference.slabs.mesh import Slabs
from inference.slabs.writing import write_together
from inference.vba.algorithm import Schedule
from inference.vba.driver import drive


class Settings(Protocol):
    """What is read of a `VBA`."""

    @property
    def model(self) -> Any: ...
    @property
    def schedule(self) -> Schedule: ...
    @property
    def max_sweeps(self) -> int: ...
    @property
    def tolerance(self) -> float | None: ...


def fit_in_slabs(
    engine: Settings, data: Any, output: str | Path, *, checkpoint: str | Path | None = None, resume: bool = False
) -> Posterior:
    """`engine.fit(data).save(output)`, spread over all of JAX's devices.

    Across machines, call `jax.distributed.initialize` first and then this in every process.

    Args:
        engine: a `VBA` whose operator is a 3D projector.
        data: line integrals (view, row, column), NaN where masked. Each process reads only its own rows, so give
            an h5py dataset or a memory-mapped array.
        output: the result file, on storage that all processes share.
        checkpoint, resume: as in `VBA.fit`. Each process keeps a file of its own.

    Returns:
        This process's slab of the result.
    """
    model = engine.model
    if not is_plain(model) or model.terms or model.follows_the_papers_start or describe_model(model)[1]:
        raise InputError(
            "Slabs take a plain model: no handlers, subclass, terms, known_labels, photons or class weights from "
            "the start, each of which needs the whole volume. Use VBA.fit."
        )
    refuse_extensions(model, "A fit in slabs")
    slabs, operator = Slabs.over_all_devices(), model.operator
    if not isinstance(operator, Projector) or len(operator.shape) != 3:
        raise InputError("Only a 3D ParallelBeam, FanBeam or ConeBeam can be split into slabs. Use VBA.fit.")
    if not slabs.suits(operator):
        raise InputError(
            f"The {operator.shape[0]} slices and {operator.data_shape[1]} detector rows must both divide evenly "
            f"among the {slabs.mesh.size} devices. Trim them to a multiple, or use another number of devices."
        )
    if model.is_automatic:
        raise InputError('"auto" settings need the whole volume. Find them on a few slices, and give the numbers.')
    checks.same_shape("data", tuple(data.shape), operator.data_shape, "the operator gives data of shape")
    output = check_writable(output)
    memory.check_fits(operator, model.num_classes, jax.process_count())
    posed = pose_declared(model, data, holding=slabs)
    limits = Limits.of(posed.problem, engine.tolerance, engine.max_sweeps)
    progress = None if jax.process_index() == 0 else False
    own = drive(posed, engine.schedule, limits, progress=progress, checkpoint=checkpoint, resume=resume)
    # The other checks need the whole volume.
    for sentence in own.warnings:
        warnings.warn(sentence, ResultWarning, stacklevel=2)
    write_together(own, output, slabs)
    return own
