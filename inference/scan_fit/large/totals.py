"""What is kept of each slab's fit beside its arrays, and the account of the whole that follows from those."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray

from inference.diagnostics.places import place_warnings, recorded, within_the_rim
from inference.diagnostics.residuals import OVERRUNS
from inference.diagnostics.verdict import without_contradictions
from inference.results.draws import parameter_draws
from inference.results.indications import Indication
from inference.results.posterior import Posterior
from inference.runtime.store import Found
from inference.scan_fit.large.layout import Slab

# A material that has less than this share of the volume is rare.
_RARE = 0.1
_PER_CLASS = ("class_means", "class_stds")


def tally(fit: Posterior, slab: Slab, warnings: list[str]) -> Found:
    kept, draws = slab.kept["z"], fit.groups["posterior"]
    fractions = draws["volume_fractions"].values.reshape(-1, fit.model.num_classes)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(fractions.T)))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    edges = np.count_nonzero(np.diff(fit.labels), axis=(1, 2)) + 1e-9
    offsets = fit.groups["instrument"]["offsets"].values[slab.kept["row"]] if "instrument" in fit.groups else None
    return {
        "volumes": fit.shares[kept].sum(axis=(0, 1, 2), dtype=float),
        "volume_root": root * fit.mean.size * edges[kept].sum() / edges.sum(),
        "edges": edges[kept].sum(),
        "noise_std": float(fit.noise_std),
        "converged": bool(fit.converged),
        "doubts": warnings,
        **recorded(_kept_indications(fit, slab)),
        "offsets": offsets,
        **{name: draws[name].values for name in _PER_CLASS},
    }


def _kept_indications(fit: Posterior, slab: Slab) -> list[Indication]:
    """With their slices counted in the whole volume."""
    own = (Indication(**each) for each in fit.attrs.get("indications", ()))
    found = [each._replace(centre=[each.centre[0] + slab.slices.start, *each.centre[1:]]) for each in own]
    return [each for each in found if slab.kept_slices.start <= round(each.centre[0]) < slab.kept_slices.stop]


def summed_up(
    first: Posterior, slabs: list[Slab], tallies: dict[int, Found], pilots: dict[int, np.ndarray], shared: Found
) -> Posterior:
    """`first`, the fit of the first pilot slab, with the numbers and the warnings of the whole."""
    pilot, draws = tallies[next(iter(pilots))], first.groups["posterior"]
    per_class = {name: draws[name].values.copy() for name in _PER_CLASS}
    for number, teaches in pilots.items():
        for name, values in per_class.items():
            # A pilot that an earlier release fitted has another number of draws.
            values[..., teaches] = np.resize(tallies[number][name], values.shape)[..., teaches]

    # Errors in the place of edges are alike in all slabs, so their sds add. Only a pilot's include those of the means.
    volumes, root, edges = (
        np.sum([each[name] for each in tallies.values()], axis=0) for name in ("volumes", "volume_root", "edges")
    )
    root = max(root, pilot["volume_root"] * edges / pilot["edges"], key=np.trace)
    # A rare material has few of all edges. Its volume is as uncertain, in proportion, as in the slab that taught it.
    for number, teaches in pilots.items():
        own, commonest = tallies[number], volumes.argmax()
        least = np.linalg.norm(own["volume_root"], axis=0) * volumes / np.maximum(own["volumes"], 1)
        for k in np.flatnonzero(teaches & (volumes < _RARE * volumes.sum())):
            added = root[:, k] * max(least[k] / (np.linalg.norm(root[:, k]) + 1e-30) - 1, 0)
            root = root + np.outer(added, np.eye(len(volumes))[k] - np.eye(len(volumes))[commonest])
    normal = np.random.default_rng(0).standard_normal(per_class["class_means"].shape)
    noise_std = float(np.sqrt(np.mean([each["noise_std"] ** 2 for each in tallies.values()])))
    groups = {
        "posterior": parameter_draws(
            **per_class,
            noise_std=draws["noise_std"].values * noise_std / first.noise_std,
            volume_fractions=np.clip((volumes + normal @ root) / volumes.sum(), 0, 1),
            independent=True,
        )
    }
    if pilot["offsets"] is not None:
        offsets = np.concatenate([tallies[number]["offsets"] for number in range(len(slabs))])
        groups["instrument"] = xarray.Dataset({"offsets": (first.groups["instrument"]["offsets"].dims, offsets)})
    # Slabs that an earlier release fitted have none.
    found = [Indication(**each) for own in tallies.values() for each in own.get("indications", ())]
    found.sort(key=lambda each: -each.score)
    overruns = any(OVERRUNS in own["doubts"] for own in tallies.values())
    named = within_the_rim(found, first.shape) if overruns else found
    return first.replace(
        attrs=first.attrs | recorded(found),
        class_means=shared["means"],
        class_stds=np.where(np.isnan(shared["stds"]), first.class_stds, shared["stds"]),
        noise_std=noise_std,
        groups=groups,
        converged=all(each["converged"] for each in tallies.values()),
        stop_reason=f"{len(slabs)} slabs, of which the first {first.stop_reason}",
        warnings=tuple(without_contradictions([*_warnings(slabs, tallies, volumes), *place_warnings(named)])),
    )


def _warnings(slabs: list[Slab], tallies: dict[int, Found], volumes: Any) -> Iterator[str]:
    """Each kind once, for the first slab that has it."""
    kinds: dict[str, list[tuple[Slab, str]]] = {}
    for number, found in tallies.items():
        unsettled = [] if found["converged"] else ["The fit did not converge, so try more sweeps or other --classes."]
        for sentence in [*found["doubts"], *unsettled]:
            kinds.setdefault("".join(filter(str.isalpha, sentence)), []).append((slabs[number], sentence))
    for (slab, sentence), *others in kinds.values():
        elsewhere = f" and {len(others)} more of the slabs" if others else ""
        yield f"In {slab}{elsewhere}: {sentence[0].lower()}{sentence[1:]}"
    for k in np.flatnonzero(volumes < 1):
        yield f"Class {k} is empty, so try fewer --classes."
