"""A fit on cells as the arrays of a checkpoint, from which it goes on exactly; and earlier releases' as a start."""

import json
from typing import Any

import jax
import numpy as np

from inference.cells import tally
from inference.cells.hamiltonian import Guide
from inference.cells.kernel.layout import Layout
from inference.cells.labels import Labels
from inference.cells.noise import Noise
from inference.cells.sampling import Run
from inference.cells.state import Matter, Point, Target
from inference.cells.undeclared import Hessian
from inference.cells.vba import State
from inference.cells.warmup import Tuning
from inference.core.arrays import as_array
from inference.start import Start

Arrays = dict[str, np.ndarray]


def of_state(state: Any) -> Arrays:
    """Of a mean field's `State`, or of a chain."""
    parts = {"point": state.point._asdict(), "noise": state.noise._asdict(), "labels": state.labels.arrays()}
    return {
        f"{part}.{name}": np.asarray(value)
        for part, own in parts.items()
        for name, value in own.items()
        if value is not None
    }


def to_state(target: Target, layout: Layout, arrays: Arrays) -> State:
    labels = Labels(target, layout, np.zeros(target.model.cells.shape, np.uint8))
    labels.restore(_within(arrays, "labels"))
    return State(Point(**_within(arrays, "point")), labels, Noise(**_within(arrays, "noise")))


def of_run(run: Run) -> Arrays:
    found: dict[str, Any] = {"asked": _asked(run), "done": run.done, "granularity": run.target.model.granularity}
    found["num_draws"] = run.num_draws
    for number, (chain, record) in enumerate(zip(run.chains, run.tallies, strict=True)):
        own: dict[str, Any] = of_state(chain) | {"paths": chain.matter.paths, "residual": chain.residual}
        own["granularity"] = chain.target.model.granularity
        own |= {"rng": json.dumps(chain.rng.bit_generator.state), "stats": json.dumps(chain.stats, default=float)}
        own |= {f"guide.{name}": value for name, value in chain.tuning.guide._asdict().items()}
        own |= {f"hessian.{name}": value for name, value in chain.tuning.hessian._asdict().items()}
        own |= {
            f"tuning.{name}": value for name, value in vars(chain.tuning).items() if name not in ("guide", "hessian")
        }
        own |= {f"traces.{name}": values for name, values in record.traces.items()}
        own |= {f"moments.{place}": leaf for place, leaf in enumerate(jax.tree.leaves(record.moments))}
        found |= {f"{number}.{name}": value for name, value in own.items() if value is not None}
    return {f"run.{name}": np.asarray(value) for name, value in found.items()}


def restore_run(run: Run, arrays: Arrays) -> None:
    """Unless other draws are asked for now. They then begin again, from the mean field."""
    stored = _within(arrays, "run")
    if not stored or stored["asked"].item() != _asked(run):
        return
    run.done = int(stored["done"])
    while run.num_draws < stored.get("num_draws", 0):
        run.double()
    run.retarget(float(stored["granularity"]))
    for number, (chain, record) in enumerate(zip(run.chains, run.tallies, strict=True)):
        own = _within(stored, str(number))
        chain.retarget(run.target.with_granularity(float(own["granularity"])))
        chain.labels.restore(_within(own, "labels"))
        chain.point, chain.noise = Point(**_within(own, "point")), Noise(**_within(own, "noise"))
        chain.matter, chain.residual = Matter(chain.labels.matter().shares, own["paths"]), own["residual"]
        chain.rng.bit_generator.state, chain.stats = (json.loads(own[name].item()) for name in ("rng", "stats"))
        chain.tuning = Tuning(
            Guide(**_within(own, "guide")), Hessian(**_within(own, "hessian")), **_within(own, "tuning")
        )
        record.traces = {name: list(values) for name, values in _within(own, "traces").items()}
        if leaves := _within(own, "moments"):
            record.moments = tally.moments_from([as_array(leaves[str(place)]) for place in range(len(leaves))])
    run.stop_or_go_on()


def start_from_shares(arrays: Arrays) -> Start:
    """From the checkpoint of a release that fitted each voxel's shares."""
    shares = np.stack([arrays[f"shares.{k}"] for k in range(len(arrays["means"]))], axis=-1)
    return Start(as_array(shares @ arrays["means"]), jax.device_put(shares.argmax(axis=-1).astype(np.uint8)))


def _asked(run: Run) -> str:
    """Without the rule to stop by, which may change as the chains go on."""
    return json.dumps([run.effort[:6], run.is_learned, run.seed])


def _within(arrays: Arrays, part: str) -> Arrays:
    return {name.removeprefix(f"{part}."): value for name, value in arrays.items() if name.startswith(f"{part}.")}
