"""Under autocast, the model works in half precision and the guide does not."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam

from .test_accelerators import GUIDES


def regression(x, y):
    weights = pyro.sample("weights", dist.Normal(0.0, 3.0).expand([3]).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ weights, 1.0), obs=y)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("gradient", ["path", "total"])
@pytest.mark.parametrize("Guide", GUIDES)
def test_draws_and_densities_are_as_without_it(Guide, gradient, dtype):
    data = torch.randn(20, 3), torch.randn(20)
    guide = Guide(regression, rank=1, gradient=gradient)

    def scored_draw():
        pyro.set_rng_seed(0)
        trace = poutine.trace(guide).get_trace(*data)
        trace.compute_score_parts()
        return [
            site[key] for _, site in trace.iter_stochastic_nodes() for key in ("value", "log_prob")
        ]

    with torch.autocast("cpu", dtype):
        guide(*data)
        found = scored_draw()
    assert all(map(torch.equal, found, scored_draw()))


@pytest.mark.slow
@pytest.mark.parametrize("Guide", GUIDES)
def test_the_warm_start_is_taken_and_kept(Guide):
    x = torch.randn(50, 3)
    y = x @ torch.tensor([4.0, -2.0, 1.0]) + torch.randn(50)
    guide = Guide(regression, rank=1)
    svi = SVI(regression, guide, Adam({"lr": 0.01}), Trace_ELBO())
    with torch.autocast("cpu", torch.bfloat16):
        for _ in range(30):
            svi.step(x, y)
    exact = torch.linalg.solve(x.T @ x + torch.eye(3) / 9, x.T @ y)
    assert guide.warm_started
    assert torch.allclose(guide.median()["weights"], exact, atol=0.05)
