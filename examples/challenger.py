"""O-ring damage on the 23 shuttle flights before Challenger, with the exact posterior.

The data are NASA's, as analysed by Dalal, Fowlkes and Hoadley (1989).
"""

from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

_DAMAGED = [53, 57, 58, 63, 70, 70, 75]
_INTACT = [66, 67, 67, 67, 68, 69, 70, 70, 72, 73, 75, 76, 76, 78, 79, 81]
FAHRENHEIT = torch.tensor(_DAMAGED + _INTACT, dtype=torch.get_default_dtype())
DAMAGE = torch.tensor([1.0] * len(_DAMAGED) + [0.0] * len(_INTACT))


def model(fahrenheit: Tensor, damage: Tensor | None = None, weight: float = 1.0) -> None:
    """The log odds of damage are ``intercept`` at 70 F, and rise by ``cold`` for each 10 F less."""
    intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
    cold = pyro.sample("cold", dist.Normal(0.0, 10.0))
    with pyro.plate("flights", len(fahrenheit)), pyro.poutine.scale(scale=weight):
        logits = intercept + cold * (70 - fahrenheit) / 10
        pyro.sample("damage", dist.Bernoulli(logits=logits), obs=damage)


class Exact(NamedTuple):
    log_evidence: float
    draws: dict[str, Tensor]


def exact_posterior(num_samples: int = 200_000) -> Exact:
    """By summing the joint density over a fine grid."""
    step = 0.02
    grid = torch.cartesian_prod(torch.arange(-9, 4, step), torch.arange(-3, 16, step))
    logits = grid[:, :1] + grid[:, 1:] * (70 - FAHRENHEIT) / 10
    log_joint = dist.Normal(0.0, 10.0).log_prob(grid).sum(-1)
    log_joint += dist.Bernoulli(logits=logits).log_prob(DAMAGE).sum(-1)
    cells = grid[torch.multinomial(log_joint.softmax(0), num_samples, replacement=True)]
    intercept, cold = (cells + step * (torch.rand_like(cells) - 0.5)).T
    log_evidence = (log_joint.double().exp().sum() * step**2).log()
    return Exact(float(log_evidence), {"intercept": intercept, "cold": cold})
