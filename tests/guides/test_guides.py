import copy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer.autoguide import AutoContinuous, init_to_value
from scipy import stats
from torch.autograd import grad

from pyro_copula_guides import AutoGaussianCopula, diagnose, fit
from pyro_copula_guides.core.guides.mixing import resolve_rank
from pyro_copula_guides.transforms import GAndHTransform

from ..helpers import (
    TRANSFORMS,
    assert_recovers,
    assert_same,
    conjugate,
    form,
    particles,
    scrambled,
    train,
)

PRIORS = {
    "positive": dist.Gamma(3.0, 2.0),
    "interval": dist.Uniform(-1.0, 3.0),
    "simplex": dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])),
    "correlation": dist.LKJCholesky(3, 4.0),
    "covariance": dist.Wishart(torch.tensor(6.0), torch.eye(2)),
}
ORDERED = dist.ImproperUniform(constraints.ordered_vector, (), (2,))


def every_support():
    with pyro.plate("outer", 2, dim=-2):
        with pyro.plate("inner", 3, dim=-1):
            for name, prior in PRIORS.items():
                pyro.sample(name, prior)
        pyro.sample("ordered", ORDERED)
        pyro.sample("negative", dist.ImproperUniform(constraints.less_than(0.0), (), ()))


@pytest.mark.parametrize("rank", [0, 1, "full"])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_every_variant_starts_at_the_initial_value_and_trains(Guide, transform, standardize, rank):
    start = {"mean": torch.tensor(-3.0), "rate": torch.tensor(20.0)}
    options = {"transform": transform} | form(Guide, standardize)
    for gradient in ["path", "total"]:
        pyro.clear_param_store()
        guide = Guide(
            conjugate,
            init_to_value(values=start),
            0.1,
            rank,
            gradient=gradient,
            warm_start=False,
            **options,
        )
        guide()
        assert isinstance(guide, AutoContinuous)
        assert_same(guide.median(), start)
        low, high = guide.quantiles([0.1587, 0.8413])["mean"]
        assert float(high - low) == pytest.approx(0.2, rel=0.02)
        losses = train(conjugate, guide, steps=15)
        assert losses[-1] < losses[0] - 10


@pytest.mark.slow
def test_every_support_in_nested_plates(Guide):
    guide = scrambled(Guide(every_support))
    draws, levels = guide.sample_posterior(20_000), torch.tensor([0.1, 0.5, 0.9])
    model_trace = poutine.trace(poutine.replay(every_support, poutine.trace(guide).get_trace()))
    for name, site in model_trace.get_trace().iter_stochastic_nodes():
        if name in ("outer", "inner"):
            continue
        assert draws[name].shape == (20_000, *site["fn"].shape())
        assert not draws[name].requires_grad
        assert site["fn"].support.check(draws[name][:100]).all()
        assert site["fn"].support.check(guide.median()[name]).all()
        expected = draws[name].quantile(levels, dim=0)
        assert_same(guide.quantiles(levels)[name], expected, atol=0.03, rtol=0.05)
    assert np.isfinite(train(every_support, guide, steps=2, loss=particles(2, nesting=2))).all()


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.slow
def test_jacobians_make_a_prior_integrate_to_one(Guide, name):
    def model():
        pyro.sample("z", PRIORS[name])

    guide = Guide(model)
    fit(model, guide, progress_bar=False)
    report = diagnose(model, guide)
    assert report.log_evidence == pytest.approx(0, abs=0.05)
    assert -0.2 < report.elbo < 0.005


def test_yeo_johnson_finds_the_skew_that_a_gaussian_misses():
    def model():
        pyro.sample("z", dist.Gamma(1.0, 1.0))

    levels, errors = [0.02, 0.5, 0.98], {}
    for transform in ["identity", "yeo_johnson"]:
        pyro.clear_param_store()
        guide = AutoGaussianCopula(model, transform=transform)
        train(model, guide, steps=300, loss=particles())
        fitted = guide.quantiles(levels)["z"].numpy()
        errors[transform] = abs(np.log(fitted / stats.expon.ppf(levels))).max()
    assert errors["yeo_johnson"] < 0.3 < 1.0 < errors["identity"]


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_path_and_total_gradients_have_the_same_mean(Guide, transform, standardize, float64):
    guide = Guide(
        conjugate, init_scale=0.4, rank=1, transform=transform, **form(Guide, standardize)
    )
    scrambled(guide)
    gradients = []
    for guide.gradient in ["path", "total"]:
        pyro.set_rng_seed(1)
        loss = particles(200_000).differentiable_loss(conjugate, guide)
        gradients.append(grad(loss, list(guide.parameters())))
    assert_same(*gradients, atol=0.02, rtol=0)


@pytest.mark.parametrize("rank", [0, 2, "full"])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_path_gradient_vanishes_when_the_guide_is_the_target(Guide, transform, rank, float64):
    target = dist.Normal(torch.zeros(3), 1.0).to_event(1)

    def model():
        pyro.sample("z", target)

    guide = scrambled(Guide(model, rank=rank, transform=transform))
    with torch.no_grad():
        target = copy.deepcopy(guide).requires_grad_(False).get_posterior()
    sizes = {}
    for guide.gradient in ["path", "total"]:
        loss = pyro.infer.Trace_ELBO().differentiable_loss(model, guide)
        sizes[guide.gradient] = max(g.abs().max() for g in grad(loss, list(guide.parameters())))
    assert sizes["path"] < 1e-8 < 0.1 < sizes["total"]


@pytest.mark.slow
def test_a_standardized_fit_does_not_depend_on_units(Guide, float64):
    def model(shift, scale):
        pyro.sample("z", dist.Gumbel(shift, scale))

    bounds = []
    for args in [(0.0, 1.0), (500.0, 0.01), (-3.0, 1e4)]:
        pyro.clear_param_store()
        guide = Guide(model)
        fit(model, guide, *args, progress_bar=False)
        bounds.append(diagnose(model, guide, *args).elbo)
    assert min(bounds) > -0.01  # the best Gaussian has -0.08


@pytest.mark.parametrize("gradient", ["path", "total"])
def test_training_never_calls_the_numerical_inverse(Guide, gradient, monkeypatch):
    monkeypatch.setattr(GAndHTransform, "_inverse", lambda *_: pytest.fail("it was called"))
    guide = Guide(conjugate, transform="g_and_h", gradient=gradient)
    train(conjugate, guide, loss=particles(), steps=30, rate=0.01)
    assert_recovers(guide)


@pytest.mark.slow
@given(st.lists(st.integers(1, 3), max_size=2), st.lists(st.integers(1, 3), max_size=2))
def test_shapes(batch, event):
    def model():
        with pyro.plate_stack("plates", batch):
            pyro.sample("z", dist.LogNormal(0.0, 1.0).expand(event).to_event(len(event)))

    pyro.clear_param_store()
    guide, shape = AutoGaussianCopula(model, rank=2), (*batch, *event)
    assert guide()["z"].shape == guide.median()["z"].shape == shape
    assert guide.quantiles([0.5])["z"].shape == guide.sample_posterior(1)["z"].shape == (1, *shape)


@pytest.mark.parametrize(
    ("size", "rank"),
    [(1, "full"), (128, "full"), (129, 12), (10**4, 100), (10**5, 10), (10**6, 10)],
)
def test_default_rank(size, rank):
    assert resolve_rank(None, size) == rank


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("rank", value) for value in (-1, 1.5, "dense", True)],
        *[("init_scale", value) for value in (0, -1.0, float("nan"), "1")],
        ("transform", "box_cox"),
        ("standardize", "no"),
        ("gradient", "score"),
        ("init_loc_fn", 0.1),
    ],
)
def test_bad_arguments_are_named(Guide, name, value):
    form(Guide, name != "standardize")
    with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
        Guide(conjugate, **{name: value})


def test_bad_method_arguments_are_named(Guide):
    guide = scrambled(Guide(conjugate))
    with pytest.raises(ValueError, match="quantiles must be"):
        guide.quantiles([5, 95])
    with pytest.raises(ValueError, match="num_samples must be"):
        guide.sample_posterior(0)


def test_unusable_models_are_refused(Guide):
    with pytest.raises(ValueError, match=r"(?s)discrete sample site 'k'.*enumerat"):
        Guide(lambda: pyro.sample("k", dist.Bernoulli(0.5)))()
    with pytest.raises(ValueError, match="no latent variables"):
        Guide(lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.zeros(())))()
    with pytest.raises(ValueError, match="starting value of site 'rate'"):
        Guide(conjugate, init_to_value(values={"rate": torch.tensor(-1.0)}))()
    with pytest.raises(ValueError, match=r"rank='full' takes at most 4096.*Use rank=71"):
        Guide(
            lambda: pyro.sample("z", dist.Normal(torch.zeros(5000), 1.0).to_event(1)), rank="full"
        )()
