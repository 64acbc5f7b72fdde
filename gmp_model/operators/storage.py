"""An operator as plain settings and arrays, for result files."""

from typing import Any, NoReturn

import equinox as eqx
import numpy as np
from scipy import sparse

from gmp_model.errors import InputError
from gmp_model.operators.base import LinearOperator
from gmp_model.operators.channels import Channels
from gmp_model.operators.convolution import Convolution
from gmp_model.operators.ct.cone import ConeBeam
from gmp_model.operators.ct.fan import FanBeam
from gmp_model.operators.ct.parallel import ParallelBeam
from gmp_model.operators.ct.vector import VectorBeam
from gmp_model.operators.fourier import Fourier, FourierParts
from gmp_model.operators.identity import Identity
from gmp_model.operators.matrix import MatrixOperator
from gmp_model.operators.window import Window

_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Identity, MatrixOperator, Convolution, ParallelBeam, FanBeam, ConeBeam, VectorBeam, Fourier)
}
_SPARSE_PARTS = ("data", "indices", "indptr")


class MissingOperator(LinearOperator):
    """Stands in for a user's own operator in a loaded result, as a file holds no code."""

    name: str = eqx.field(static=True)

    def forward(self, volume: Any) -> NoReturn:
        raise InputError(
            f"This result was fitted with your own operator, {self.name}, which its file cannot hold. "
            "Put it back with result.replace(model=result.model.replace(operator=...))."
        )

    def adjoint(self, data: Any) -> NoReturn:
        self.forward(data)

    def forward_squared(self, volume: Any) -> NoReturn:
        self.forward(volume)

    def adjoint_squared(self, data: Any) -> NoReturn:
        self.forward(data)


def describe(operator: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Settings that JSON can hold, and arrays."""
    operator = operator.whole if isinstance(operator, FourierParts) else operator
    kind = type(operator).__name__
    if type(operator) is Channels:
        own, parts = zip(*map(describe, operator.operators), strict=True)
        named = {f"channel_{number}_{name}": part[name] for number, part in enumerate(parts) for name in part}
        return {"kind": kind, "operators": own}, named
    if type(operator) is Window:
        whole, named = describe(operator.whole)
        return {"kind": kind, "whole": whole, "start": operator.start, "shape": operator.shape}, named
    if _KINDS.get(kind) is not type(operator):
        name = operator.name if isinstance(operator, MissingOperator) else kind
        return {
            "kind": "custom",
            "name": name,
            "shape": operator.shape,
            "data_shape": operator.data_shape,
        }, {}
    settings: dict[str, Any] = {"kind": kind}
    arrays: dict[str, np.ndarray] = {}
    for name, value in operator.arguments().items():
        if sparse.issparse(value):
            arrays |= {f"sparse_{part}": getattr(value, part) for part in _SPARSE_PARTS}
            settings["sparse_shape"] = value.shape
        elif isinstance(value, np.ndarray):
            arrays[name] = value
        else:
            settings[name] = value
    return settings, arrays


def rebuild(settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> LinearOperator:
    arguments: dict[str, Any] = settings | arrays
    kind = arguments.pop("kind")
    if kind == "custom":
        return MissingOperator(tuple(settings["shape"]), tuple(settings["data_shape"]), settings["name"])
    if kind == "Channels":
        return Channels([rebuild(own, _of_channel(number, arrays)) for number, own in enumerate(settings["operators"])])
    if kind == "Window":
        return Window(rebuild(settings["whole"], arrays), settings["start"], settings["shape"])
    if "sparse_shape" in arguments:
        parts = tuple(arguments.pop(f"sparse_{part}") for part in _SPARSE_PARTS)
        arguments["matrix"] = sparse.csc_array(parts, tuple(arguments.pop("sparse_shape")))
    return _KINDS[kind](**arguments)


def _of_channel(number: int, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    prefix = f"channel_{number}_"
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
