"""A model as JSON and arrays, for result files and checkpoints."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.model import ARRAY_FIELDS, GaussMarkovPotts
from gmp_model.operators import LinearOperator
from gmp_model.physics import FURTHER_PARTS, Physics
from gmp_model.priors import Priors
from gmp_model.terms import Potentials, StoredTerm, checked_potentials

# Settings that earlier releases lack are not written at their defaults, so that their checkpoints still match.
_LEFT_OUT = (
    ("transmission", True),
    *((name, None) for name in ("cells", "reading_scale", "widest_std", "light_floor", *FURTHER_PARTS)),
)


def describe_model(model: GaussMarkovPotts) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """All but the operator and the noise weights, as settings that JSON can hold and as arrays.

    A variant that is not in use is left out, so that a plain model is described as it always was.
    """
    settings = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    del settings["operator"], settings["noise_weights"]
    large = {name: settings.pop(name) for name in ("known_labels", "photons", "background")}
    arrays = {name: np.asarray(value) for name, value in large.items() if value is not None}
    if not model.has_texture:
        del settings["correlation"]
    settings["terms"] = [term.name for term in model.terms]
    for number, term in enumerate(model.terms):
        parts = checked_potentials(term, model)._asdict()
        arrays |= {f"term_{number}_{name}": part for name, part in parts.items() if part is not None}
    return {
        name: value for name, value in settings.items() if name not in ("axis_weights", "terms", "physics") or value
    }, arrays


def rebuild_model(
    operator: LinearOperator, settings: dict[str, Any], arrays: dict[str, np.ndarray]
) -> GaussMarkovPotts:
    terms = [
        StoredTerm(site, Potentials(*(arrays.get(f"term_{number}_{name}") for name in Potentials._fields)))
        for number, site in enumerate(settings.get("terms", []))
    ]
    given: dict[str, Any] = settings | {name: arrays[name] for name in ARRAY_FIELDS if name in arrays}
    stored = settings["priors"]
    priors = [Priors(**each) for each in stored] if isinstance(stored, list) else Priors(**stored)
    given |= {"priors": priors, "terms": terms}
    if "physics" in settings:
        given["physics"] = Physics(**settings["physics"])
    return GaussMarkovPotts(operator, **given)


def to_json(name: str, value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return np.where(item != item, np.array(None), item).tolist()
        if isinstance(item, Priors | Physics):
            given = dataclasses.asdict(item).items()
            return {name: value for name, value in given if (name, value) not in _LEFT_OUT}
        if isinstance(item, Path):
            return str(item)
        raise InputError(f"Cannot store a {type(item).__name__} in the result's {name}. Use numbers, text or lists.")

    return json.dumps(value, default=plain)
