"""The supports of latent sites, and which bijection reaches each."""

from collections.abc import Callable
from typing import Any

import torch
from pyro.distributions import constraints
from pyro.distributions.transforms import CholeskyTransform, ComposeTransform
from torch import Tensor
from torch.distributions import Transform, biject_to

from .bijections import CorrelationCholesky, FillCholesky, HalfLine, Interval, Simplex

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
    """False for the supports that cannot move, such as the positive numbers."""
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
