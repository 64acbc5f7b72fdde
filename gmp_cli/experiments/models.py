"""The [model] and [priors] sections."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gmp_model import ClassMap, ContactCosts, InputError, Physics, Priors, Term
from gmp_model.model import PAPER_SETTINGS
from gmp_model.priors import CLASS_FIELDS
from gmp_model.scans.formats import read_array


def model_options(model: dict[str, Any], priors: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The number of classes, and the other arguments of `GaussMarkovPotts`."""
    options, terms = dict(model), list[Term]()
    num_classes = options.pop("classes")
    if "paper_snr_db" in options:
        priors, options = {"paper_snr_db": options.pop("paper_snr_db")} | priors, PAPER_SETTINGS | options
    if "class_map" in options and "support" in options:
        raise InputError("class_map and support both say where the classes lie. Put the support into the map.")
    if "class_map" in options:
        terms.append(ClassMap(read_array(options.pop("class_map"))))
    if "support" in options:
        terms.append(ClassMap.from_support(read_array(options.pop("support")), num_classes))
    if "contact_costs" in options:
        terms.append(ContactCosts(options.pop("contact_costs")))
    if (parts := options.pop("physics", "none")) != "none":
        options["physics"] = Physics() if parts == "all" else Physics.only(*parts)
    if "known_labels" in options:
        options["known_labels"] = read_array(options["known_labels"])
    if isinstance(options.get("background"), Path):
        options["background"] = read_array(options["background"])
    if "correlations" in options:
        if "correlation" in options:
            raise InputError("correlation and correlations in [model] set the same thing. Give one of them.")
        options["correlation"] = options.pop("correlations")
    return num_classes, options | {"priors": _priors(dict(priors)), "terms": terms}


def _priors(table: dict[str, Any]) -> Priors:
    base = Priors.paper(table.pop("paper_snr_db")) if "paper_snr_db" in table else Priors()
    for name in CLASS_FIELDS:
        if f"{name}s" in table:
            if name in table:
                raise InputError(f"{name} and {name}s in [priors] set the same prior. Give one of them.")
            table[name] = table.pop(f"{name}s")
    return replace(base, **table)
