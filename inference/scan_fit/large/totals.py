"""What is kept of each slab's fit beside its arrays, and the account of the whole that follows from those."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray

from inference.diagnostics.places import place_warnings, recorded, within_the_rim
from inference.diagnostics.residuals import OVERRUNS
from inference.diagnostics.verdict import without_contradictions
from inference.results.draws import parameter_draws
from inference.results.indications import Indication
from inference.results.posterior import Posterior
from inference.results.region import indications_within
from inference.runtime.store import Found
from inference.scan_fit.large import joined_draws
from inference.scan_fit.large.layout import Slab

# A material that has less than this share of the volume is rare.
_RARE = 0.1
_PER_CLASS = ("class_means", "class_stds")
_UNSETTLED = "The fit did not converge, so try more sweeps or other --classes."
_UNMIXED = "The chains disagree about the answer, so the intervals are too narrow: raise --draws."


class Pilot(NamedTuple):
    slab: Slab
    teaches: np.ndarray
    tally: Found


def tally(fit: Posterior, slab: Slab, warnings: list[str], with_draws: bool) -> Found:
    kept, draws = slab.kept["z"], fit.groups["posterior"]
    root = _root_of(_covariance(draws["volume_fractions"].values))
    edges = np.count_nonzero(np.diff(fit.labels), axis=(1, 2)) + 1e-9
    offsets = fit.groups["instrument"]["offsets"].values[slab.kept["row"]] if "instrument" in fit.groups else None
    return {
        "volumes": fit.shares[kept].sum(axis=(0, 1, 2), dtype=float),
        "volume_root": root * fit.mean.size * edges[kept].sum() / edges.sum(),
        "drawn_volumes": joined_draws.volumes(fit, kept) if with_draws else None,
        "edges": edges[kept].sum(),
        "unsettled": _UNMIXED if draws.attrs.get("sampling") == "mcmc" else _UNSETTLED,
        "noise_std": float(fit.noise_std),
        "converged": bool(fit.converged),
        "doubts": warnings,
        **recorded(_kept_indications(fit, slab)),
        "offsets": offsets,
        **{name: draws[name].values for name in _PER_CLASS},
    }


def _covariance(draws: np.ndarray) -> np.ndarray:
    """Of the classes, which are the last axis."""
    return np.atleast_2d(np.cov(draws.reshape(-1, draws.shape[-1]).T))


def _root_of(covariance: np.ndarray) -> np.ndarray:
    """Of its positive part."""
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def _kept_indications(fit: Posterior, slab: Slab) -> list[Indication]:
    """With their slices counted in the whole volume."""
    own = (Indication(**each) for each in fit.attrs.get("indications", ()))
    found = [each._replace(centre=[each.centre[0] + slab.slices.start, *each.centre[1:]]) for each in own]
    return [each for each in found if slab.kept_slices.start <= round(each.centre[0]) < slab.kept_slices.stop]


def summed_up(
    first: Posterior, slabs: list[Slab], tallies: list[Found], pilots: list[Pilot], shared: Found, is_region: bool
) -> Posterior:
    """`first`, the fit of the first pilot slab, with the numbers and the warnings of the whole."""
    draws = first.groups["posterior"]
    per_class = {name: draws[name].values.copy() for name in _PER_CLASS}
    for _, teaches, own in pilots:
        for name, values in per_class.items():
            # A pilot that an earlier release fitted has another number of draws.
            values[..., teaches] = np.resize(own[name], values.shape)[..., teaches]
    volumes = np.sum([each["volumes"] for each in tallies], axis=0)
    drawn = np.broadcast_to(volumes, per_class["class_means"].shape)
    if "scores" in shared:
        drawn = np.sum([each["drawn_volumes"] for each in tallies], axis=0)
    # The slabs hold the class means fixed. So their draws lack a part of the spread, which the pilot's show.
    root = _volume_root(volumes, tallies, pilots)
    lacking = _root_of(root.T @ root - _covariance(drawn))
    normal = np.random.default_rng(0).standard_normal(drawn.shape)
    drawn = drawn + (normal - normal.mean(axis=(0, 1))) @ lacking
    noise_std = float(np.sqrt(np.mean([each["noise_std"] ** 2 for each in tallies])))
    posterior = parameter_draws(
        **per_class,
        noise_std=draws["noise_std"].values * noise_std / first.noise_std,
        volume_fractions=np.clip(drawn / volumes.sum(), 0, 1),
        independent=True,
    )
    # The pilot's draws of the instrument and of the granularity stand for all.
    groups = {"posterior": posterior.assign(draws.drop_vars(posterior.data_vars))}
    if tallies[0]["offsets"] is not None:
        offsets = np.concatenate([each["offsets"] for each in tallies])
        groups["instrument"] = xarray.Dataset({"offsets": (first.groups["instrument"]["offsets"].dims, offsets)})

    # Slabs that an earlier release fitted have none.
    recorded_in_all = [each for own in tallies for each in own.get("indications", ())]
    kept = slice(slabs[0].kept_slices.start, slabs[-1].kept_slices.stop), *(slice(0, size) for size in first.shape[1:])
    found = sorted(indications_within(recorded_in_all, kept), key=lambda each: -each.score)
    overruns = not is_region and any(OVERRUNS in own["doubts"] for own in tallies)
    named = within_the_rim(found, first.shape) if overruns else found
    sentences = _warnings([*((slab, own) for slab, _, own in pilots), *zip(slabs, tallies, strict=True)], is_region)
    # A region need not have every material.
    empty = [f"Class {k} is empty, so try fewer --classes." for k in np.flatnonzero(volumes < 1) if not is_region]
    return first.replace(
        attrs=first.attrs | recorded(found),
        class_means=shared["means"],
        class_stds=np.where(np.isnan(shared["stds"]), first.class_stds, shared["stds"]),
        noise_std=noise_std,
        groups=groups,
        converged=all(each["converged"] for each in tallies),
        stop_reason=f"{len(slabs)} slab{'s' * (len(slabs) > 1)}; where the materials were learned, {first.stop_reason}",
        warnings=tuple(without_contradictions([*sentences, *empty, *place_warnings(named)])),
    )


def _volume_root(volumes: np.ndarray, tallies: list[Found], pilots: list[Pilot]) -> np.ndarray:
    """Of the covariance of the classes' `volumes`."""
    # Errors in the place of edges are alike in all slabs, so their sds add. Only a pilot's include those of the means.
    root, edges = (np.sum([each[name] for each in tallies], axis=0) for name in ("volume_root", "edges"))
    root = max(root, pilots[0].tally["volume_root"] * edges / pilots[0].tally["edges"], key=np.trace)
    # A rare material has few of all edges. Its volume is as uncertain, in proportion, as in the slab that taught it.
    for _, teaches, own in pilots:
        least = np.linalg.norm(own["volume_root"], axis=0) * volumes / np.maximum(own["volumes"], 1)
        for k in np.flatnonzero(teaches & (volumes < _RARE * volumes.sum())):
            added = root[:, k] * max(least[k] / (np.linalg.norm(root[:, k]) + 1e-30) - 1, 0)
            root = root + np.outer(added, np.eye(len(volumes))[k] - np.eye(len(volumes))[volumes.argmax()])
    return root


def _warnings(tallies: list[tuple[Slab, Found]], is_region: bool) -> Iterator[str]:
    """Each kind once, for the first slab that has it."""
    kinds: dict[str, dict[str, str]] = {}
    for slab, found in tallies:
        for sentence in [*found["doubts"], *[found.get("unsettled", _UNSETTLED)] * (not found["converged"])]:
            kinds.setdefault("".join(filter(str.isalpha, sentence)), {}).setdefault(str(slab), sentence)
    for (place, sentence), *others in (each.items() for each in kinds.values()):
        elsewhere = f" and {len(others)} more of the slabs" if others else ""
        yield f"In {place}{' of the scan' * is_region}{elsewhere}: {sentence[0].lower()}{sentence[1:]}"
