"""The margins' means and variances, by quadrature over the base."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..numerics import chunk_sizes

if TYPE_CHECKING:
    from .copula import CopulaDistribution

#: Past 36 the normal density underflows; steps of 0.04 resolve all but the sharpest skew.
_REACH, _NODES = 36.0, 1801


def marginal_moments(copula: "CopulaDistribution") -> tuple[Tensor, Tensor]:
    """The mean, which is NaN where it does not exist, and the variance, which may be infinite."""
    loc = copula.loc
    grid = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64, device=loc.device)
    grid = grid.reshape(-1, *[1] * len(copula.shape()))
    centre = copula.from_base(torch.zeros_like(grid[0]).expand(copula.shape())).value.detach()
    mass = first = second = torch.zeros_like(centre)
    for x in grid.split(list(chunk_sizes(_NODES, centre.numel()))):
        density = copula.base.marginal_log_prob(x).exp()
        offset = copula.from_base(x.expand(len(x), *centre.shape)).value - centre
        mass = mass + density.sum(0)
        first = first + (density * offset).sum(0)
        second = second + (density * offset * offset).sum(0)
    mean, variance = centre + first / mass, second / mass - (first / mass).square()
    growth = copula.margin.tail_growth * (1.0 if copula.standardize else copula.scale.square())
    growth = torch.as_tensor(growth, device=loc.device)
    mean, variance = mean.where(growth < 1, math.nan), variance.where(growth < 0.5, math.inf)
    return mean.to(loc.dtype), variance.to(loc.dtype)
