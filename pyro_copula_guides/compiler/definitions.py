"""Operators that the compiler knows only in terms of simpler ones. Each takes torch's arguments."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.distributions.util import broadcast_shape
from torch import Tensor
from torch.nn.functional import logsigmoid

from .program import UncompilableError


def _mean(x: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = x.sum(dim, keepdim, dtype=dtype)
    return total / (x.numel() // total.numel())


def _var(x: Tensor, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    total = (x - x.mean(dim, True)).square().sum(dim, keepdim)
    return total / max(0, x.numel() // total.numel() - (1 if correction is None else correction))


def _norm(x: Tensor, order: float = 2, dim: Any = None, keepdim: bool = False) -> Tensor:
    if not 0 < order < math.inf:
        raise UncompilableError(f"the compiler lacks the norm of order {order}")
    return x.abs().pow(order).sum(dim, keepdim).pow(1 / order)


def _logsumexp(x: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    peak = x.amax(dim, True)
    peak = peak.masked_fill(peak.abs() == math.inf, 0.0)
    return (x - peak).exp().sum(dim, True).log() + peak


def _softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    weights = (x - x.amax(dim, True)).exp()
    return weights / weights.sum(dim, True)


def _log_softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    shifted = x - x.amax(dim, True)
    return shifted - shifted.exp().sum(dim, True).log()


def _cross_entropy(
    logits: Tensor, y: Tensor, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Tensor:
    log_chance = logsigmoid(logits)
    if pos_weight is not None:
        log_chance = log_chance * ((pos_weight - 1) * y + 1)
    loss = ((1 - y) * logits - log_chance) * (1 if weight is None else weight)
    return [loss, loss.mean(), loss.sum()][reduction]


def _add_product(term: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    return alpha * (a @ b) + (beta * term if beta else 0)


def _cholesky(matrix: Tensor, upper: bool = False, check_errors: bool = False) -> Tensor:
    """Work column by column. Where torch would report a failure, the factor holds NaN."""
    matrix, lower = matrix.mT if upper else matrix, torch.zeros_like(matrix)
    for j in range(matrix.shape[-1]):
        column = matrix[..., j:, j : j + 1] - lower[..., j:, :j] @ lower[..., j : j + 1, :j].mT
        pivot = column[..., :1, :]
        lower[..., j:, j : j + 1] = column / pivot.where(pivot > 0, math.nan).sqrt()
    return lower.mT if upper else lower


def _solve_triangular(
    matrix: Tensor, given: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    """Substitute row by row."""
    if not left:
        return _solve_triangular(matrix.mT, given.mT, not upper, True, unitriangular).mT
    size, batch = matrix.shape[-1], broadcast_shape(matrix.shape[:-2], given.shape[:-2])
    solution = given.expand(*batch, *given.shape[-2:]).clone()
    for i in reversed(range(size)) if upper else range(size):
        row, rest = slice(i, i + 1), slice(0, i) if upper else slice(i + 1, size)
        if not unitriangular:
            solution[..., row, :].div_(matrix[..., row, row])
        solution[..., rest, :].sub_(matrix[..., rest, row] * solution[..., row, :])
    return solution


def _cholesky_solve(given: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    return _solve_triangular(lower.mT, _solve_triangular(lower, given, False), True)


def _mvlgamma(x: Tensor, size: int) -> Tensor:
    halves = torch.arange(size, dtype=x.dtype, device=x.device) / 2
    return (x.unsqueeze(-1) - halves).lgamma().sum(-1) + size * (size - 1) / 4 * math.log(math.pi)


def _log_ndtr(x: Tensor) -> Tensor:
    """Work in float64, and turn to the asymptotic series before its ``erfc`` underflows."""
    wide = x.double()
    tail = (wide.abs() / math.sqrt(2)).erfc() / 2
    series = (3 / wide**4 - 1 / wide**2 - 15 / wide**6 + 105 / wide**8).log1p()
    far = series - wide**2 / 2 - (-wide * math.sqrt(2 * math.pi)).log()
    return (-tail).log1p().where(wide > 0, far.where(wide < -37, tail.log())).to(x.dtype)


def _extreme(find: Any, x: Tensor, dim: int, keepdim: bool = False) -> list[Tensor]:
    """Give the value, and the first place that has it."""
    x = x.movedim(dim, -1)
    value, places = find(x, -1, True), torch.arange(x.shape[-1], device=x.device)
    return [value, places.where((x == value) | (x != x), len(places)).amin(-1)]


#: An index that varies is compared with each of its values, of which there may be this many.
_MOST_CHOICES = 64


def _choices(index: Tensor, size: int) -> Tensor:
    """Mark each index's value along a new last dimension. So no address ever varies."""
    if size > _MOST_CHOICES:
        raise UncompilableError(VARYING_INDEX)
    return index.unsqueeze(-1) == torch.arange(size, device=index.device)


def _gather(x: Tensor, dim: int, index: Tensor, sparse_grad: bool = False) -> Tensor:
    """Gather by comparison.

    Where torch would report an index as out of range, the result is NaN.
    """
    dim, is_chosen = dim % x.dim(), _choices(index, x.shape[dim])
    x = x[tuple(slice(None if d == dim else size) for d, size in enumerate(index.shape))]
    found = x.unsqueeze(-1).transpose(dim, -1).where(is_chosen, 0).sum(-1)
    return found.where(is_chosen.any(-1), math.nan)


def _scatter_add(x: Tensor, dim: int, index: Tensor, values: Tensor) -> Tensor:
    dim, is_chosen = dim % x.dim(), _choices(index, x.shape[dim])
    terms = values[tuple(map(slice, index.shape))].where(is_chosen.any(-1), math.nan).unsqueeze(-1)
    sums = terms.where(is_chosen | ~is_chosen.any(-1, True), 0).sum(dim).movedim(-1, dim)
    total = x.clone()
    total[tuple(map(slice, sums.shape))].add_(sums)
    return total


def _scatter(x: Tensor, dim: int, index: Tensor, values: Tensor | float) -> Tensor:
    if index.shape[dim] > 1 or (isinstance(values, Tensor) and values.shape != index.shape):
        raise UncompilableError(VARYING_INDEX)
    is_chosen = _choices(index.squeeze(dim), x.shape[dim]).movedim(-1, dim)
    return torch.where(is_chosen, values, x).where(is_chosen.any(dim, True), math.nan)


VARYING_INDEX = "it has an index that varies from draw to draw"
#: These serve where the index, which is the third argument, varies.
BY_COMPARISON: dict[str, Callable[..., Tensor]] = {
    "gather": _gather,
    "scatter": _scatter,
    "scatter_add": _scatter_add,
}

#: By the name of the operator. A result may keep dimensions of size 1 that torch's drops.
DEFINITIONS: dict[str, Callable[..., Tensor | list[Tensor]]] = {
    "max": partial(_extreme, torch.amax),
    "min": partial(_extreme, torch.amin),
    "mvlgamma": _mvlgamma,
    "special_log_ndtr": _log_ndtr,
    "mean": _mean,
    "var": _var,
    "std": lambda *args, **kwargs: _var(*args, **kwargs).sqrt(),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_softmax_backward_data": lambda g, y, dim, _: y * (g - (g * y).sum(dim, True)),
    "_log_softmax": _log_softmax,
    "_log_softmax_backward_data": lambda g, y, dim, _: g - y.exp() * g.sum(dim, True),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "trace": lambda x: x.diagonal().sum(),
    **dict.fromkeys(["addmm", "addmv", "baddbmm"], _add_product),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
}
