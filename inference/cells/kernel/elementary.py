"""The exponential and the logarithm of lanes, to within a few roundings. LLVM would take them one number at a time."""

import math
from typing import Any

import numpy as np
from llvmlite import ir

from gmp_model.operators._cpu.lanes import elementwise

# The log of two in two parts, of which the first has so few digits that its whole multiples are exact.
_LOG_TWO = 355 / 512, -2.1219444005469058e-4


def exp(power: Any) -> Any:
    """It stops short of overflowing, and of the subnormal numbers, which are slow."""
    return np.exp(power)


def log(value: Any) -> Any:
    """NaN unless the value is positive and finite."""
    return np.log(value)


def reaches(value: Any, least: Any) -> Any:
    """One or zero."""
    return 1.0 * (value >= least)


class _Floats:
    """Emits arithmetic on vectors of one type."""

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder, self.vector = builder, vector
        self.info: Any = np.finfo(np.float32 if vector.element == ir.FloatType() else np.float64)
        self.wholes = ir.VectorType(ir.IntType(self.info.bits), vector.count)
        self.fraction_bits = self.wholes([self.info.nmant] * vector.count)

    def of(self, number: float) -> Any:
        return self.vector([float(number)] * self.vector.count)

    def bits(self, values: Any) -> Any:
        return self.builder.bitcast(values, self.wholes)

    def multiply_add(self, first: Any, second: Any, third: Any) -> Any:
        return self.builder.fadd(self.builder.fmul(first, second, flags=["contract"]), third, flags=["contract"])

    def polynomial(self, values: Any, coefficients: list[float]) -> Any:
        found = self.of(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            found = self.multiply_add(found, values, self.of(coefficient))
        return found


def _exp(builder: Any, power: Any) -> Any:
    """A whole power of two, times Taylor's series of the rest."""
    own = _Floats(builder, power.type)
    for comparison, sign in ("<", -1), (">", 1):
        bound = own.of(sign * 0.9 * math.log(own.info.max))
        power = builder.select(builder.fcmp_ordered(comparison, power, bound), bound, power)
    # Adding this leaves the nearest whole number in the lowest bits.
    rounder = own.of(1.5 * 2.0**own.info.nmant)
    rounded = own.multiply_add(power, own.of(1 / math.log(2)), rounder)
    for part in _LOG_TWO:
        power = own.multiply_add(builder.fsub(rounded, rounder), own.of(-part), power)
    scale = builder.add(builder.shl(own.bits(rounded), own.fraction_bits), own.bits(own.of(1)))
    series = own.polynomial(power, [1 / math.factorial(n) for n in range(8 if own.info.bits == 32 else 14)])
    return builder.fmul(series, builder.bitcast(scale, own.vector))


def _log(builder: Any, value: Any) -> Any:
    """That of a whole power of two, plus the series of the inverse hyperbolic tangent for the rest."""
    own = _Floats(builder, value.type)
    exponent = builder.ashr(builder.sub(own.bits(value), own.bits(own.of(0.5**0.5))), own.fraction_bits)
    rest = builder.bitcast(builder.sub(own.bits(value), builder.shl(exponent, own.fraction_bits)), own.vector)
    ratio = builder.fdiv(builder.fsub(rest, own.of(1)), builder.fadd(rest, own.of(1)))
    terms = [2 / (2 * n + 1) for n in range(5 if own.info.bits == 32 else 11)]
    found = builder.fmul(ratio, own.polynomial(builder.fmul(ratio, ratio), terms))
    found = own.multiply_add(builder.sitofp(exponent, own.vector), own.of(math.log(2)), found)
    is_positive = builder.fcmp_ordered(">", value, own.of(0))
    is_finite = builder.fcmp_ordered("<", value, own.of(math.inf))
    return builder.select(builder.and_(is_positive, is_finite), found, own.of(math.nan))


elementwise(exp, 1, _exp)
elementwise(log, 1, _log)
elementwise(reaches, 2, lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(">=", a, b), a.type))
