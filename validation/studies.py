"""Named studies: some approximations of one simulated problem, each measured against Gibbs."""

import difflib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model import GaussMarkovPotts, InputError, ResultWarning, checks
from gmp_model.files import check_writable
from inference import JMAP, VBA, Gibbs, Posterior, refine
from validation import cases
from validation.cases import Case
from validation.outcome import Outcome, file_names
from validation.ranks import Fit
from validation.uncoupled import fit_uncoupled


def _vba(model: GaussMarkovPotts, data: np.ndarray, *, schedule: Any = "monotone", start: Any = None) -> Posterior:
    return VBA(model, schedule=schedule).fit(data, start=start, progress=False)


def _from_the_data(fit: Callable[..., Posterior], **options: Any) -> Fit:
    return lambda model, data: fit(model, data, start=data, **options)


def _refined(model: GaussMarkovPotts, data: np.ndarray) -> Posterior:
    return refine(_vba(model, data), progress=False)


def _jmap(model: GaussMarkovPotts, data: np.ndarray) -> Posterior:
    return JMAP(model).fit(data, progress=False)


def _paper(*ours: str, start: str = "paper") -> Fit:
    """The paper's choices for a scan at 30 dB, but for these settings, which are ours."""

    def fit(model: GaussMarkovPotts, data: np.ndarray) -> Posterior:
        paper = GaussMarkovPotts.paper(model.operator, model.num_classes, 30)
        return _vba(paper.replace(**{name: getattr(model, name) for name in ours}), data, start=start)

    return fit


DEFAULT: dict[str, Fit] = {"VBA": _vba, "refined": _refined}


@dataclass(frozen=True)
class Study:
    """A problem, the approximations to try on it, and the length of the chains to measure them against.

    Attributes:
        question: what the study is for; it heads the report.
        case: takes `seed=` and returns a `validation.cases.Case`.
        approximations: by name, functions of the model and the data that return a Posterior.
        num_draws: the sweeps of each of four chains.
        num_warmup: their warm-up, as for `Gibbs.fit`.
    """

    question: str
    case: Callable[..., Case]
    approximations: Mapping[str, Fit] = field(default_factory=lambda: DEFAULT)
    num_draws: int = 2000
    num_warmup: int | None = None


# Studies of one case share its reference.
_DENOISING, _SPARSE = partial(cases.denoising, 64), partial(cases.ct, "B", 64)

STUDIES = {
    "denoising": Study("A 64 x 64 image at 10 dB, with the noise sd known.", _DENOISING),
    "deconvolution": Study("A 64 x 64 image, blurred by 1.5 voxels, at 20 dB.", partial(cases.deconvolution, 64)),
    "full-view": Study("CT of 128 x 128 from 90 views at 30 dB.", partial(cases.ct, "A", 128), num_draws=1200),
    "sparse-view": Study("CT of 64 x 64 from 24 views at 30 dB.", _SPARSE),
    "few-view": Study("CT of 128 x 128 from 12 views at 35 dB.", partial(cases.ct, "C", 128), num_draws=1200),
    "limited-angle": Study(
        "CT of 128 x 128 from 45 views over 90 degrees at 35 dB.",
        partial(cases.ct, "D", 128),
        num_draws=1200,
        num_warmup=800,
    ),
    "3d": Study("CT of 24 x 24 x 24 from 12 views at 22 dB.", partial(cases.ct, "C", 24, ndim=3, snr_db=22)),
    "ablation": Study(
        "Is VBA unstable without the coupling of each value to its label? Denoising, from two starts.",
        _DENOISING,
        {
            "VBA": _vba,
            "uncoupled": fit_uncoupled,
            "VBA, noisy start": _from_the_data(_vba),
            "uncoupled, noisy start": _from_the_data(fit_uncoupled),
            "printed, noisy start": _from_the_data(_vba, schedule="paper"),
            "uncoupled printed, noisy start": _from_the_data(fit_uncoupled, schedule="paper"),
        },
    ),
    "ablation-ct": Study(
        "Is VBA unstable without the coupling of each value to its label? Sparse-view CT.",
        _SPARSE,
        {"VBA": _vba, "uncoupled": fit_uncoupled},
    ),
    "jmap": Study(
        "The joint maximum a posteriori, which the paper argues against, on sparse-view CT.",
        _SPARSE,
        {"VBA": _vba, "JMAP": _jmap},
    ),
    "paper": Study(
        "The paper's own choices on sparse-view CT, and then ours in their place, one after another. "
        "The reference is of our model.",
        _SPARSE,
        {
            "paper": _paper(),
            "with our start": _paper(start="annealed"),
            "and our priors": _paper("priors", start="annealed"),
            "and our neighbours": _paper("priors", "neighbourhood", start="annealed"),
            "and equal weights: VBA": _vba,
        },
    ),
    "schedules": Study(
        "The schedule as the paper prints it, beside the default, on sparse-view CT.",
        _SPARSE,
        {"VBA": _vba, "printed": partial(_vba, schedule="paper")},
    ),
}
SETS = {
    "quick": ("denoising", "deconvolution", "sparse-view", "ablation", "schedules"),
    "all": tuple(STUDIES),
}


def run_study(
    study: str | Study, folder: str | Path | None = None, *, seed: int = 0, num_draws: int | None = None
) -> Outcome:
    """Fit a simulated problem in several ways, and measure each against Gibbs.

    Args:
        study: a `Study`, or the name of one of `gmp validate`.
        folder: gets the posteriors, the figures and the report.
        seed: picks the phantom, the noise and the chains.
        num_draws: the sweeps of each chain. None is the study's own number.
    """
    name, study = ("study", study) if isinstance(study, Study) else (study, STUDIES[_known(study, STUDIES)])
    if folder is not None:
        check_writable(Path(folder) / "report.html")
    outcome = _run(name, study, seed, num_draws, {})
    if folder is not None:
        outcome.save(folder)
    return outcome


def run_set(name: str, folder: Path, *, seed: int = 0, num_draws: int | None = None) -> Iterator[Outcome]:
    """Run one of `STUDIES` or of `SETS`, saving each study in a folder of its name."""
    names = _studies_in(name)
    for each in names:
        check_writable(folder / each / "report.html")
    done: dict[Any, Posterior] = {}
    for each in names:
        outcome = _run(each, STUDIES[each], seed, num_draws, done)
        outcome.save(folder / each)
        yield outcome


def files_of_set(name: str) -> list[str]:
    """What `run_set` writes in its folder."""
    return [
        f"{each}/{file}"
        for each in _studies_in(name)
        for file in file_names([*STUDIES[each].approximations, "Gibbs reference"])
    ]


def _studies_in(name: str) -> Sequence[str]:
    return SETS.get(_known(name, [*STUDIES, *SETS]), (name,))


def _run(name: str, study: Study, seed: int, num_draws: int | None, done: dict[Any, Posterior]) -> Outcome:
    case = study.case(seed=checks.whole_number("seed", seed, 0))
    lengths = study.num_draws if num_draws is None else num_draws, study.num_warmup
    with warnings.catch_warnings():
        # The figures and the report say how each fit ended.
        warnings.simplefilter("ignore", ResultWarning)
        if (study.case, lengths) not in done:
            done[study.case, lengths] = Gibbs(case.model).fit(
                case.data, seed=seed, num_draws=lengths[0], num_warmup=lengths[1], num_voxel_draws=100
            )
        for fit in study.approximations.values():
            if (study.case, fit) not in done:
                done[study.case, fit] = fit(case.model, case.data)
    fits = {label: done[study.case, fit] for label, fit in study.approximations.items()}
    return Outcome(name, study.question, case.truth, fits, done[study.case, lengths])


def _known(name: str, choices: Sequence[str] | Mapping[str, Any]) -> str:
    if name not in choices:
        hint = "".join(f" Did you mean {close}?" for close in difflib.get_close_matches(str(name), choices, 1))
        raise InputError(f"There is no study {name!r}.{hint} Choose from {', '.join(choices)}.")
    return name
