"""The supports of latent sites, and bijections that keep off the ends that floats cannot hold.

A value that rounds to the end of its support makes a sparse prior's density infinite. So each
value here stops just short, while the log-Jacobian goes on falling. The model's density is then
flat over the last sliver of the support, which can only lower the evidence.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import constraints
from pyro.distributions.transforms import CholeskyTransform, ComposeTransform, OrderedTransform
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.transforms import CorrCholeskyTransform, StickBreakingTransform
from torch.nn.functional import logsigmoid, pad

from ...util.devices import working_dtype

Bound = Tensor | float


def _log_range(dtype: torch.dtype) -> tuple[float, float]:
    """Give the least and the greatest log of a positive value.

    The least leaves room for gradients of ``1 / value``; the greatest can be squared.
    """
    largest = math.log(torch.finfo(dtype).max)
    return -0.8 * largest, 0.48 * largest


def _resolution(size: Bound, like: Tensor) -> Tensor:
    """A step that survives being added to a number of this size."""
    size = torch.as_tensor(size, dtype=like.dtype, device=like.device)
    return 2 * torch.finfo(like.dtype).eps * size.abs()


class Saturating(Transform, ABC):
    """A bijection whose values stop short of the ends of the support."""

    bijective = True

    @abstractmethod
    def is_stopped(self, x: Tensor) -> Tensor:
        """Which entries of the value have reached where they stop."""


class Elementwise(Saturating):
    """Maps each entry of a site to its support by itself."""

    domain = constraints.real

    def is_stopped(self, x: Tensor) -> Tensor:
        return (self(x) == self(x + 4 * x.sign())) & (x != 0)


class HalfLine(Elementwise):
    """``bound + side * exp(x)``, for a ``side`` of 1 or -1."""

    def __init__(self, bound: Bound, side: int) -> None:
        super().__init__()
        self.bound, self.side = bound, side
        self.codomain = (constraints.greater_than if side > 0 else constraints.less_than)(bound)
        self._is_positive = side > 0 and not isinstance(bound, Tensor) and bound == 0

    def _call(self, x: Tensor) -> Tensor:
        distance = x.clamp(*_log_range(x.dtype)).exp()
        if self._is_positive:
            return distance
        return self.bound + self.side * distance.maximum(_resolution(self.bound, x))

    def _inverse(self, y: Tensor) -> Tensor:
        return (self.side * (y - self.bound)).log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        # A flat density out to infinity would be improper, so past the top this turns down.
        return x.minimum(2 * _log_range(x.dtype)[1] - x)


class Interval(Elementwise):
    """``low + (high - low) * sigmoid(x)``."""

    def __init__(self, low: Bound, high: Bound) -> None:
        super().__init__()
        self.low, self.high = low, high
        self.codomain = constraints.interval(low, high)
        device = _device(low, high)
        self._width = torch.as_tensor(high - low, dtype=working_dtype(device), device=device)

    def _call(self, x: Tensor) -> Tensor:
        width = self._width.to(x.dtype)
        at_low = _resolution(self.low, x)
        at_high = at_low.maximum(_resolution(self.high, x)).minimum(width / 4)
        distance = width * x.clamp(min=_log_range(x.dtype)[0]).sigmoid()
        return self.low + distance.clamp(at_low.minimum(at_high), width - at_high)

    def _inverse(self, y: Tensor) -> Tensor:
        return (y - self.low).log() - (self.high - y).log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return logsigmoid(x) + logsigmoid(-x) + self._width.log().to(x.dtype)


def _device(*bounds: Bound) -> torch.device:
    return next((b.device for b in bounds if isinstance(b, Tensor)), torch.device("cpu"))


class Within(Elementwise):
    """Wraps a bijection, and stops it at the ends of an unconstrained range."""

    def __init__(self, inner: Transform, low: float, high: float) -> None:
        super().__init__()
        self.inner, self.low, self.high, self.codomain = inner, low, high, inner.codomain

    def _call(self, x: Tensor) -> Tensor:
        return self.inner(x.clamp(self.low, self.high))

    def _inverse(self, y: Tensor) -> Tensor:
        return self.inner.inv(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        inside = x.clamp(self.low, self.high)
        return self.inner.log_abs_det_jacobian(inside, y) - (x - inside).abs()


class Simplex(Saturating, StickBreakingTransform):
    """Stick breaking on the log scale, where what is left of the stick cannot underflow."""

    def _log_shares(self, x: Tensor) -> Tensor:
        x = x - torch.arange(x.shape[-1], 0, -1, dtype=x.dtype, device=x.device).log()
        return pad(logsigmoid(x), [0, 1]) + pad(logsigmoid(-x).cumsum(-1), [1, 0])

    def _call(self, x: Tensor) -> Tensor:
        return self._log_shares(x).clamp(min=_log_range(x.dtype)[0]).softmax(-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._log_shares(x).sum(-1)

    def is_stopped(self, x: Tensor) -> Tensor:
        return self._log_shares(x) < _log_range(x.dtype)[0]


class Ordered(Saturating, OrderedTransform):
    """Maps to an ordered vector.

    Its gaps stop as a positive site does. A gap of infinity can leave a likelihood finite.
    """

    _gaps = HalfLine(0.0, 1)

    def _call(self, x: Tensor) -> Tensor:
        return torch.cat([x[..., :1], self._gaps(x[..., 1:])], dim=-1).cumsum(-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._gaps.log_abs_det_jacobian(x[..., 1:], y).sum(-1)

    def is_stopped(self, x: Tensor) -> Tensor:
        return self._gaps.is_stopped(x).index_fill(-1, x.new_zeros(1, dtype=torch.long), False)


class CorrelationCholesky(Saturating, CorrCholeskyTransform):
    """Partial correlations ``tanh(x)``, with what is left of each row kept on the log scale."""

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        size = math.isqrt(2 * int(shape[-1])) + 1  # under the JIT, a size is a tensor
        return torch.Size([*shape[:-1], size, size])

    def _pieces(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give three matrices: ``x``, ``log(1 - tanh(x)^2)``, and the sums of that to its left."""
        size = self.forward_shape(x.shape)[-1]
        rows, columns = torch.tril_indices(size, size, -1, device=x.device)
        lower = x.new_zeros(*x.shape[:-1], size * size).index_add(-1, rows * size + columns, x)
        lower = lower.unflatten(-1, (size, size))
        log_rest = (math.log(4) + logsigmoid(2 * lower) + logsigmoid(-2 * lower)).tril(-1)
        return lower, log_rest, pad(log_rest.cumsum(-1)[..., :-1], [1, 0])

    def _call(self, x: Tensor) -> Tensor:
        lower, _, log_left = self._pieces(x)
        eye = torch.eye(lower.shape[-1], dtype=x.dtype, device=x.device)
        return (lower.tanh() + eye) * (log_left.clamp(min=_log_range(x.dtype)[0]) / 2).exp()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor, intermediates: None = None) -> Tensor:
        _, log_rest, log_left = self._pieces(x)
        return (log_rest + log_left.tril(-1) / 2).sum((-2, -1))

    def is_stopped(self, x: Tensor) -> Tensor:
        return self._pieces(x)[2] < _log_range(x.dtype)[0]


class FillCholesky(Transform):
    """A vector to a Cholesky factor: first the log of the diagonal, then what lies below it."""

    domain = constraints.real_vector
    codomain = constraints.lower_cholesky
    bijective = True
    _diagonal = HalfLine(0.0, 1)

    def _call(self, x: Tensor) -> Tensor:
        size = self.forward_shape(x.shape)[-1]
        rows, columns = torch.tril_indices(size, size, -1, device=x.device)
        diagonal = self._diagonal(x[..., :size]).diag_embed()
        filled = diagonal.flatten(-2).index_add(-1, rows * size + columns, x[..., size:])
        return filled.reshape(diagonal.shape)

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([y.diagonal(dim1=-2, dim2=-1).log(), y[..., rows, columns]], dim=-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._diagonal.log_abs_det_jacobian(x[..., : y.shape[-1]], y).sum(-1)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        size = math.isqrt(2 * int(shape[-1]))
        return torch.Size([*shape[:-1], size, size])

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])


Constraint = Any  # Pyro re-exports torch's constraints without annotations


def core_support(support: Constraint) -> Constraint:
    """The support without the wrappers that ``to_event`` and mixtures add."""
    while hasattr(support, "base_constraint"):
        # A mixture's components may each have their own bounds, which then are not the site's.
        is_mixture = not isinstance(support, constraints.independent)
        if is_mixture and any(isinstance(b, Tensor) for b in bounds(support.base_constraint)):
            break
        support = support.base_constraint
    return support


def bounds(support: Constraint) -> list[Tensor | float]:
    """Every number and tensor that defines the support."""
    found: list[Tensor | float] = []
    for value in vars(support).values():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, constraints.Constraint):
                found += bounds(item)
            elif isinstance(item, Tensor | float | int):
                found.append(item)
    return found


def has_own_bounds(support: Constraint) -> bool:
    """Say whether a support can move. That of the positive numbers, for one, cannot."""
    return any(isinstance(b, Tensor) or b not in (0, 1) for b in bounds(core_support(support)))


def bounds_differ(first: Constraint, second: Constraint) -> Tensor:
    """Whether two supports end at other places, beyond rounding. ``vmap`` can run it."""
    ours, theirs = (bounds(core_support(support)) for support in (first, second))
    differs = torch.tensor(len(ours) != len(theirs), device="cpu")
    for pair in zip(ours, theirs, strict=False):
        a, b = (torch.as_tensor(bound, device="cpu").double() for bound in pair)
        differs = differs | ((a != b) & ~((a - b).abs() <= 2e-7 * b.abs())).any()
    return differs


def same_bounds(first: Constraint, second: Constraint) -> bool:
    return not bounds_differ(first, second)


def _covariance(support: Constraint) -> Transform:
    return ComposeTransform([FillCholesky(), CholeskyTransform().inv])


_BIJECTIONS: dict[type, Callable[[Constraint], Transform]] = {
    constraints.greater_than: lambda support: HalfLine(support.lower_bound, 1),
    constraints.greater_than_eq: lambda support: HalfLine(support.lower_bound, 1),
    constraints.less_than: lambda support: HalfLine(support.upper_bound, -1),
    constraints.interval: lambda support: Interval(support.lower_bound, support.upper_bound),
    constraints.half_open_interval: lambda s: Interval(s.lower_bound, s.upper_bound),
    type(constraints.simplex): lambda support: Simplex(),
    type(constraints.ordered_vector): lambda support: Ordered(),
    type(constraints.corr_cholesky): lambda support: CorrelationCholesky(),
    # Pyro's biject_to has no entry for these three.
    type(constraints.lower_cholesky): lambda support: FillCholesky(),
    type(constraints.positive_definite): _covariance,
    type(constraints.positive_semidefinite): _covariance,
}


def bijection(support: Constraint) -> Transform:
    """The map of ``biject_to``, in a form that is safe in the far tails where we have one."""
    support = core_support(support)
    return _BIJECTIONS.get(type(support), biject_to)(support)


def has_bijection(support: Constraint) -> bool:
    try:
        bijection(support)
    except NotImplementedError:
        return False
    return True
