"""Simulation-based calibration (Talts et al. 2018): where the truth ranks among a fit's draws.

Truths are drawn from the model's own priors, so the ranks are uniform if the fit is right. They pile up at both
ends if its error bars are too small, and at one if it is biased.
"""

import json
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special, stats

from gmp_model import GaussMarkovPotts, InputError, ParallelBeam, Priors, ResultWarning, checks
from gmp_model.files import SOFTWARE, atomic_write
from gmp_model.prior_draws import Simulation
from inference import VBA, Gibbs, Posterior, refine
from inference.runtime.progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fit = Callable[[GaussMarkovPotts, np.ndarray], Posterior]
# With the default 200 simulations, each bin expects 20: enough for the chi-square test.
_BINS = 10


@dataclass(frozen=True, eq=False)
class Ranks:
    """`values` holds, by fit and by quantity, the share of the posterior that lies below each truth."""

    values: dict[str, dict[str, np.ndarray]]

    def rows(self) -> list[dict[str, Any]]:
        """How often the central 90% interval holds the truth, and the chi-square p-value of uniform ranks."""
        return [
            {
                "fit": fit,
                "quantity": quantity,
                "90% cover": float(np.mean(np.abs(ranks - 0.5) < 0.45)),
                "p of uniform ranks": float(stats.chisquare(np.histogram(ranks, _BINS, (0, 1))[0]).pvalue),
            }
            for fit, quantities in self.values.items()
            for quantity, ranks in quantities.items()
        ]

    def plot(self) -> "Figure":
        """A histogram of each, over the band that holds 99% of a uniform one's bars."""
        from matplotlib.figure import Figure

        shape = len(self.values), len(next(iter(self.values.values())))
        figure = Figure((2 * shape[1] + 0.5, 1.9 * shape[0] + 0.5), layout="constrained", dpi=110)
        rows = figure.subplots(*shape, squeeze=False, sharex=True, sharey="row")
        for row, (fit, quantities) in zip(rows, self.values.items(), strict=True):
            for axis, (quantity, ranks) in zip(row, quantities.items(), strict=True):
                axis.axhspan(*stats.binom.interval(0.99, ranks.size, 1 / _BINS), color="0.85")
                axis.hist(ranks, _BINS, range=(0, 1), histtype="step", linewidth=2)
                axis.set_title(quantity if fit == next(iter(self.values)) else "", fontsize="medium")
            row[0].set_ylabel(fit)
        figure.supxlabel("share of the posterior below the truth", fontsize="medium")
        return figure

    def save(self, folder: str | Path) -> None:
        """Write ranks.json and ranks.png in `folder`."""
        with atomic_write(Path(folder) / "ranks.json") as scratch:
            scratch.write_text(json.dumps({"figures": self.rows(), "ranks": self.values}, default=list, indent=1))
        with atomic_write(Path(folder) / "ranks.png") as scratch:
            self.plot().savefig(scratch, metadata={"Software": SOFTWARE})


def rank_study(
    model: GaussMarkovPotts | None = None,
    fits: Mapping[str, Fit] | None = None,
    *,
    num_simulations: int = 200,
    seed: int = 0,
    num_draws: int = 1000,
) -> Ranks:
    """Simulate from `model`, fit, and rank each inferred parameter, a volume fraction and the middle voxel.

    Args:
        model: its priors must say which class is which. None is a 16 x 16 scan of two materials from 12 views.
        fits: by name, functions of the model and the data. None is Gibbs, VBA and the refined fit.
        num_simulations, seed: how many truths to draw, and which.
        num_draws: the sweeps of the default Gibbs chain.
    """
    model = (_small_scan() if model is None else model).with_defaults()
    if np.isnan(model.known_means).sum() > 1 and not model.names_its_classes:
        raise InputError("The classes of this model are alike, so have no ranks. Give each a prior mean of its own.")
    fits = fits or {
        "Gibbs": lambda model, data: Gibbs(model).fit(data, num_chains=1, num_draws=num_draws, progress=False),
        "VBA": lambda model, data: VBA(model).fit(data, progress=False),
        "refined": lambda model, data: refine(
            VBA(model).fit(data, progress=False), partial_volume=False, progress=False
        ),
    }
    rng, found = np.random.default_rng(checks.whole_number("seed", seed, 0)), []
    with progress_bar(None) as report, warnings.catch_warnings():
        # One chain cannot show that it has converged. The ranks do.
        warnings.simplefilter("ignore", ResultWarning)
        for number in range(checks.whole_number("num_simulations", num_simulations, _BINS)):
            report("simulating and fitting", number / num_simulations)
            truth = model.simulate(int(rng.integers(2**31)))
            found.append({name: _ranks(fit(model, truth.data), truth, rng) for name, fit in fits.items()})
    return Ranks(
        {name: {key: np.array([each[name][key] for each in found]) for key in found[0][name]} for name in fits}
    )


def _small_scan() -> GaussMarkovPotts:
    """Below the critical granularity, so that both materials always occur."""
    operator = ParallelBeam((16, 16), angles_deg=np.arange(12) * 15, num_columns=24)
    classes: dict[str, Any] = {"mean_loc": (0, 1), "mean_std": 0.1, "class_shape": 4, "class_rate": 4 * 0.05**2}
    priors = Priors(**classes, noise_shape=4, noise_rate=4 * 0.3**2)
    return GaussMarkovPotts(operator, 2, granularity=0.8, neighbourhood="faces", noise="shared", priors=priors)


def _ranks(posterior: Posterior, truth: Simulation, rng: np.random.Generator) -> dict[str, float]:
    model, draws = posterior.model, posterior.groups["posterior"]
    pairs = {
        f"{name}[{k}]": (draws[name].values[..., k], getattr(truth, name)[k])
        for name, known in (("class_means", model.known_means), ("class_stds", model.known_stds))
        for k in np.flatnonzero(np.isnan(known))
    }
    if not model.has_known_noise:
        pairs["noise_std"] = draws["noise_std"].values, truth.noise_std
    # A count of voxels is whole, so ties are common. They are broken at random.
    counts = np.round(draws["volume_fractions"].values[..., 0] * truth.labels.size)
    pairs["volume_fractions[0]"] = counts, np.sum(truth.labels == 0)
    ranks = {
        name: np.mean(values < true) + rng.random() * np.mean(values == true) for name, (values, true) in pairs.items()
    }

    middle = tuple(size // 2 for size in truth.volume.shape)
    scores = (truth.volume[middle] - posterior.conditional_means[middle]) / posterior.conditional_stds[middle]
    return ranks | {"one voxel": float(np.clip(posterior.label_probabilities[middle] @ special.ndtr(scores), 0, 1))}
