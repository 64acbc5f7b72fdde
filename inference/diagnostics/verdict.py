"""Every check, and how a user hears of what they find."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gmp_model import ResultWarning
from inference.diagnostics.channels import channel_warnings
from inference.diagnostics.classes import PLATEAU, class_warnings
from inference.diagnostics.emission import emission_warnings
from inference.diagnostics.fourier import level_warnings
from inference.diagnostics.places import PLACE, place_warnings, recorded, within_the_rim
from inference.diagnostics.residuals import EMPTY, OVERRUNS, residual_warnings
from inference.results.indications import find_indications
from inference.results.posterior import Posterior

GRADIENT = (
    "Beam hardening and a density that falls towards the middle explain this scan about equally, and give other class "
    "means: if the beam has one energy, give --monochromatic; if the material is even, give --beam-hardening auto."
)
_is_put_off = ContextVar("is_put_off", default=False)


def diagnosed(posterior: Posterior, places: bool = False) -> Posterior:
    """With its `warnings`, each of which is also issued. Those that it has already are kept.

    With `places`, its indications are found and recorded too.
    """
    if _is_put_off.get():
        return posterior
    if posterior.model.has_channels:
        return _issued(posterior, [*posterior.warnings, *channel_warnings(posterior)])
    indications = find_indications(posterior) if places else []
    of_classes = list(class_warnings(posterior))
    of_residuals = residual_warnings(posterior, bool(of_classes or indications))
    found = [*of_residuals.sentences, *level_warnings(posterior), *emission_warnings(posterior)]
    if not of_residuals.is_the_cause:
        found += [*of_classes, *[GRADIENT] * posterior.attrs.get("physics", {}).get("could_be_a_gradient", False)]
    if not (posterior.converged or posterior.warnings or EMPTY in found):
        if posterior.groups["posterior"].attrs.get("sampling") != "mcmc":
            found.append(
                f"{posterior.engine} did not converge ({posterior.stop_reason}), so try more sweeps or other --classes."
            )
        elif not found:
            # Any other fault would be the likelier cause, and more draws no remedy for it.
            found.append(f"The chains disagree about the answer: {posterior.stop_reason}.")
    if not of_residuals.is_the_cause:
        found += place_warnings(within_the_rim(indications, posterior.shape) if OVERRUNS in found else indications)
    if places:
        posterior = posterior.replace(attrs=posterior.attrs | recorded(indications))
    return _issued(posterior, [*posterior.warnings, *found])


def _issued(posterior: Posterior, sentences: list[str]) -> Posterior:
    found = without_contradictions(sentences)
    for sentence in found:
        warnings.warn(sentence, ResultWarning, stacklevel=4)
    return posterior.replace(warnings=tuple(found))


def without_contradictions(sentences: list[str]) -> list[str]:
    """Each once. A spare class spoils what lies around it, so the advice of fewer classes overrules that of more.

    Of two warnings of a missing material, the one that says where is kept.
    """
    has_spare = any("fewer --classes" in each for each in sentences)
    has_place = any(each.startswith(PLACE) for each in sentences)
    return [
        each
        for each in dict.fromkeys(sentences)
        if not (has_spare and "more --classes" in each) and not (has_place and each.startswith(PLATEAU))
    ]


@contextmanager
def without_diagnostics() -> Iterator[None]:
    """For fits that are only a step on the way."""
    token = _is_put_off.set(True)
    try:
        yield
    finally:
        _is_put_off.reset(token)
