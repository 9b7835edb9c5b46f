"""Elementary and special functions of vectors, from arithmetic alone.

Each is good to a few units in the last place, or of 1 near a root. Arguments that models hardly
ever meet go to the C library.
"""

import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from .vectors import DOUBLE, SINGLE, Precision, Vector, rarely, where

#: Constants in pieces. The leading ones are short, so their products with a whole number are exact.
_LOG_2 = (355 / 512, float(Decimal(2).ln() - Decimal(355) / 512))
_PI = (float(np.float32(math.pi)), math.pi - float(np.float32(math.pi)), math.sin(math.pi))
#: Up to here, those products are exact for a sine.
_LARGEST_ANGLE = 1e6

#: How many terms of each Taylor series reach the rounding.
_EXP_TERMS, _LOG_TERMS = {SINGLE: 7, DOUBLE: 13}, {SINGLE: 5, DOUBLE: 11}
_SINE_TERMS = {SINGLE: 7, DOUBLE: 11}
#: The Bernoulli numbers B2, B4 and so on. With these, Stirling's series serves from 8 upwards.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_STIRLING_FROM = 8


def _polynomial(x: Vector, coefficients: Sequence[float]) -> Vector:
    """Evaluate by Horner's rule. The constant term comes first."""
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.multiply_add(x, coefficient)
    return total


def _shifter(precision: Precision) -> float:
    """Give the number that, added to a small one, leaves its whole part in the lowest bits."""
    return 1.5 * 2**precision.mantissa_bits


def _nearest_whole(x: Vector) -> Vector:
    return (x + _shifter(x.precision)) - _shifter(x.precision)


def _two_to(whole: Vector) -> Vector:
    precision = whole.precision
    biased = whole + (_shifter(precision) + precision.exponent_bias)
    return biased.with_bits(("shl", precision.mantissa_bits))


def _less_multiple(x: Vector, whole: Vector, pieces: Sequence[float]) -> Vector:
    for piece in pieces:
        x = whole.multiply_add(-piece, x)
    return x


def _exp_and_expm1(x: Vector) -> tuple[Vector, Vector]:
    limit = 1.25 * x.precision.exponent_bias  # well past both overflow and underflow
    x = where(x > limit, limit, x)
    x = where(x < -limit, -limit, x)
    power = _nearest_whole(x * (1 / math.log(2)))
    rest = _less_multiple(x, power, _LOG_2)
    terms = [1 / math.factorial(n + 1) for n in range(_EXP_TERMS[x.precision])]
    small = rest * _polynomial(rest, terms)
    # In two factors, as the power of two may be out of range where the result is not.
    half = _nearest_whole(power * 0.5)
    value = (1 + small) * _two_to(half) * _two_to(power - half)
    return value, where(power.eq(0), small, value - 1)


def exp(x: Vector) -> Vector:
    return _exp_and_expm1(x)[0]


def expm1(x: Vector) -> Vector:
    return _exp_and_expm1(x)[1]


def _log_of_normal(x: Vector, offset: Vector | float = 0) -> Vector:
    """Give ``log(x * 2**offset)``, for a positive number that is neither subnormal nor infinite."""
    precision, bits = x.precision, x.precision.mantissa_bits

    def pattern(number: float) -> int:
        return int(precision.dtype.type(number).view(f"int{precision.bits}"))

    # Split it into a power of two, and a mantissa between the roots of 1/2 and of 2.
    low = pattern(math.sqrt(0.5))
    moved = x.with_bits(("add", pattern(1) - low))
    mantissa = moved.with_bits(("and", 2**bits - 1), ("add", low))
    power = moved.with_bits(("lshr", bits), ("or", pattern(2**bits)))
    power = power - (2**bits + precision.exponent_bias - offset)
    ratio = (mantissa - 1) / (mantissa + 1)
    terms = [2 / (2 * n + 1) for n in range(_LOG_TERMS[precision])]
    return power.multiply_add(math.log(2), ratio * _polynomial(ratio * ratio, terms))


def log(x: Vector) -> Vector:
    is_tiny, bits = x < float(np.finfo(x.precision.dtype).tiny), x.precision.mantissa_bits
    value = _log_of_normal(where(is_tiny, x * 2.0**bits, x), where(is_tiny, x.like(-bits), 0))
    return where((x > 0) & (x < math.inf), value, _log_at_the_ends(x))


def log1p(x: Vector) -> Vector:
    return where((x > -1) & (x < math.inf), log1p_inside(x), _log_at_the_ends(1 + x))


def log1p_inside(x: Vector) -> Vector:
    """Give ``log1p`` of a finite number over -1. The second term makes good the sum's rounding."""
    total = 1 + x
    return _log_of_normal(total) + (x - (total - 1)) / total


def _log_at_the_ends(x: Vector) -> Vector:
    """Give the log of a number that is zero, negative, infinite or NaN."""
    return where(x.eq(0), -math.inf, where(x < 0, math.nan, x))


def tanh(x: Vector) -> Vector:
    fall = expm1(-2 * abs(x))
    return (fall / (fall + 2)).intrinsic("copysign", x)


def power(base: Vector, exponent: Vector) -> Vector:
    usual = exp(exponent.to(DOUBLE) * log(base.to(DOUBLE))).to(base.precision)
    is_usual = (base > 0) & (base < math.inf) & (abs(exponent) < math.inf)
    return rarely(~is_usual, lambda: base.library("pow", exponent), usual)


def _wave(x: Vector, name: str, half_turns: float) -> Vector:
    """Give ``sin(x + half_turns * pi)``, which the C library knows by this name."""
    wide = x.to(DOUBLE)
    whole = _nearest_whole(wide.multiply_add(1 / math.pi, half_turns))
    rest = _less_multiple(wide, whole - half_turns, _PI).to(x.precision)
    terms = [(-1) ** n / math.factorial(2 * n + 1) for n in range(_SINE_TERMS[x.precision])]
    value = rest * _polynomial(rest * rest, terms)
    is_even = (2 * _nearest_whole(whole * 0.5) - whole).to(x.precision).eq(0)
    return rarely(abs(x) > _LARGEST_ANGLE, lambda: x.library(name), where(is_even, value, -value))


def sin(x: Vector) -> Vector:
    return _wave(x, "sin", 0.0)


def cos(x: Vector) -> Vector:
    return _wave(x, "cos", 0.5)


def _raised(x: Vector) -> tuple[Vector, Vector, Vector]:
    """Move a small argument up to Stirling's series, by the gamma function's recurrence.

    It gives the new argument, the product of the factors between, and that product's derivative.
    """
    product, slope = x, x.like(1)
    for step in range(1, _STIRLING_FROM):
        factor = x + step
        product, slope = product * factor, slope.multiply_add(factor, product)
    is_small = x < _STIRLING_FROM
    raised = where(is_small, x + _STIRLING_FROM, x)
    return raised, where(is_small, product, 1), where(is_small, slope, 0)


def lgamma(x: Vector) -> Vector:
    """Work in float64, as models subtract large values of this function from each other."""
    raised, product, _ = _raised(x.to(DOUBLE))
    inverse = 1 / raised
    terms = [number / (2 * n * (2 * n - 1)) for n, number in enumerate(_BERNOULLI, 1)]
    series = inverse * _polynomial(inverse * inverse, terms) + (math.log(2 * math.pi) - 1) / 2
    usual = (raised - 0.5) * (log(raised) - 1) + series - log(product)
    return rarely(x < 0, lambda: x.library("lgamma"), usual.to(x.precision))


def digamma(x: Vector) -> Vector:
    wide = x.to(DOUBLE)
    raised, product, slope = _raised(where(wide < 0, 1 - wide, wide))
    inverse = 1 / raised
    terms = [0.0, *(number / (2 * n) for n, number in enumerate(_BERNOULLI, 1))]
    usual = log(raised) - inverse / 2 - _polynomial(inverse * inverse, terms) - slope / product

    def reflected() -> Vector:
        fraction = wide - wide.intrinsic("rint")
        cotangent = 1 / (math.pi * fraction).library("tan")
        return where(fraction.eq(0), math.nan, usual - math.pi * cotangent)

    return rarely(wide < 0, reflected, usual).to(x.precision)
