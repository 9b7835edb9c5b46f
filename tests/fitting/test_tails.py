"""The shapes and the slant reach their optimum, however tightly the latents are correlated."""

from functools import cache

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam

from benchmarks.optimum import TAILS, Posterior
from examples.skewed import SKEWED
from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula, fit
from pyro_copula_guides.core.guides.mixing import FactorMixing
from pyro_copula_guides.distributions import DenseCorrelation, FactorCorrelation
from pyro_copula_guides.fitting import shapes
from pyro_copula_guides.fitting.whitening import freedom_of

from ..helpers import assert_same, scrambled


@cache
def posterior_of(name):
    model, load = SKEWED[name]
    return Posterior(model, load())


@cache
def optimum_of(name, transform):
    return posterior_of(name).optimum(transform)


def tails_after(name, kind, steps=None, rate=0.01, **options):
    """By ``fit``, or after some steps of ``SVI``."""
    model, load = SKEWED[name]
    guide, args = kind(model, **options), load()
    if steps is None:
        assert fit(model, guide, *args, progress_bar=False).converged
    svi = SVI(model, guide, Adam({"lr": rate}), Trace_ELBO())
    for _ in range(steps or 0):
        svi.step(*args)
    return posterior_of(name).columns(guide.quantiles(TAILS))


def test_the_independent_optimum_of_a_log_normal_posterior_is_that_posterior():
    def model():
        pyro.sample("x", dist.LogNormal(1.0, 0.5))

    posterior, exact = Posterior(model, ()), (1 + 0.98 * torch.tensor([[-1.0], [1]])).exp()
    assert posterior.distance(posterior.exact, exact) < 0.01
    assert posterior.distance(posterior.optimum("yeo_johnson"), exact) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("steps", "transform", "rank"),
    [(None, "yeo_johnson", "full"), (1, "yeo_johnson", 1), (1, "g_and_h", "full")],
)
def test_correlated_shapes_reach_their_optimum(steps, transform, rank):
    """Normal margins are 0.45 standard deviations from it."""
    found = tails_after("shuttle", AutoGaussianCopula, steps, transform=transform, rank=rank)
    assert posterior_of("shuttle").distance(found, optimum_of("shuttle", transform)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "rate"), [(None, 0), (1000, 0.05)])
@pytest.mark.parametrize("name", ["gearbox", "engine", "leukaemia", "failures"])
def test_the_optimum_is_reached_and_held(name, steps, rate):
    found = tails_after(name, AutoGaussianCopula, steps, rate)
    assert posterior_of(name).distance(found, optimum_of(name, "yeo_johnson")) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("rank", ["full", 2])
@pytest.mark.parametrize("name", SKEWED)
def test_the_warm_start_finds_the_slant(name, rank):
    found = tails_after(name, AutoSkewNormalCopula, 1, rank=rank)
    assert posterior_of(name).distance(found, posterior_of(name).exact) < 0.3


@pytest.mark.slow
def test_a_tied_pair_among_many_latents_gets_its_skew():
    model, load = SKEWED["shuttle"]

    def among_many(*args):
        pyro.sample("others", dist.Normal(torch.zeros(300), 1.0).to_event(1))
        model(*args)

    guide, posterior = AutoGaussianCopula(among_many, rank=2), posterior_of("shuttle")
    assert fit(among_many, guide, *load(), progress_bar=False).converged
    found = posterior.columns(guide.quantiles(TAILS))
    assert posterior.distance(found, optimum_of("shuttle", "yeo_johnson")) < 0.1


@pytest.mark.parametrize("options", [{"rank": "full"}, {"rank": 1, "standardize": False}])
def test_the_shapes_are_whitened_by_the_variance_of_their_score(options, float64, monkeypatch):
    def model():
        pyro.sample("z", dist.Normal(torch.zeros(3), 1.0).to_event(1))

    guide = scrambled(AutoGaussianCopula(model, init_scale=0.5, **options), size=0.1)
    guide.factor.data += torch.tensor([[2.0], [3.0], [-4.0]])
    copula = guide.get_posterior()
    monkeypatch.setattr(shapes, "_RIDGE", 0.0)
    with torch.no_grad():
        draws, own = copula.sample([40_000]), (copula.base.correlation, freedom_of(copula))
        root = shapes.shape_root(guide.margin[1:], copula, *own)
        scores = []
        for step in 1e-6 * torch.eye(3):
            guide.margin[1] += root.times(step.unsqueeze(0) * root.gain.sqrt())[0]
            scores.append(guide.get_posterior().log_prob(draws))
            guide.margin[1] -= root.times(step.unsqueeze(0) * root.gain.sqrt())[0]
        scores = (torch.stack(scores) - guide.get_posterior().log_prob(draws)) / 1e-6
    assert_same(scores.cov(), torch.eye(3), atol=0.3, rtol=0)


@settings(max_examples=20)
@given(st.integers(1, 6), st.booleans(), st.integers(0, 99))
def test_a_correlations_blocks_are_those_of_its_matrix(float64, size, is_dense, seed):
    torch.manual_seed(seed)
    factor = 3 * torch.randn(6, 6)
    correlation = DenseCorrelation(factor) if is_dense else FactorCorrelation(factor[:, :2])
    root, index = correlation.mix(torch.eye(correlation.noise_dim)), torch.randperm(6)[:size]
    expected = [x[index][:, index] for x in (root.T @ root, (root.T @ root).inverse())]
    assert_same(list(correlation.blocks(index)), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("rank", [2, 12])
def test_a_covariance_with_few_factors_is_recovered(rank, float64):
    factor, scale = 5 * torch.randn(10, 2), torch.randn(10).exp()
    covariance = (torch.eye(10) + factor @ factor.T) * scale.outer(scale)
    scale, factor = FactorMixing(rank, 10).closest_to(torch.linalg.cholesky(covariance))
    found = (torch.eye(10) + factor @ factor.T) * scale.outer(scale)
    assert (torch.linalg.eigvals(torch.linalg.solve(covariance, found)) - 1).abs().max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_counts_on_calendar_years_start_beside_a_wall(Guide, seed):
    years, counts = torch.arange(2001.0, 2013), torch.tensor([0.0, 0, 1, 0, 0, 1, 0, 1, 2, 1, 3, 2])

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 100.0))
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("years", 12):
            pyro.sample("y", dist.Poisson((level + slope * years).exp()), obs=counts)

    # On a grid over the slope and the log rate in the middle year.
    slopes, middles = torch.linspace(-0.2, 0.3, 1001).double(), torch.linspace(-3, 2, 400)[:, None]
    rates = (middles[..., None] + slopes[:, None] * (years - 2006)).exp()
    heights = dist.Poisson(rates).log_prob(counts).sum(-1) - slopes**2 / 2
    heights -= ((middles - 2006 * slopes) / 100) ** 2 / 2
    below = heights.logsumexp(0).softmax(0).cumsum(0)
    exact = slopes[torch.searchsorted(below, below.new_tensor([0.025, 0.975]))]
    pyro.set_rng_seed(seed)
    guide = Guide(model)
    assert fit(model, guide, progress_bar=False).converged
    assert_same(guide.quantiles([0.025, 0.975])["slope"], exact.float(), atol=0.005, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_hierarchy_on_calendar_years_has_its_ridge_after_the_warm_start(seed):
    group, years = torch.arange(240) % 30, 2000.0 + torch.arange(240) // 30
    y = 0.1 * (years - 2004) + torch.randn(30)[group] + torch.randn(240)

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1000.0))
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", 30):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
        with pyro.plate("rows", 240):
            pyro.sample("y", dist.Normal(level + slope * years + effect[group], 1.0), obs=y)

    # Every group has every year, so the effects say nothing about the slope.
    centred = years - years.mean()
    precision = centred @ centred + 1 + (years.mean() / 1000) ** 2
    exact = centred @ y / precision + torch.tensor([-1.96, 1.96]) / precision.sqrt()
    pyro.set_rng_seed(seed)
    guide = AutoStructuredCopula(model)
    SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO()).step()
    errors = (guide.quantiles([0.025, 0.975])["slope"] - exact) * precision.sqrt()
    assert errors.abs().max() < 0.4
