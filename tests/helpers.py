"""Models with known posteriors, and a short training loop."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from scipy import stats

from pyro_copula_guides.guides import AutoCopula

TRANSFORMS = ["identity", "yeo_johnson", "g_and_h"]
Y = torch.tensor([0.5, 1.5, 2.5])
COUNTS = torch.tensor([1.0, 0.0, 2.0])
EXACT = {"mean": stats.norm(4.5 / 4, 0.5), "rate": stats.gamma(5, scale=1 / 4)}


def conjugate(y=Y, counts=COUNTS):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


def train(model, guide, *args, steps=400, loss=None, rate=0.1):
    optimizer = ClippedAdam({"lr": rate, "lrd": 0.03 ** (1 / steps), "betas": (0.8, 0.95)})
    svi = SVI(model, guide, optimizer, loss or Trace_ELBO())
    return [svi.step(*args) for _ in range(steps)]


def particles(count=16, nesting=1):
    return Trace_ELBO(count, max_plate_nesting=nesting, vectorize_particles=True)


def assert_recovers(guide, exact=EXACT, tolerance=0.15):
    """Means within ``tolerance`` standard deviations, and spreads within that share."""
    draws = guide if isinstance(guide, dict) else guide.sample_posterior(20_000)
    for name, posterior in exact.items():
        mean, sd = draws[name].double().mean(0).numpy(), draws[name].double().std(0).numpy()
        assert (abs(mean - posterior.mean()) < tolerance * posterior.std()).all(), (name, mean)
        assert (abs(sd / posterior.std() - 1) < tolerance).all(), (name, sd)


def scrambled(guide, *args, size=0.3):
    """The guide, set up and moved to a generic point of its family."""
    guide(*args)
    with torch.no_grad():
        for parameter in guide.parameters():
            parameter.add_(size * torch.randn_like(parameter))
    return guide


def assert_same(first, second, **tolerances):
    torch.testing.assert_close(first, second, **tolerances)


def form(Guide, standardize):
    """The option for the paper's form, which only the flat guides have."""
    if not (standardize or issubclass(Guide, AutoCopula)):
        pytest.skip("no paper's form")
    return {} if standardize else {"standardize": False}
