"""The margins' means and variances, by quadrature over the base."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..numerics import chunk_sizes
from .base import CopulaBase

#: Past 36 the normal density underflows; steps of 0.04 resolve all but the sharpest skew.
_REACH, _NODES = 36.0, 1801


def marginal_moments(
    base: CopulaBase, margins: Callable[[Tensor], Tensor], like: Tensor, tail_growth: Tensor | float
) -> tuple[Tensor, Tensor]:
    """The mean, which is NaN where it does not exist, and the variance, which may be infinite.

    :param like: Has the shape, dtype and device of the results.
    """
    grid = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64, device=like.device)
    grid = grid.reshape(-1, *[1] * like.dim())
    centre = margins(torch.zeros_like(grid[0]).expand(like.shape)).detach()
    mass = first = second = torch.zeros_like(centre)
    for x in grid.split(list(chunk_sizes(_NODES, centre.numel()))):
        density = base.marginal_log_prob(x).exp()
        offset = margins(x.expand(len(x), *centre.shape)) - centre
        mass = mass + density.sum(0)
        first = first + (density * offset).sum(0)
        second = second + (density * offset * offset).sum(0)
    mean, variance = centre + first / mass, second / mass - (first / mass).square()
    growth = torch.as_tensor(tail_growth, device=like.device)
    mean, variance = mean.where(growth < 1, math.nan), variance.where(growth < 0.5, math.inf)
    return mean.to(like.dtype), variance.to(like.dtype)
