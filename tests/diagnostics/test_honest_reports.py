"""Verdicts and exports describe what the user is given."""

import warnings
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.importance import vectorized_importance_weights

from pyro_copula_guides import AutoGaussianCopula, diagnose, fit, refine, to_arviz

from ..helpers import COUNTS, Y, assert_same, conjugate, scrambled

QUIET = {"progress_bar": False}


def fitted(model, kind=AutoGaussianCopula):
    guide = kind(model)
    fit(model, guide, **QUIET)
    return guide


@pytest.mark.slow
def test_the_effective_size_is_that_of_the_draws_returned():
    result = refine(conjugate, fitted(conjugate), num_samples=100, **QUIET)
    assert 30 < result.effective_sample_size <= len(result.samples["mean"]) == 100


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_copula_guides.ConvergenceWarning")
def test_no_verdict_passes_a_posterior_that_the_dtype_cuts_off():
    def model():
        p = pyro.sample("p", dist.Beta(0.01, 0.01))
        pyro.sample("y", dist.Binomial(10, p), obs=torch.tensor(10.0))

    guide = fitted(model)
    for report in (diagnose(model, guide), refine(model, guide, max_steps=1500, **QUIET)):
        assert "Not " in str(report)
        assert "'p'" in str(report)
        assert "float64" in str(report)


def test_a_point_estimate_of_one_site_is_refused():
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(0.0, 1.0))

    def guide():
        pyro.sample("a", dist.Delta(torch.tensor(3.0)))
        pyro.sample("b", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="point estimate of site 'a'"):
        diagnose(model, guide)


def test_rows_whose_log_likelihood_rounds_to_zero_are_kept():
    x = torch.tensor([0.1, 50.0, 90.0])

    def model():
        b = pyro.sample("b", dist.Normal(3.0, 0.1))
        with pyro.plate("rows", 3):
            logits = torch.stack([b * x, -b * x], -1)
            pyro.sample("y", dist.Categorical(logits=logits), obs=torch.zeros(3).long())

    tree = to_arviz(model, AutoGaussianCopula(model), num_samples=5)
    assert tree.log_likelihood["y"].shape == (1, 5, 3)


@pytest.mark.slow
def test_an_observation_that_bounds_a_latent_is_named_and_the_rewrite_works():
    times = torch.tensor([2.0, 2.5, 3.0, 6.0])

    def model(bounded=False):
        if bounded:
            below = dist.ImproperUniform(dist.constraints.less_than(times.min()), (), ())
            onset = pyro.sample("onset", below)
            pyro.factor("prior", dist.Normal(0.0, 10.0).log_prob(onset))
        else:
            onset = pyro.sample("onset", dist.Normal(0.0, 10.0))
        pyro.sample("waits", dist.Exponential(1.0).expand([4]).to_event(1), obs=times - onset)

    with pytest.raises(ValueError, match=r"observed site 'waits'(.|\n)*less_than"):
        fitted(model)
    pyro.clear_param_store()
    draws = fitted(partial(model, True)).sample_posterior(8000)
    assert draws["onset"].mean() == pytest.approx(1.75, abs=0.02)


def test_a_bound_of_the_users_own_gets_the_total_gradient(Guide, float64):
    gradients = []
    for gradient in ("path", "total"):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = scrambled(Guide(conjugate, gradient=gradient))
        weights, *_ = vectorized_importance_weights(
            conjugate, guide, num_samples=8, max_plate_nesting=1
        )
        gradients.append(torch.autograd.grad(weights.logsumexp(0), guide.loc))
    assert_same(*gradients)


@pytest.mark.parametrize(
    "observe",
    [
        lambda fn: pyro.sample("y", fn.expand([3]).to_event(1), obs=Y),
        lambda fn: pyro.factor("y", fn.log_prob(Y).sum()),
    ],
)
def test_a_likelihood_that_is_not_pointwise_gets_a_warning(observe):
    def model():
        observe(dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0))

    with pytest.warns(UserWarning, match="For pointwise values"):
        to_arviz(model, AutoGaussianCopula(model), num_samples=5)


@pytest.mark.slow
def test_a_site_of_size_zero_works_in_every_tool(Guide):
    def model():
        pyro.sample("none", dist.HalfNormal(torch.ones(0)).to_event(1))
        conjugate()

    guide = fitted(model, Guide)
    assert diagnose(model, guide).reliable
    result = refine(model, guide, **QUIET)
    assert result.converged
    assert result.samples["none"].shape == (4000, 0)
    assert "mean" in str(result)
    assert to_arviz(model, result).posterior["none"].size == 0
    assert guide.quantiles([0.1, 0.9])["none"].shape == (2, 0)


@pytest.mark.slow
def test_global_settings_are_left_as_they_were():
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        filters = list(warnings.filters)
        diagnose(conjugate, fitted(conjugate))
        assert not torch.distributions.Distribution._validate_args
        assert warnings.filters == filters
    finally:
        torch.distributions.Distribution.set_default_validate_args(True)


def test_a_partial_model_needs_no_arguments(Guide):
    assert set(Guide(partial(conjugate, Y, COUNTS)).median()) == {"mean", "rate"}
