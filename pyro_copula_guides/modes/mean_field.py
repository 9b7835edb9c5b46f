"""Fit many independent normals at once, each to whichever mode it starts near."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics import limit_log_scale
from .settings import SEARCH

#: Gives a log density and its gradient at each row of a matrix.
Density = Callable[[Tensor], tuple[Tensor, Tensor]]


class Normals(NamedTuple):
    """Distributions of independent latents in unconstrained space, one to a row."""

    loc: Tensor
    scale: Tensor

    def rows(self, index: Tensor | list[int] | slice) -> "Normals":
        return Normals(self.loc[index], self.scale[index])


class Estimate(NamedTuple):
    #: Each row's ELBO up to a constant; minus infinity if the model fails there.
    elbo: Tensor
    #: Its gradients, which are zero if it fails.
    by_loc: Tensor
    by_log_scale: Tensor


def random_signs(like: Tensor) -> Tensor:
    """Noise with a normal's variance, whose square has no variance at all."""
    return torch.empty_like(like).bernoulli_().mul_(2).sub_(1)


def estimate(density: Density, normals: Normals, noise: Tensor) -> Estimate:
    """From one mirrored pair of draws for each row."""
    offset = normals.scale * noise
    heights, slopes = density(torch.cat([normals.loc + offset, normals.loc - offset]))
    (up, down), heights = slopes.chunk(2), heights.reshape(2, -1)
    elbo = heights.mean(0) + normals.scale.log().sum(-1, dtype=torch.float64)
    by_loc, by_log_scale = (up + down) / 2, (up - down) * offset / 2 + 1
    failed = ~(elbo + by_log_scale.sum(-1)).isfinite()
    gradients = (x.masked_fill_(failed.unsqueeze(-1), 0.0) for x in (by_loc, by_log_scale))
    return Estimate(elbo.masked_fill(failed, -math.inf), *gradients)


def climb(density: Density, normals: Normals, units: Tensor | None, steps: int) -> Normals:
    """Adam with a falling rate. A row at which the model fails steps back and narrows.

    :param units: Of each location's steps. Without them, a location moves by its own scale.
    """
    now = last_good = torch.stack([normals.loc, normals.scale.log()])
    mean, square = torch.zeros_like(now), torch.zeros_like(now)
    first, last = SEARCH.rates
    for step in range(steps):
        normals = Normals(now[0], limit_log_scale(now[1]).exp())
        found = estimate(density, normals, random_signs(normals.loc))
        gradient = torch.stack([found.by_loc, found.by_log_scale]).clamp_(-1e15, 1e15)
        # The memory is short, as the first gradients can be many orders larger than later ones.
        mean.lerp_(gradient, max(0.4, 1 / (step + 1)))
        square.lerp_(gradient.square(), max(0.2, 1 / (step + 1)))
        move = mean / square.sqrt().add_(1e-20) * (first * (last / first) ** (step / steps))
        move[0] *= normals.scale if units is None else units
        move[1] *= 2
        is_good = found.elbo.isfinite().unsqueeze(-1)
        last_good = torch.where(is_good, now, last_good)
        last_good[1] -= 1.0 * ~is_good
        now = torch.addcmul(last_good, move, is_good)
    return Normals(now[0], limit_log_scale(now[1]).exp())
