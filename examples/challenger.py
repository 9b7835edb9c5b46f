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


def unscaled_model(fahrenheit: Tensor, damage: Tensor | None = None) -> None:
    """The same regression on the temperatures as they were measured, for any batch of flights."""
    intercept = pyro.sample("intercept", dist.Normal(0.0, 100.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("flights", len(FAHRENHEIT), subsample=fahrenheit):
        pyro.sample("damage", dist.Bernoulli(logits=intercept + slope * fahrenheit), obs=damage)


class Exact(NamedTuple):
    log_evidence: float
    draws: dict[str, Tensor]


def exact_posterior(num_samples: int = 200_000, *, unscaled: bool = False) -> Exact:
    """By summing the joint density over a fine grid, for ``model`` or for ``unscaled_model``."""
    step = 0.02
    grid = torch.cartesian_prod(torch.arange(-9, 4, step), torch.arange(-3, 16, step))

    def latents(points: Tensor) -> dict[str, Tensor]:
        at_70, cold = points.T
        if unscaled:
            return {"intercept": at_70 + 7 * cold, "slope": -cold / 10}
        return {"intercept": at_70, "cold": cold}

    prior = dist.Normal(0.0, torch.tensor([100.0, 1.0] if unscaled else [10.0, 10.0]))
    logits = grid[:, :1] + grid[:, 1:] * (70 - FAHRENHEIT) / 10
    log_joint = prior.log_prob(torch.stack([*latents(grid).values()], -1)).sum(-1)
    log_joint += dist.Bernoulli(logits=logits).log_prob(DAMAGE).sum(-1)
    cells = grid[torch.multinomial(log_joint.softmax(0), num_samples, replacement=True)]
    area = step**2 / (10 if unscaled else 1)
    log_evidence = (log_joint.double().exp().sum() * area).log()
    return Exact(float(log_evidence), latents(cells + step * (torch.rand_like(cells) - 0.5)))
