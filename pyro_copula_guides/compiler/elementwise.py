"""What each of torch's elementwise operators does to vectors. A truth value is 0 or 1."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..compiler import special
from .special import exp, log, log1p, log1p_inside
from .vectors import Mask, Vector, where


def same(x: Vector) -> Vector:
    return x


def maximum(a: Vector, b: Vector) -> Vector:
    return where((a > b) | a.is_nan(), a, b)


def minimum(a: Vector, b: Vector) -> Vector:
    return where((a < b) | a.is_nan(), a, b)


def _clamp(x: Vector, low: Vector | None = None, high: Vector | None = None) -> Vector:
    x = x if low is None else maximum(low, x)
    return x if high is None else minimum(high, x)


def _nan_to_num(
    x: Vector, nan: Vector | None = None, high: Vector | None = None, low: Vector | None = None
) -> Vector:
    largest = float(np.finfo(x.precision.dtype).max)
    finite = where(x.eq(-math.inf), low or -largest, where(x.eq(math.inf), high or largest, x))
    return where(x.is_nan(), nan or 0, finite)


def _sigmoid(x: Vector) -> Vector:
    return 1 / (1 + exp(-x))


def _log_sigmoid(x: Vector) -> Vector:
    return where(x > 0, 0, x) - log1p_inside(exp(-abs(x)))


def _log_sigmoid_backward(gradient: Vector, x: Vector) -> Vector:
    small = exp(-abs(x))
    return gradient * (where(x < 0, 1, small) / (1 + small))


def _softplus(x: Vector, beta: Any = 1, threshold: Any = 20) -> Vector:
    return where(x * beta > threshold, x, log1p(exp(x * beta)) / beta)


def _softplus_backward(gradient: Vector, x: Vector, beta: Vector, threshold: Vector) -> Vector:
    grown = exp(x * beta)
    return where(x * beta > threshold, gradient, gradient * grown / (grown + 1))


def _times_log(function: Callable[[Vector], Vector], x: Vector, y: Vector) -> Vector:
    return where(x.eq(0) & ~y.is_nan(), 0, x * function(y))


def _logaddexp(a: Vector, b: Vector) -> Vector:
    return where(a.eq(b) & abs(a).eq(math.inf), a, maximum(a, b) + log1p_inside(exp(-abs(a - b))))


def _sign(x: Vector) -> Vector:
    return (x > 0).to(x.precision) - (x < 0).to(x.precision)


def _lerp(start: Vector, end: Vector, weight: Vector) -> Vector:
    gap = end - start
    return where(abs(weight) < 0.5, start + weight * gap, end - gap * (1 - weight))


def _remainder(a: Vector, b: Vector) -> Vector:
    rest = a.library("fmod", b)
    return where(((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0)), rest + b, rest)


def _with_library(name: str, x: Vector, *others: Vector) -> Vector:
    return x.library(name, *others)


def _with_intrinsic(name: str, x: Vector, *others: Vector) -> Vector:
    return x.intrinsic(name, *others)


#: The powers that torch works out by arithmetic too.
POWERS: dict[float, Callable[[Vector], Vector]] = {
    1: same,
    2: lambda x: x * x,
    3: lambda x: x * x * x,
    -1: lambda x: 1 / x,
    -2: lambda x: 1 / (x * x),
    0.5: lambda x: x.intrinsic("sqrt"),
    -0.5: lambda x: 1 / x.intrinsic("sqrt"),
}

#: These compare in the type that their arguments share, which is not that of their result.
COMPARISONS: dict[str, Callable[..., Mask]] = {
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq": Vector.eq,
    "ne": Vector.ne,
    "isnan": Vector.is_nan,
    "isinf": lambda x: abs(x).eq(math.inf),
    "isneginf": lambda x: x.eq(-math.inf),
    "isposinf": lambda x: x.eq(math.inf),
    "logical_not": lambda x: x.eq(0),
    "logical_and": lambda a, b: a.ne(0) & b.ne(0),
    "logical_or": lambda a, b: a.ne(0) | b.ne(0),
    "logical_xor": lambda a, b: a.eq(0).to(a.precision).ne(b.eq(0).to(a.precision)),
}

_LIBRARY = "erf erfc tan asin acos atan atan2 sinh cosh asinh acosh atanh hypot fmod".split()  # noqa: SIM905

#: By the name of the operator, with its arguments.
ELEMENTWISE: dict[str, Callable[..., Vector | Mask]] = {
    **COMPARISONS,
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "reciprocal": POWERS[-1],
    "sqrt": POWERS[0.5],
    "rsqrt": POWERS[-0.5],
    "pow": special.power,
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    "addcdiv": lambda a, b, c, value=1: a + value * b / c,
    "lerp": _lerp,
    "remainder": _remainder,
    "sgn": _sign,
    "sign": _sign,
    "round": partial(_with_intrinsic, "rint"),
    **{name: partial(_with_intrinsic, name) for name in ("floor", "ceil", "trunc", "copysign")},
    "where": lambda condition, a, b: where(condition.ne(0), a, b),
    "masked_fill": lambda x, mask, value: where(mask.ne(0), value, x),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, high: _clamp(x, None, high),
    "nan_to_num": _nan_to_num,
    "exp": exp,
    "exp2": lambda x: special.power(x.like(2), x),
    "expm1": special.expm1,
    "log": log,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "log1p": log1p,
    "logaddexp": _logaddexp,
    "xlogy": partial(_times_log, log),
    "special_xlog1py": partial(_times_log, log1p),
    "sin": special.sin,
    "cos": special.cos,
    "lgamma": special.lgamma,
    "digamma": special.digamma,
    **{name: partial(_with_library, name) for name in _LIBRARY},
    "tanh": special.tanh,
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda gradient, y: gradient * (1 - y) * y,
    "logit": lambda x: log(x / (1 - x)),
    "logit_backward": lambda g, x: where((x < 0) | (x > 1), math.nan, g / (x * (1 - x))),
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "log_sigmoid_forward": _log_sigmoid,
    "log_sigmoid_backward": _log_sigmoid_backward,
    "relu": lambda x: where(x < 0, 0, x),
    "threshold_backward": lambda gradient, x, threshold: where(x <= threshold, 0, gradient),
    "leaky_relu": lambda x, slope=0.01: where(x > 0, x, x * slope),
    "leaky_relu_backward": lambda gradient, x, slope, _: where(x > 0, gradient, gradient * slope),
}
