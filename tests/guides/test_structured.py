import copy
import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoGuideList
from torch.autograd import grad
from torch.autograd.functional import jacobian

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, diagnose, fit

from ..helpers import TRANSFORMS, assert_same, particles, scrambled, train

SERIES = torch.tensor([0.1, 0.9, 0.4, 1.5, 1.1, 2.3, 1.7, 2.0, 3.1])


def series(y=SERIES):
    with pyro.plate("times", 9):
        x = pyro.sample("x", dist.Normal(0.0, 3.0))
    step = pyro.sample("step", dist.LogNormal(-0.5, 0.7))
    with pyro.plate("moves", 8):
        pyro.factor("links", dist.Normal(0.0, step).log_prob(x.diff()))
    with pyro.plate("rows", 9):
        pyro.sample("y", dist.Normal(x, 0.5), obs=y)


def generic(**options):
    return scrambled(AutoStructuredCopula(series, **options), SERIES)


@pytest.mark.parametrize("rank", [None, 0, 2, "full"])
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_the_density_is_the_change_of_variables(transform, rank, float64):
    guide = generic(transform=transform, rank=rank)
    assert guide.structure.num_links == 2
    posterior, transport = guide.get_posterior(), guide.get_transform()
    white = torch.randn(10)
    log_det = jacobian(transport, white).slogdet()[1]
    expected = dist.Normal(0.0, 1.0).log_prob(white).sum() - log_det
    assert_same(posterior.log_prob(transport(white)), expected)
    assert_same(transport.log_abs_det_jacobian(white, transport(white)), log_det)
    assert_same(transport.inv(transport(white)), white)
    draws = posterior.rsample([4])
    assert_same(posterior.score_parts(draws).log_prob, posterior.log_prob(draws))


@pytest.mark.parametrize("rank", [None, 2])
def test_the_path_gradient_is_that_of_a_frozen_density(rank, float64):
    guide = generic(rank=rank)
    posterior = guide.get_posterior()
    frozen = copy.deepcopy(guide).requires_grad_(False).get_posterior()
    draws, leaves = posterior.rsample([3]), list(guide.parameters())
    ours = grad(posterior.score_parts(draws).log_prob.sum(), leaves, retain_graph=True)
    assert_same(ours, grad(frozen.log_prob(draws).sum(), leaves))


def test_summaries_match_its_draws_and_leave_the_random_state():
    guide, levels = generic(), torch.tensor([0.05, 0.5, 0.95])
    state, quantiles = torch.get_rng_state(), guide.quantiles(levels)
    assert torch.equal(state, torch.get_rng_state())
    for name, draws in guide.sample_posterior(100_000).items():
        assert ((quantiles[name] - draws.quantile(levels, dim=0)).abs() < 0.06 * draws.std(0)).all()
    posterior = guide.get_posterior()
    assert_same(posterior.stddev, posterior.sample([100_000]).std(0), rtol=0.05, atol=0)


@pytest.mark.slow
def test_fit_gets_the_scale_of_a_chain_and_diagnose_agrees():
    log_steps = torch.linspace(-4, 2, 600, dtype=torch.float64)
    moves = torch.eye(9).diff(dim=0).double()
    steps, y = log_steps.exp()[:, None, None], SERIES.double()
    precision = moves.T @ moves / steps**2 + (1 / 9 + 4) * torch.eye(9)
    log_mass = 8 * torch.linalg.solve(precision, y.expand(600, 9)) @ y - precision.logdet() / 2
    log_mass += dist.Normal(-0.5, 0.7).log_prob(log_steps) - 8 * log_steps
    levels = torch.tensor([0.05, 0.5, 0.95])
    exact = log_steps[torch.searchsorted(log_mass.softmax(0).cumsum(0), levels.double())].exp()

    guide = AutoStructuredCopula(series)
    assert fit(series, guide, progress_bar=False).converged
    assert_same(guide.quantiles(levels)["step"], exact.float(), rtol=0.05, atol=0)
    assert diagnose(series, guide).reliable


@pytest.mark.slow
def test_fit_gets_a_curve_so_smooth_that_neighbours_are_nearly_equal():
    y = torch.linspace(0, 3, 60).sin() * 4 + 0.5 * torch.randn(60)

    def curve():
        x = pyro.sample("x", dist.Normal(torch.zeros(60), 10.0).to_event(1))
        bend = pyro.sample("bend", dist.LogNormal(-4.0, 1.0))
        pyro.factor("bends", dist.Normal(0.0, bend).log_prob(x.diff(n=2)).sum())
        pyro.sample("y", dist.Normal(x, 0.5).to_event(1), obs=y)

    log_bends = torch.linspace(-7, -1, 600, dtype=torch.float64)
    bends, data = torch.eye(60).diff(n=2, dim=0).double(), y.double()
    precision = bends.T @ bends / log_bends.exp()[:, None, None] ** 2 + 4.01 * torch.eye(60)
    log_mass = 8 * torch.linalg.solve(precision, data.expand(600, 60)) @ data
    log_mass += dist.Normal(-4.0, 1.0).log_prob(log_bends) - 58 * log_bends - precision.logdet() / 2
    levels = torch.tensor([0.1, 0.5, 0.9])
    exact = log_bends[torch.searchsorted(log_mass.softmax(0).cumsum(0), levels.double())].exp()

    guide = AutoStructuredCopula(curve)
    assert fit(curve, guide, progress_bar=False).converged
    assert guide.structure.complete
    assert_same(guide.quantiles(levels)["bend"], exact.float(), rtol=0.05, atol=0)


@pytest.mark.slow
def test_svi_beats_the_flat_guide_on_a_funnel():
    def funnel():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 10):
            pyro.sample("z", dist.Normal(0.0, scale))

    bounds = []
    for kind in (AutoGaussianCopula, AutoStructuredCopula):
        guide = kind(funnel)
        train(funnel, guide, loss=particles(), steps=250)
        bounds.append(-particles(4000).loss(funnel, guide))
    assert bounds[0] < -1 < -0.2 < bounds[1] < 0.02


@pytest.mark.parametrize("way", ["state_dict", "store", "pickle"])
def test_the_structure_is_saved_and_loads_into_a_guide_not_yet_called(way):
    guide, file = generic(global_sites=["step"]), io.BytesIO()
    states = {"state_dict": guide.state_dict(), "store": pyro.get_param_store().get_state()}
    torch.save(states.get(way, guide), file)
    pyro.clear_param_store()
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=way == "state_dict")
    loaded = saved if way == "pickle" else AutoStructuredCopula(series)
    if way == "state_dict":
        loaded.load_state_dict(saved)
        assert str(loaded.structure) == str(guide.structure)
    elif way == "store":
        pyro.get_param_store().set_state(saved)
    points = guide.get_posterior().sample([3])
    assert_same(
        loaded.get_posterior(SERIES).log_prob(points), guide.get_posterior().log_prob(points)
    )


def test_a_state_with_other_globals_or_of_a_flat_guide_is_refused():
    with pytest.raises(ValueError, match="global_sites="):
        AutoStructuredCopula(series, global_sites=["x"]).load_state_dict(generic().state_dict())
    with pytest.raises(ValueError, match="base='gaussian'"):
        AutoStructuredCopula(series).load_state_dict(
            scrambled(AutoGaussianCopula(series)).state_dict()
        )


def test_in_a_list_it_sees_the_whole_model():
    guide = AutoGuideList(series)
    guide.append(AutoGaussianCopula(poutine.block(series, expose=["step"])))
    guide.append(AutoStructuredCopula(poutine.block(series, expose=["x"])))
    assert Trace_ELBO().differentiable_loss(series, guide).isfinite()
    assert guide[1].structure.num_links == 2
    assert Predictive(series, guide=guide, num_samples=3)(None)["y"].shape == (3, 9)


def shocks(y):
    step = pyro.sample("step", dist.LogNormal(-0.5, 0.7))
    white = pyro.sample("white", dist.Normal(torch.zeros(len(y)), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(step * white.cumsum(-1), 0.5).to_event(1), obs=y)


def horseshoe(y):
    overall = pyro.sample("overall", dist.LogNormal(-1.0, 0.5))
    own = pyro.sample("own", dist.HalfCauchy(torch.ones(len(y))).to_event(1))
    beta = pyro.sample("beta", dist.Normal(0.0, overall * own).to_event(1))
    pyro.sample("y", dist.Normal(beta + 0.3 * beta.sum(), 0.5).to_event(1), obs=y)


def summing_to_zero(y):
    x = pyro.sample("x", dist.Normal(torch.zeros(270), 3.0).to_event(1))
    pyro.factor("smooth", -x.diff().square().sum() / 2)
    pyro.factor("total", -(x.sum() / 0.27).square() / 2)
    pyro.sample("y", dist.Normal(x, 3.0).to_event(1), obs=y.repeat(15))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit stopped")
def test_a_soft_sum_to_zero_does_not_narrow_the_marginals():
    y, steps = torch.cat([SERIES, SERIES.flip(0)]), torch.eye(270).double().diff(dim=0)
    covariance = (steps.T @ steps + 2 / 9 * torch.eye(270) + 0.27**-2).inverse()
    mean, sd = covariance @ y.repeat(15).double() / 9, covariance.diagonal().sqrt()
    guide = AutoStructuredCopula(summing_to_zero)
    fit(summing_to_zero, guide, y, max_steps=300, progress_bar=False)
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])["x"]
    assert ((middle - mean) / sd).abs().max() < 0.2
    assert ((high - low) / (2 * sd) - 1).abs().max() < 0.15


@pytest.mark.parametrize(
    ("model", "words"),
    [(shocks, "axes: white"), (horseshoe, "follows own"), (summing_to_zero, "fixed sum: x")],
)
def test_dense_dependence_keeps_an_exact_density_and_is_saved(model, words, float64):
    y = torch.cat([SERIES, SERIES.flip(0)]).double()
    guide = scrambled(AutoStructuredCopula(model), y, size=0.1)
    assert words in str(guide.structure)
    posterior, transport = guide.get_posterior(), guide.get_transform()
    white = torch.randn(guide.latent_dim)
    value, log_det = transport(white), jacobian(transport, white).slogdet()[1]
    assert_same(posterior.log_prob(value), dist.Normal(0.0, 1.0).log_prob(white).sum() - log_det)
    assert_same(transport.log_abs_det_jacobian(white, value), log_det)

    frozen = copy.deepcopy(guide).requires_grad_(False).get_posterior()
    draws, leaves = posterior.rsample([3]), list(guide.parameters())
    ours = grad(posterior.score_parts(draws).log_prob.sum(), leaves, retain_graph=True)
    assert_same(ours, grad(frozen.log_prob(draws).sum(), leaves))

    pyro.clear_param_store()
    loaded = AutoStructuredCopula(model)
    loaded.load_state_dict(guide.state_dict())
    assert_same(loaded.get_posterior(y).log_prob(value), posterior.log_prob(value))


def test_the_median_of_a_curved_guide_is_that_of_its_draws():
    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        pyro.sample("effect", dist.Normal(torch.zeros(200), spread).to_event(1))

    guide = scrambled(AutoStructuredCopula(model))
    draws, median = guide.sample_posterior(20_000)["effect"], guide.median()["effect"]
    assert ((median - draws.median(0).values).abs() < 0.1 * draws.std(0)).all()
    assert torch.equal(median, guide.quantiles([0.1, 0.5])["effect"][1])
