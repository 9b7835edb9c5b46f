"""Hierarchies on simulated data, which played no part in tuning the structured guide."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

Case = tuple[Callable[..., None], tuple[Any, ...]]


def _noise(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def _counts(rate: Tensor) -> Tensor:
    return torch.poisson(rate, torch.Generator().manual_seed(9))


def three_levels(counts: Tensor) -> None:
    """Poisson counts of clinics, within regions."""
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    between, within = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ["between", "within"])
    with pyro.plate("regions", counts.shape[0], dim=-2):
        region = pyro.sample("region", dist.Normal(mean, between))
        with pyro.plate("clinics", counts.shape[1], dim=-1):
            clinic = pyro.sample("clinic", dist.Normal(region, within))
            pyro.sample("counts", dist.Poisson(clinic.exp()), obs=counts)


def autoregression(counts: Tensor) -> None:
    """Poisson counts over a first-order autoregression, written as a loop of scalar sites."""
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    memory = pyro.sample("memory", dist.Uniform(-1.0, 1.0))
    step = pyro.sample("step", dist.HalfNormal(1.0))
    states = [mean]
    for t in range(len(counts)):
        states.append(pyro.sample(f"x_{t}", dist.Normal(mean + memory * (states[-1] - mean), step)))
    pyro.sample("counts", dist.Poisson(torch.stack(states[1:], -1).exp()).to_event(1), obs=counts)


def gamma_rates(exposure: Tensor, counts: Tensor) -> None:
    shape, rate = (pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in ["shape", "rate"])
    with pyro.plate("units", len(counts)):
        failure = pyro.sample("failure", dist.Gamma(shape, rate))
        pyro.sample("counts", dist.Poisson(failure * exposure), obs=counts)


def sparse_regression(x: Tensor, y: Tensor) -> None:
    """A horseshoe: each coefficient has a scale of its own."""
    overall = pyro.sample("overall", dist.HalfCauchy(0.2))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("columns", x.shape[1]):
        own = pyro.sample("own", dist.HalfCauchy(1.0))
        beta = pyro.sample("beta", dist.Normal(0.0, overall * own))
    pyro.sample("y", dist.Normal(x @ beta, noise).to_event(1), obs=y)


def one_way(y: Tensor, batch_size: int | None = None) -> None:
    """Normal effects with unit noise; with many groups, its posterior is known."""
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    tau = pyro.sample("tau", dist.HalfNormal(5.0))
    with pyro.plate("groups", len(y), subsample_size=batch_size) as rows:
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mu, tau)), 1.0), obs=y[rows])


def one_way_data(size: int) -> Tensor:
    return 3 + 5**0.5 * _noise(size)


def simulated_hierarchies() -> dict[str, Case]:
    clinics = 1.5 + 0.7 * _noise(10, 1) + 0.4 * _noise(10, 6, seed=1)
    lags = (torch.arange(30).unsqueeze(-1) - torch.arange(30)).float()
    states = 2 + (0.8**lags).tril() @ (0.5 * _noise(30, seed=2))
    exposure = (1 + _noise(40, seed=3)).exp()
    return {
        "three levels": (three_levels, (_counts(clinics.exp()),)),
        "autoregression": (autoregression, (_counts(states.exp()),)),
        "gamma rates": (gamma_rates, (exposure, _counts(exposure * _noise(40, seed=4).exp()))),
    }


def simulated_sparse_regression() -> Case:
    x = _noise(60, 20) + 0.5 * _noise(60, 1, seed=1)
    return sparse_regression, (x, x[:, :3] @ torch.tensor([2.0, -1.0, 0.5]) + _noise(60, seed=2))
