"""Numerical helpers that every layer may use."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .devices import precise

_MAX_ROOT_ITERATIONS = 200
_CHUNK_ELEMENTS, _CACHED_ELEMENTS = 2**21, 2**18

#: Relative. Batched kernels round differently, and a Cholesky factor in float32 magnifies that.
_ROUNDING = 3e-4


def chunk_sizes(total: int, elements_each: int, *, for_cache: bool = False) -> list[int]:
    """Split ``total`` draws into batches whose temporaries stay small.

    :param for_cache: Make them small enough for the processor's cache, which can halve the time.
    """
    size = max(1, (_CACHED_ELEMENTS if for_cache else _CHUNK_ELEMENTS) // elements_each)
    return [min(size, total - start) for start in range(0, total, size)]


def flushes_subnormals() -> bool:
    """Say whether this thread rounds the tiniest numbers to zero."""
    return not sys.float_info.min / 2


@contextmanager
def without_subnormals() -> Iterator[None]:
    """Round the tiniest numbers to zero. Far from a posterior they abound, and are very slow."""
    was_on = flushes_subnormals()
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(was_on)


def max_exponent(dtype: torch.dtype) -> float:
    """The log of the largest size a guide lets a draw grow to, so that a model can square it."""
    return 0.4 * math.log(torch.finfo(dtype).max)


def limit_log_scale(log_scale: Tensor) -> Tensor:
    """Keep a scale, its inverse and their gradients finite whatever the optimiser does."""
    limit = max_exponent(log_scale.dtype)
    return log_scale.clamp(-2 * limit, limit)


class FiniteGradient(torch.autograd.Function):
    """Passes a tensor on, and keeps NaN out of its gradient.

    A branch without weight may have a gradient of NaN, as a Poisson has at a rate of zero.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient.nan_to_num(0.0, 0.0, 0.0)


def side_of_zero(x: Tensor) -> Tensor:
    """-1 or 1, never 0: ``side * x`` keeps a gradient at 0, where ``abs`` loses it."""
    return torch.copysign(x.new_ones(()), x.detach())


def expm1_ratio(u: Tensor) -> Tensor:
    """``expm1(u) / u``, with an accurate value and gradient at and near 0."""
    return _ratio(torch.expm1, u, 1 / 2, 1 / 6)


def log1p_ratio(u: Tensor) -> Tensor:
    """``log1p(u) / u``, with an accurate value and gradient at and near 0."""
    return _ratio(torch.log1p, u, -1 / 2, 1 / 3)


def _ratio(fn: Callable[[Tensor], Tensor], u: Tensor, linear: float, quadratic: float) -> Tensor:
    # The quotient's gradient cancels to eps / u; the series is off by u**3.
    near_zero = u.detach().abs() < torch.finfo(u.dtype).eps ** (1 / 3)
    small, away = u * near_zero, u + near_zero
    return torch.where(near_zero, 1 + small * (linear + quadratic * small), fn(away) / away)


@torch.no_grad()
def find_root(
    fn: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor, low: Tensor, high: Tensor
) -> Tensor:
    """Solve ``fn(x) = 0`` elementwise for an increasing ``fn`` that returns value and slope.

    Newton steps are taken while they stay in the bracket and shrink; otherwise it is bisected.
    """
    tolerance = torch.finfo(start.dtype).eps ** 0.75
    x = start.clamp(low, high)
    last_step = high - low
    done = torch.zeros_like(x, dtype=torch.bool)
    for _ in range(_MAX_ROOT_ITERATIONS):
        value, slope = fn(x)
        low = torch.where(value < 0, x, low)
        high = torch.where(value < 0, high, x)
        newton = x - value / slope
        trusted = (low <= newton) & (newton <= high) & (2 * (newton - x).abs() <= last_step)
        moved = torch.where(done, x, torch.where(trusted, newton, (low + high) / 2))
        last_step, x = (moved - x).abs(), moved
        done = ~(last_step > tolerance * (1 + x.abs()))
        if done.all():
            break
    return x


def two_loop_recursion(
    gradient: Tensor, pairs: Sequence[tuple[Tensor, Tensor]], diagonal: Tensor
) -> Tensor:
    """The direction of L-BFGS, along the last dimension.

    :param pairs: Past moves, and the falls of the gradient over them. Each pair is scaled so that
        its product is 1, or else is zero.
    :param diagonal: A first guess at the inverse Hessian.
    """
    weights = []
    for moved, bent in reversed(pairs):
        weights.append((moved * gradient).sum(-1, keepdim=True))
        gradient = torch.addcmul(gradient, weights[-1], bent, value=-1)
    direction = gradient * diagonal
    for moved, bent in pairs:
        weight = weights.pop() - (bent * direction).sum(-1, keepdim=True)
        direction = torch.addcmul(direction, weight, moved)
    return direction


def sort_rows(rows: Tensor) -> Tensor:
    """Sort without a gradient. On the CPU, NumPy's sort is ten times quicker than torch's."""
    if rows.device.type != "cpu" or rows.dtype not in (torch.float32, torch.float64):
        return rows.detach().sort(-1).values
    return torch.from_numpy(np.sort(rows.detach().contiguous().numpy()))


def column_medians(values: Tensor) -> Tensor:
    """Give ``values.median(0).values`` by way of ``sort_rows``, which takes NaN for the largest."""
    return sort_rows(values.movedim(0, -1))[..., (len(values) - 1) // 2].clone()


def order_of(rows: Tensor) -> Tensor:
    """Give the order that sorts each row, with NumPy's help as in ``sort_rows``."""
    if rows.device.type != "cpu" or rows.dtype not in (torch.float32, torch.float64):
        return rows.argsort(-1)
    return torch.from_numpy(np.argsort(rows.detach().contiguous().numpy()))


def agree(first: Tensor, second: Tensor, tolerance: float = _ROUNDING, floor: float = 1.0) -> bool:
    """Whether two results are the same up to rounding, and are finite in the same places.

    :param tolerance: Relative to the second's largest entry, plus ``floor``.
    """
    if first.shape != second.shape or not torch.equal(first.isfinite(), second.isfinite()):
        return False
    first, second = (precise(x.detach()).nan_to_num(0.0, 0.0, 0.0) for x in (first, second))
    size = second.abs().max() if second.numel() else 0
    return bool(((first - second).abs() <= tolerance * (floor + size)).all())
