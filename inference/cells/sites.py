"""A state of the fit as the values of the NumPyro model's sites, in the user's units."""

import numpy as np

from inference.cells.noise import Noise
from inference.cells.state import Point, Target


def site_values(target: Target, point: Point, volume: np.ndarray, noise: Noise, order: np.ndarray) -> dict:
    """Of all latent sites but the labels, with the classes put in this `order`."""
    (_, units, model, _), setting = target.posed, target.setting
    found = {name: np.array(value) for name, value in setting.named(point.parameters).items()}
    found["inferred_class_means"] = units.volume * found.pop("means")[order][np.isnan(model.known_means)]
    found["inferred_class_precisions"] = (units.volume * point.class_stds[target.has_free_std][:1]) ** -2.0
    found["volume"] = units.volume * np.asarray(volume)
    if point.excess is not None:
        found |= {"undeclared": point.excess != 0, "excess": units.volume * point.excess}
    if "hardening_shares" in found:
        found["hardening_shares"] = found["hardening_shares"][order]

    names = {f"shading_{old}": f"shading_{new}" for new, old in enumerate(order)}
    for field, std in zip(setting.fields, point.field_stds, strict=True):
        site = names.get(field.site, field.site)
        found[f"{site}_over_{field.length:g}"] = field.own(point.coefficients)
        unit = units.volume if field.is_shading else 1.0 if site == "view_shifts" else float(setting.unit)
        found[f"{site}_stds"] = np.append(found.get(f"{site}_stds", []), unit * std)
    if not model.has_known_noise:
        found["noise_precision"] = np.asarray(noise.precisions) / units.noise**2
        if model.priors.noise_rate_shape is not None:
            found["noise_rate"] = np.asarray(noise.rate * units.noise**2)
    return {name: np.asarray(value) for name, value in found.items() if np.size(value)}
