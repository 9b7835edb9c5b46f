"""Eight hierarchical and state-space models on real data, centred or not as people write them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from . import datasets
from .models import mixed_logistic


def schools(sigma: Tensor, y: Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("y", dist.Normal(theta, sigma), obs=y)


def radon(county: Tensor, floor: Tensor, y: Tensor, centred: bool = True) -> None:
    """An intercept and a slope for each county."""
    sigma_y = pyro.sample("sigma_y", dist.HalfNormal(1.0))
    effects = []
    counties = pyro.plate("counties", int(county.max()) + 1)
    for name in ["alpha", "beta"]:
        sigma = pyro.sample(f"sigma_{name}", dist.HalfNormal(1.0))
        mu = pyro.sample(f"mu_{name}", dist.Normal(0.0, 10.0))
        with counties:
            value = pyro.sample(name, dist.Normal(mu, sigma) if centred else dist.Normal(0.0, 1.0))
        effects.append((value if centred else mu + sigma * value).index_select(-1, county))
    with pyro.plate("homes", len(y)):
        pyro.sample("log_radon", dist.Normal(effects[0] + floor * effects[1], sigma_y), obs=y)


def irt(y: Tensor) -> None:
    """Each of the items, along the rows, has a difficulty and a discrimination."""
    sigma_theta = pyro.sample("sigma_theta", dist.HalfCauchy(2.0))
    sigma_a = pyro.sample("sigma_a", dist.HalfCauchy(2.0))
    sigma_b = pyro.sample("sigma_b", dist.HalfCauchy(2.0))
    mu_b = pyro.sample("mu_b", dist.Normal(0.0, 5.0))
    with pyro.plate("people", y.shape[1]):
        theta = pyro.sample("theta", dist.Normal(0.0, sigma_theta))
    with pyro.plate("items", y.shape[0]):
        log_a = pyro.sample("log_a", dist.Normal(0.0, sigma_a))
        b = pyro.sample("b", dist.Normal(mu_b, sigma_b))
        logits = log_a.exp().unsqueeze(-1) * (theta.unsqueeze(-2) - b.unsqueeze(-1))
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)


def batting(hits: Tensor) -> None:
    mean = pyro.sample("mean", dist.Uniform(0.0, 1.0))
    size = pyro.sample("size", dist.LogNormal(4.0, 1.5))
    with pyro.plate("players", len(hits)):
        p = pyro.sample("p", dist.Beta(mean * size, (1 - mean) * size))
        pyro.sample("hits", dist.Binomial(45, p), obs=hits)


def random_walk(name: str, step: Tensor, length: int, centred: bool = True) -> Tensor:
    """A walk from 0 with normal increments, as one site. Call it inside a plate over time."""
    if not centred:
        return step * pyro.sample(f"{name}_steps", dist.Normal(0.0, 1.0)).cumsum(-1)
    walk = pyro.sample(name, dist.Normal(torch.zeros(length), 1.0).mask(False))
    before = torch.nn.functional.pad(walk[..., :-1], [1, 0])
    pyro.factor(f"{name}_prior", dist.Normal(before, step).log_prob(walk))
    return walk


def nile(y: Tensor, centred: bool = True) -> None:
    start = pyro.sample("start", dist.Normal(10.0, 5.0))
    step = pyro.sample("step", dist.HalfNormal(2.0))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("years", len(y)):
        level = random_walk("level", step, len(y), centred)
        pyro.sample("y", dist.Normal(start + level, noise), obs=y)


def volatility(y: Tensor, centred: bool = True) -> None:
    start = pyro.sample("start", dist.Normal(0.0, 2.0))
    step = pyro.sample("step", dist.HalfNormal(0.5))
    with pyro.plate("days", len(y)):
        h = random_walk("h", step, len(y), centred)
        pyro.sample("y", dist.Normal(0.0, (start + h).exp()), obs=y)


#: Each model, and what loads its arguments.
HIERARCHIES: dict[str, tuple[Callable[..., None], Callable[[], tuple[Any, ...]]]] = {
    "schools": (schools, datasets.schools),
    "radon": (radon, datasets.radon),
    "radon_noncentred": (partial(radon, centred=False), datasets.radon),
    "polypharmacy": (mixed_logistic, datasets.polypharmacy),
    "irt": (irt, datasets.irt),
    "batting": (batting, lambda: (datasets.r_column("pscl", "EfronMorris", "r"),)),
    "nile": (nile, lambda: (datasets.r_column("datasets", "Nile", "value") / 100,)),
    "volatility": (volatility, lambda: (datasets.r_column("MASS", "SP500", "dat")[-1000:],)),
}
