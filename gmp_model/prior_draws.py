"""Drawing a truth and its data from a model. NumPyro cannot draw the labels, as the Potts prior is only a factor."""

from typing import Any, NamedTuple

import numpy as np
from numpyro import handlers

from gmp_model import checks
from gmp_model.errors import InputError
from gmp_model.terms import Potentials, on_cells


class Simulation(NamedTuple):
    """One draw from the model: the data, and the truth behind them. A voxel's label is that of most of its cells."""

    data: np.ndarray
    volume: np.ndarray
    labels: np.ndarray
    class_means: np.ndarray
    class_stds: np.ndarray
    noise_std: Any


def draw(model: Any, seed: int, num_sweeps: int) -> Simulation:
    """`model` has every default filled in."""
    rng = np.random.default_rng(checks.whole_number("seed", seed, 0))
    labels = _draw_labels(model, rng, checks.whole_number("num_sweeps", num_sweeps, 0))
    given = {"labels": labels}
    trace = handlers.trace(handlers.substitute(handlers.seed(model, int(rng.integers(2**31))), given)).get_trace()
    values = {name: np.asarray(trace[name]["value"]) for name in Simulation._fields}
    if model.cells.count > 1:
        values["labels"] = np.argmax(trace["shares"]["value"], axis=-1)
    *arrays, noise_std = values.values()
    if not np.isfinite(arrays[0]).all():
        raise InputError(
            "A precision drawn from these priors underflowed. To simulate, use Gamma shapes of 1 or more, "
            "or give class_stds and noise_std."
        )
    return Simulation._make([*arrays, noise_std if model.has_channels else float(noise_std)])


def _draw_labels(model: Any, rng: np.random.Generator, num_sweeps: int) -> np.ndarray:
    added = model.potentials()
    if added.labels is None and added.pairs is None:
        return model.lattice.sample(rng, model.granularity, model.label_weights, num_sweeps)
    added = added if added.labels is None else added._replace(labels=on_cells(model, added.labels))
    whole = np.zeros((*model.lattice.shape, model.num_classes))
    potts = Potentials(whole + np.log(model.label_weights), model.granularity * np.eye(model.num_classes))
    return model.lattice.sample_by_voxels(rng, *potts.plus(added), num_sweeps)
