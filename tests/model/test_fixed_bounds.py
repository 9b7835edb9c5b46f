import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from scipy import stats

from pyro_copula_guides import AutoGaussianCopula, fit, refine, to_arviz, with_fixed_bounds

from ..helpers import assert_recovers, assert_same


def triangle(spelling="proper"):
    """All but the handler's spelling are flat over a triangle, so both sides are Beta(1, 2)."""
    a = pyro.sample("a", dist.Beta(1.0, 2.0) if spelling == "proper" else dist.Uniform(0.0, 1.0))
    prior = dist.Uniform(0.0, 1 - a)
    with poutine.mask(mask=spelling != "handler"):
        pyro.sample("b", prior.mask(False) if spelling == "method" else prior)


def floors():
    floor = pyro.sample("floor", dist.LogNormal(0.0, 0.3))
    with pyro.plate("rows", 2):
        pyro.sample(
            "x", dist.Pareto(floor.unsqueeze(-1), torch.tensor([5.0, 8.0, 9.0])).to_event(1)
        )


def test_a_guide_refuses_moving_bounds_and_points_to_the_handler(Guide):
    with pytest.raises(ValueError, match=r"'b'.*with_fixed_bounds"):
        Guide(triangle)()


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["proper", "method", "handler"])
def test_the_posterior_is_the_same_and_the_site_keeps_its_name(spelling):
    model = with_fixed_bounds(triangle)
    guide = AutoGaussianCopula(model)
    fit(model, guide, spelling, progress_bar=False, num_starts=1)
    result = refine(model, guide, spelling, progress_bar=False, num_starts=1)
    b = torch.tensor(to_arviz(model, result, spelling)["posterior"]["b"].values).flatten()
    exact = dict.fromkeys("ab", stats.beta(1, 2))
    if spelling == "handler":  # as in Pyro, a site under poutine.mask has no say at all
        exact = {"a": stats.uniform()}
    draws = {"a": result.samples["a"], "b": b}
    assert_recovers({name: draws[name] for name in exact}, exact, tolerance=0.08)
    draws = Predictive(model, guide=guide, num_samples=5)(spelling)
    assert_same(draws["b"], draws["b_unit"] * (1 - draws["a"]))


@pytest.mark.slow
def test_one_bound_in_plates_keeps_the_prior_and_the_evidence():
    model = pickle.loads(pickle.dumps(with_fixed_bounds(floors)))
    prior = Predictive(model, num_samples=500)()
    ratios = prior["x"][:, 0, 0] / prior["floor"].flatten()
    assert stats.kstest(ratios, stats.pareto(5).cdf).pvalue > 0.01
    guide = AutoGaussianCopula(model)
    assert fit(model, guide, progress_bar=False).elbo == pytest.approx(0.0, abs=0.2)
    assert Trace_ELBO(200, max_plate_nesting=1).loss(model, guide) == pytest.approx(0.0, abs=0.3)


def test_fixed_bounds_are_left_alone():
    trace = poutine.trace(with_fixed_bounds(triangle)).get_trace("method")
    assert trace.stochastic_nodes == ["a", "b_unit"]
