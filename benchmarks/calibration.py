"""Whether the error bars hold against the truth, over many seeds and where the model is not exactly true."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from benchmarks import helsinki, scenes
from gmp_model import GaussMarkovPotts
from gmp_model.phantoms import Phantom
from inference import VBA, Posterior, refine
from validation import cases
from validation.comparison import is_doubtful

_SEEDS = range(20)
Rows = Iterator[dict[str, Any]]


def simulated(folder: Path) -> Rows:
    for name in cases.SCANS:
        problems = (cases.ct(name, seed=seed) for seed in _SEEDS)
        yield from _rows(name, ((case.model, case.data, case.truth) for case in problems), None)
    problems = (cases.ct("B", seed=seed, oversample=3) for seed in _SEEDS)
    yield from _rows("B, finer grid", ((case.model, case.data, case.truth) for case in problems), True)
    if (folder / "ketton").exists():
        yield from _rows("rock, finer grid", _rock_scans(folder), True)


def discs(folder: Path) -> Rows:
    """Labels only, as the discs have no true attenuation: at 128 x 128, against the commonest true label."""
    for name in ("sparse", "limited"):
        pattern, views = helsinki.SETS[name]
        counts = []
        for path in sorted((folder / "htc2022").glob(pattern)):
            truth_file = path.with_name(f"{path.stem.removesuffix('_limited')}_recon_fbp_seg.mat")
            share = scipy.io.loadmat(truth_file)["reconFullFbpSeg"].reshape(128, 4, 128, 4).mean(axis=(1, 3))
            fit = helsinki.fit_disc(path, views, 128, quick=True)
            fits = fit, refine(fit, partial_volume=True, progress=False)
            counts.append([[np.sum(np.abs(each.labels - share) > 0.5), each.label_doubt.sum()] for each in fits])
        for engine, (wrong, expected) in zip(("VBA", "refined"), np.mean(counts, axis=0), strict=True):
            yield {"discs": name, "fit": engine, "wrong / expected": f"{wrong:.0f} / {expected:.0f}"}


def _rock_scans(folder: Path) -> Iterator[tuple[GaussMarkovPotts, np.ndarray, Phantom]]:
    """Blocks of 144^3, seen at 48^3 from 32 views at 35 dB. An odd factor leaves no voxel half and half."""
    labels = np.load(folder / "ketton" / "ketton.npz")["labels"]
    operator = scenes.geometry("parallel", 48, 32)
    for seed in _SEEDS:
        corner = np.random.default_rng(seed).integers(256 - 144, size=3)
        block = labels[tuple(slice(start, start + 144) for start in corner)]
        fine = Phantom(block.astype(np.float32), block)
        yield (
            GaussMarkovPotts(operator, 2),
            scenes.measure(operator, fine.volume, 35, seed),
            fine.coarsened(3),
        )


def _rows(name: str, problems: Iterable[tuple[GaussMarkovPotts, np.ndarray, Phantom]], is_cut: bool | None) -> Rows:
    tallies = []
    for model, data, truth in problems:
        fit = VBA(model).fit(data, progress=False)
        refined = refine(fit, partial_volume=is_cut, progress=False)
        tallies.append([_tally(each, truth, is_doubtful(refined)) for each in (fit, refined)])
    for engine, tally in zip(("VBA", "refined"), np.mean(tallies, axis=0), strict=True):
        covered, covered_in_doubt, in_doubt, wrong, expected, holds, error, width = tally
        yield {
            "case": name,
            "fit": engine,
            "95% cover": f"{covered:.1%}",
            "in doubt": f"{covered_in_doubt / in_doubt:.0%}",
            "wrong / expected": f"{wrong:.0f} / {expected:.0f}",
            "share of class 0: held": f"{holds:.0%}",
            "error / half-width": f"{error:+.2%} / {width / 2:.2%}",
        }


def _tally(posterior: Posterior, truth: Phantom, doubtful: np.ndarray) -> list[float]:
    lower, upper = posterior.interval(0.95)
    covered = (lower <= truth.volume) & (truth.volume <= upper)
    share = np.mean(truth.labels == 0)
    least, most = (end[0] for end in posterior.volume_fraction_interval(0.95))
    labels = np.sum(posterior.labels != truth.labels), posterior.label_doubt.sum()
    shares = least <= share <= most, posterior.volume_fractions[0] - share, most - least
    return [covered.mean(), covered[doubtful].sum(), doubtful.sum(), *labels, *shares]
