"""A model's settings as JSON, for result files and checkpoints."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from gmp_model.errors import InputError
from gmp_model.model import GaussMarkovPotts
from gmp_model.priors import Priors


def model_settings(model: GaussMarkovPotts) -> dict[str, Any]:
    stored_apart = ("operator", "noise_weights")
    return {
        field.name: getattr(model, field.name) for field in dataclasses.fields(model) if field.name not in stored_apart
    }


def to_json(name: str, value: Any) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return np.where(item != item, np.array(None), item).tolist()
        if isinstance(item, Priors):
            return dataclasses.asdict(item)
        if isinstance(item, Path):
            return str(item)
        raise InputError(f"Cannot store a {type(item).__name__} in the result's {name}. Use numbers, text or lists.")

    return json.dumps(value, default=plain)
