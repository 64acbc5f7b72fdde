"""What a report says first: the decision, the porosity, the largest feature and the detection limit, in words."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from gmp_model import InputError
from inference import Posterior
from inference.limits.judging import FAIL, PASS, UNDECIDED, Judgement, judge, overall
from inference.limits.reading import Limits
from inference.results.class_names import class_names
from inference.results.grid import voxel_spacing
from inference.results.measuring.detection import detection_limit
from inference.results.measuring.draws import air_of, count_draws
from inference.results.measuring.porosity import porosities
from inference.results.overview import cautions
from inference.results.rounding import significant, with_interval

# Chains that agree closely raise no warning, even where their R-hat is high.
_UNMIXED = (
    "The fit's chains agree closely but have not mixed, so its intervals may be too narrow. "
    "If a figure lies near a limit, reconstruct with more --draws."
)


class Finding(NamedTuple):
    title: str
    figure: str
    remark: str = ""


class Findings(NamedTuple):
    """Of one part. It holds none of the result's arrays, so that many can be kept."""

    name: str
    scan: str | None
    warnings: list[str]
    caveat: str | None
    num_draws: int
    figures: list[Finding]
    limits: Limits | None
    judgements: list[Judgement]

    @property
    def decision(self) -> str | None:
        return overall(each.decision for each in self.judgements) if self.judgements else None

    @property
    def verdict(self) -> tuple[str, str]:
        """A word or two, and a sentence."""
        if self.decision is None:
            return self._trust
        named = ", ".join(each.name for each in self.judgements if each.decision == self.decision)
        return {
            PASS: ("Pass", "The part meets every limit."),
            FAIL: ("Fail", f"The part does not meet these limits: {named}."),
            UNDECIDED: ("Undecided", f"This result cannot tell whether the part meets these limits: {named}."),
        }[self.decision]

    @property
    def _trust(self) -> tuple[str, str]:
        if self.warnings:
            return "Doubtful", "Do not rely on the figures below until you have dealt with each warning."
        if not self.num_draws:
            return (
                "No intervals",
                "The fit raised no warning, but it keeps no draws, so its measurements are bare values.",
            )
        return "No warnings", "The fit raised no warning. No limits were given, so there is no pass or fail."


def findings_of(posterior: Posterior, name: str, features: pd.DataFrame, limits: Limits | None = None) -> Findings:
    parts: dict[str, Callable[[], tuple[str, str]]] = {
        "Porosity": lambda: _porosity(posterior),
        "Largest feature": lambda: _largest(posterior, features),
        "Detection limit": lambda: _detection(posterior),
    }
    figures = []
    for title, describe in parts.items():
        try:
            figures.append(Finding(title, *describe()))
        except InputError as error:
            figures.append(Finding(title, "Not measured", str(error)))
    return Findings(
        name=name,
        scan=posterior.attrs.get("scan"),
        warnings=cautions(posterior),
        caveat=_UNMIXED if posterior.converged and "have not mixed" in posterior.stop_reason else None,
        num_draws=count_draws(posterior),
        figures=figures,
        limits=limits,
        judgements=judge(posterior, limits) if limits else [],
    )


def measured_text(value: Any, lower: Any, upper: Any, unit: str = "") -> tuple[str, str]:
    """The value with its `unit`, and its interval if it has one. The unit "%" takes fractions."""
    if pd.isna(value):
        return "not measured", ""
    scale, suffix = (100, unit) if unit == "%" else (1, f" {unit}".rstrip())
    if pd.isna(lower) or not lower < upper:
        return significant(scale * value) + suffix, ""
    middle, low, high = with_interval(scale * value, scale * lower, scale * upper)
    return middle + suffix, f"{low} to {high}"


def probability_text(probability: float) -> str:
    """Draws cannot show that anything is certain."""
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def judgement_texts(judgement: Judgement) -> dict[str, str]:
    unit = judgement.unit or "%"
    scale, suffix = (1, f" {unit}") if judgement.unit else (100, unit)
    least, most = (None if end is None else significant(scale * end, 8) for end in (judgement.min, judgement.max))
    allowed = f"at most {most}" if least is None else f"at least {least}" if most is None else f"{least} to {most}"
    value, interval = measured_text(judgement.value, judgement.lower, judgement.upper, unit)
    probability = "not known"
    if judgement.probability is not None:
        within = round(judgement.probability * judgement.draws)
        probability = f"{judgement.probability:.0%} ({within} of {judgement.draws} draws)"
    return {"allowed": allowed + suffix, "value": value, "interval": interval, "probability": probability}


def _with_interval(value: float, lower: float, upper: float, unit: str) -> tuple[str, str]:
    figure, interval = measured_text(value, lower, upper, unit)
    return figure, interval and f"The 95% interval is {interval}{'' if unit == '%' else ' '}{unit}. "


def _porosity(posterior: Posterior) -> tuple[str, str]:
    found = porosities(posterior)
    texts = {kind: _with_interval(each.value, *each.interval(), "%") for kind, each in found.items()}
    if not found["total"].value:
        return "None found", "Pores below the detection limit may still be there."
    figure, interval = texts["total"]
    return figure, f"{interval}Closed pores make {texts['closed'][0]} of the part, and open ones {texts['open'][0]}."


def _largest(posterior: Posterior, features: pd.DataFrame) -> tuple[str, str]:
    likely, unit, air = features[features["probability"] >= 0.5], voxel_spacing(posterior)[1], air_of(posterior)
    if likely.empty:
        doubtful = " The table lists some that are more likely noise than real." * (not features.empty)
        return "None found", f"Pores below the detection limit may still be there.{doubtful}"
    row, pores = likely.iloc[0], likely[likely["material"] == air]
    figure, interval = _with_interval(row["diameter"], row["diameter_lower"], row["diameter_upper"], unit)
    if row["material"] == air:
        return f"{figure} across", f"{interval}It is feature {row.name}, a pore."
    pore = "No pore was found above the detection limit."
    if not pores.empty:
        pore = f"The largest pore is {significant(pores['diameter'].iloc[0])} {unit} across."
    material = class_names(posterior)[int(row["material"])]
    return f"{figure} across", f"{interval}It is feature {row.name}, an inclusion of {material}. {pore}"


def _detection(posterior: Posterior) -> tuple[str, str]:
    if math.isinf(diameter := detection_limit(posterior)):
        return "Not reached", "This scan is not sure to find a pore of any size."
    remark = "This scan would find a pore of this diameter nine times in ten. It may have missed smaller ones."
    return f"{significant(diameter, 2)} {voxel_spacing(posterior)[1]}", remark
