"""Bijections from real vectors to the supports of latent sites."""

import math
from typing import Any

import torch
from pyro.distributions import constraints
from pyro.distributions.transforms import CholeskyTransform, ComposeTransform
from torch import Tensor
from torch.distributions import Transform, biject_to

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


def bijection(support: Constraint) -> Transform:
    """``biject_to``, extended to the covariance supports for which it has no entry."""
    support = core_support(support)
    if isinstance(support, type(constraints.lower_cholesky)):
        return _FillCholesky()
    if isinstance(
        support, type(constraints.positive_definite) | type(constraints.positive_semidefinite)
    ):
        return ComposeTransform([_FillCholesky(), CholeskyTransform().inv])
    return biject_to(support)


class _FillCholesky(Transform):
    """A vector to a Cholesky factor: first the log of the diagonal, then what lies below it."""

    domain = constraints.real_vector
    codomain = constraints.lower_cholesky
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        size = self.forward_shape(x.shape)[-1]
        rows, columns = torch.tril_indices(size, size, -1, device=x.device)
        diagonal = x[..., :size].exp().diag_embed()
        filled = diagonal.flatten(-2).index_add(-1, rows * size + columns, x[..., size:])
        return filled.reshape(diagonal.shape)

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], -1, device=y.device)
        return torch.cat([y.diagonal(dim1=-2, dim2=-1).log(), y[..., rows, columns]], dim=-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x[..., : y.shape[-1]].sum(-1)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        size = math.isqrt(2 * int(shape[-1]))
        return torch.Size([*shape[:-1], size, size])

    def inverse_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])
