"""What a study found."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gmp_model import ResultWarning
from gmp_model.phantoms import Phantom
from inference import Posterior
from validation.calibration import against_truth
from validation.comparison import Comparison, compare, is_doubtful


@dataclass(frozen=True, eq=False)
class Findings:
    name: str
    question: str
    truth: Phantom
    approximations: dict[str, Posterior]
    reference: Posterior

    @cached_property
    def comparisons(self) -> dict[str, Comparison]:
        with warnings.catch_warnings():
            # A study may fit other models on purpose, and each comparison says so itself.
            warnings.simplefilter("ignore", ResultWarning)
            return {name: compare(fit, self.reference) for name, fit in self.approximations.items()}

    @property
    def posteriors(self) -> dict[str, Posterior]:
        """The approximations, then the reference."""
        return self.approximations | {f"{self.reference.engine} reference": self.reference}

    @cached_property
    def figures(self) -> dict[str, Any]:
        """Everything measured, as plain values."""
        doubtful = is_doubtful(self.reference)
        fits = {
            name: {
                "converged": bool(fit.converged),
                "stop_reason": fit.stop_reason,
                "settings": fit.settings,
                "free_energy": fit.free_energy.tolist(),
                "against_truth": against_truth(fit, self.truth, doubtful),
                "against_reference": self.comparisons[name].to_dict() if name in self.comparisons else None,
            }
            for name, fit in self.posteriors.items()
        }
        return {"study": self.name, "question": self.question, "fits": fits}

    def rows(self) -> list[dict[str, Any]]:
        """One line of headline figures for each fit."""
        return [
            {"study": self.name, "fit": name, **_headlines(fit, self.comparisons.get(name))}
            for name, fit in self.figures["fits"].items()
        ]


def _headlines(fit: dict[str, Any], comparison: Comparison | None) -> dict[str, Any]:
    def pair(first: float | None, second: float | None, style: str) -> str:
        return " / ".join("-" if value is None else format(value, style) for value in (first, second))

    truth, energies = fit["against_truth"], fit["free_energy"]
    covered = [
        curve and np.interp(0.95, curve["stated"], curve["observed"])
        for curve in (truth["coverage"], truth["coverage_doubtful"])
    ]
    failure = "diverged" if "diverged" in fit["stop_reason"] else "not converged"
    ending = "converged" if fit["converged"] else failure
    judged = comparison if comparison and comparison.verdict else None
    return {
        "ended": ending + f" ({len(energies)})" * bool(energies),
        "RMSE": f"{truth['rmse']:.3f}",
        "wrong / expected": pair(truth["labels_wrong"], truth["labels_expected_wrong"], ".0f"),
        "95% cover": pair(covered[0], covered[1], ".0%"),
        "mean error": judged and f"{judged.overall.mean_error:.2f}",
        "sd ratio": judged and pair(judged.rest.sd_ratio, judged.doubtful.sd_ratio, ".2f"),
    }
