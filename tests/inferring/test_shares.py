"""Modes whose shares are known in closed form or by quadrature."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, special, stats

from pyro_copula_guides import InferResult, infer

pytestmark = pytest.mark.slow


def test_each_value_of_a_discrete_latent_gets_its_share_among_many_latents(tmp_path):
    y = torch.randn(20)
    y *= 1.28 / y.square().mean().sqrt()

    def model():
        is_wide = pyro.sample("is_wide", dist.Bernoulli(0.5))
        with pyro.plate("rows", 20):
            effect = pyro.sample("effect", dist.Normal(0.0, 0.3 + is_wide))
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    evidences = [stats.norm(0, math.hypot(s, 1)).logpdf(y).sum() for s in (0.3, 1.3)]
    result = infer(model, seed=0, progress_bar=False)
    assert result.converged
    share = result.samples["is_wide"].mean().item()
    assert share == pytest.approx(special.softmax(evidences)[1], abs=0.05)
    assert result.log_evidence == pytest.approx(special.logsumexp(evidences, b=0.5), abs=0.1)
    result.save(tmp_path / "result.pt")
    assert InferResult.load(tmp_path / "result.pt", model).guide().keys() == {"effect"}


def test_a_value_that_the_data_rule_out_is_never_drawn():
    def model():
        trials = pyro.sample("trials", dist.Categorical(torch.ones(3))).float()
        pyro.sample("wins", dist.Binomial(trials, 0.5, validate_args=False), obs=torch.tensor(1.0))
        pyro.sample("effect", dist.Normal(0.0, 1.0).expand([20]).to_event(1))

    counts = infer(model, seed=0, progress_bar=False).samples["trials"].bincount() / 4000
    assert counts.tolist() == pytest.approx([0, 0.5, 0.5], abs=0.04)


def test_a_mode_carries_the_weight_of_its_copies():
    def model():
        with pyro.plate("roots", 3):
            root = pyro.sample("root", dist.Normal(0.2, 1.0))
            pyro.sample("square", dist.Normal(root**2, 0.3), obs=torch.tensor(4.0))

    grid = np.linspace(-3, 3, 6001)
    density = stats.norm(0.2, 1).pdf(grid) * stats.norm(grid**2, 0.3).pdf(4)
    positive = integrate.trapezoid(density * (grid > 0)) / integrate.trapezoid(density)
    result = infer(model, seed=0, progress_bar=False)
    assert result.converged
    counts = (result.samples["root"] > 0).sum(-1).bincount() / 4000
    assert counts.tolist() == pytest.approx(stats.binom(3, positive).pmf(range(4)), abs=0.04)


def test_modes_that_a_deterministic_site_tells_apart_are_no_copies():
    beacons, harbour = torch.tensor([[-3.0, 0], [0, 0], [4, 0]]), torch.tensor([0.0, 5])
    measured = (beacons - torch.tensor([1.0, 2])).norm(dim=-1)

    def model():
        position = pyro.sample("position", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
        pyro.deterministic("to_harbour", (position - harbour).norm())
        with pyro.plate("beacons", 3):
            distances = (beacons - position).norm(dim=-1)
            pyro.sample("distance", dist.Normal(distances, 0.1), obs=measured)

    result = infer(model, seed=0, progress_bar=False)
    assert result.converged
    is_north = result.samples["position"][:, 1] > 0
    assert is_north.float().mean().item() == pytest.approx(0.5, abs=0.05)
