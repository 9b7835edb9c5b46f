"""Modes whose shares are known in closed form or by quadrature."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, special, stats

from benchmarks.shares import CASES, evidence
from pyro_copula_guides import AutoStructuredCopula, InferResult, diagnose, fit, infer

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


@pytest.mark.parametrize("name", ["mixture prior", "collapsed walk", "collapsed effects"])
def test_modes_that_differ_in_a_scale_get_their_shares(name):
    case = CASES[name]()
    result = infer(case.model, progress_bar=False)
    assert result.converged
    assert case.is_inside(result.samples).float().mean() == pytest.approx(case.share, abs=0.05)


def test_fit_tries_a_collapsed_scale_at_other_sizes():
    y = (0.008 * torch.randn(400)).cumsum(0) + 0.04 * torch.randn(400)

    def model():
        drift = pyro.sample("drift", dist.LogNormal(-20.0, 5.0))
        steps = pyro.sample("steps", dist.Normal(torch.zeros(400), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(drift * steps.cumsum(-1), 0.04).to_event(1), obs=y)

    logs = torch.linspace(-8, -3, 500)
    heights = evidence(y / 0.04, logs.exp() / 0.04, torch.ones(400, 400).tril())
    exact = logs[(heights - (logs + 20) ** 2 / 50).argmax()].exp()
    fit(model, guide := AutoStructuredCopula(model), progress_bar=False)
    assert guide.median()["drift"].item() == pytest.approx(exact.item(), rel=0.1)


def test_a_close_guide_to_a_dozen_groups_is_not_said_to_miss_mass():
    y = 1 + torch.randn(12, 1) + 0.5 * torch.randn(12, 4)

    def model():
        mean, spread = (
            pyro.sample("mean", dist.Normal(0.0, 5.0)),
            pyro.sample("spread", dist.HalfNormal(2.0)),
        )
        with pyro.plate("groups", 12):
            effect = pyro.sample("effect", dist.Normal(mean, spread))
            pyro.sample("y", dist.Normal(effect.unsqueeze(-1), 0.5).to_event(1), obs=y)

    fit(model, guide := AutoStructuredCopula(model), progress_bar=False)
    assert not any("mass" in line for _ in range(5) for line in diagnose(model, guide).advice)


def test_a_latent_without_a_gradient_gets_its_posterior():
    years = torch.arange(100.0)
    counts = torch.poisson(torch.where(years < 40, 3.0, 1.0))

    def model():
        switch = pyro.sample("switch", dist.Uniform(0.0, 100.0))
        early, late = (pyro.sample(name, dist.Exponential(1.0)) for name in ("early", "late"))
        with pyro.plate("years", 100):
            pyro.sample(
                "counts", dist.Poisson(torch.where(years < switch, early, late)), obs=counts
            )

    sums, lengths = counts.cumsum(0), years + 1
    halves = [(sums, lengths), (sums[-1] - sums, 100 - lengths)]
    exact = sum((n + 1).lgamma() - (n + 1) * (t + 1).log() for n, t in halves).softmax(0)
    result = infer(model, max_steps=10_000, progress_bar=False)
    assert result.converged
    found = result.samples["switch"].long().bincount(minlength=100) / 4000
    assert (found - exact).cumsum(0).abs().max() < 0.04


@pytest.mark.parametrize("name", ["choice, centred", "choice, non-centred"])
def test_no_verdict_passes_one_value_of_a_discrete_latent_for_both(name):
    model = pyro.infer.config_enumerate(CASES[name]().model)
    guide = AutoStructuredCopula(pyro.poutine.block(model, hide=["choice"]))
    fit(model, guide, progress_bar=False)
    assert "of the posterior's mass" in diagnose(model, guide).advice[0]
