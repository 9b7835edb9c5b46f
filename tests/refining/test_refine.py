import copy
import functools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList, AutoNormal, init_to_feasible
from scipy import stats

from pyro_copula_guides import AutoGaussianCopula, ConvergenceWarning, fit, refine
from pyro_copula_guides.compiler.loop import repeat
from pyro_copula_guides.sampling.chains import Chains, Noise, Report, Size, State, transition
from pyro_copula_guides.sampling.convergence import mixing, suspects
from pyro_copula_guides.sampling.metric import Metric, fit_metric

from ..helpers import EXACT, Y, assert_recovers, assert_same, conjugate, scrambled

quiet_refine = functools.partial(refine, progress_bar=False)


def three_shapes():
    pyro.sample("skewed", dist.Gamma(1.5, 0.1))
    pyro.sample("bounded", dist.Beta(0.7, 3.0))
    covariance = torch.tensor([[4.0, 1.8], [1.8, 1.0]])
    pyro.sample("pair", dist.MultivariateNormal(torch.tensor([5.0, 0.0]), covariance))


def test_it_is_exact_from_a_poor_guide_and_leaves_that_alone(Guide):
    guide = scrambled(Guide(three_shapes, init_scale=0.3, rank=1))
    before = copy.deepcopy(guide.state_dict())
    result = quiet_refine(three_shapes, guide)
    assert result.converged
    pair = result.samples["pair"]
    for draws, exact in [
        (result.samples["skewed"], stats.gamma(1.5, scale=10)),
        (result.samples["bounded"], stats.beta(0.7, 3)),
        (pair[:, 0], stats.norm(5, 2)),
        (pair[:, 0] - 2 * pair[:, 1], stats.norm(5, 0.8**0.5)),
    ]:
        assert len(draws) == 4000
        assert stats.kstest(draws, exact.cdf).statistic < 0.05
    assert result.guide_error["pair"].shape == (2,)
    assert result.guide_error["skewed"] > 0.5
    assert all(word in str(result) for word in ["Converged.", "skewed", "pair["])
    assert_same(guide.state_dict(), before)
    assert all(parameter.grad is None for parameter in guide.parameters())


def test_a_list_and_minibatches_repeat_for_a_seed(capsys):
    def model():
        pyro.sample("other", dist.Gamma(5.0, 4.0))
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3, subsample_size=2) as rows:
            pyro.sample("y", dist.Normal(z, 1.0), obs=Y[rows])

    guide = AutoGuideList(model)
    for name in ["z", "other"]:
        guide.append(AutoGaussianCopula(poutine.block(model, expose=[name]), init_scale=0.5))
    guide()
    results = []
    for _ in range(2):
        pyro.set_rng_seed(1)
        results.append(refine(model, guide, num_samples=3001).samples)
    assert_same(*results, atol=0, rtol=0)
    assert len(results[0]["z"]) == 3001
    assert_recovers(results[0], {"z": EXACT["mean"], "other": EXACT["rate"]}, tolerance=0.1)
    assert "refine" in capsys.readouterr().err


@pytest.mark.slow
def test_a_model_that_vmap_rejects():
    def model():
        z = pyro.sample("z", dist.Gamma(2.0, 1.0))
        pyro.sample("y", dist.Poisson(z if z > 0 else -z), obs=torch.tensor(3.0))

    result = quiet_refine(model, AutoGaussianCopula(model, init_scale=0.5), num_samples=2000)
    assert_recovers(result.samples, {"z": stats.gamma(5, scale=0.5)}, tolerance=0.1)


def two_modes():
    modes = dist.Normal(torch.tensor([-8.0, 8.0]), 0.1)
    pyro.sample("z", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.1, 0.9])), modes))


def funnel():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 3.0))
    z = pyro.sample("z", dist.Normal(torch.zeros(20), 1.0).to_event(1).mask(False))
    pyro.factor("prior", dist.Normal(0.0, scale).log_prob(z).sum())  # cannot be non-centred


@pytest.mark.parametrize("model", [two_modes, funnel])
def test_what_it_cannot_explore_is_not_converged(model):
    guide = AutoGaussianCopula(model, init_scale=1.0)
    guide()
    guide.loc.data.zero_()
    with pytest.warns(ConvergenceWarning, match="site '(z|scale)'|Site '(z|scale)'"):
        result = quiet_refine(model, guide, max_steps=3000)
    assert not result.converged
    assert "Not converged." in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("transitions", [3, 60])
def test_ctrl_c_returns_the_draws_so_far(transitions, monkeypatch):
    count, advance = iter(range(transitions)), Chains.advance

    def interrupted(*args):
        if next(count, None) is None:
            raise KeyboardInterrupt
        return advance(*args)

    guide = AutoGaussianCopula(conjugate)
    fit(conjugate, guide, progress_bar=False)
    monkeypatch.setattr(Chains, "advance", interrupted)
    with pytest.warns(ConvergenceWarning, match="stopped early"):
        result = quiet_refine(conjugate, guide)
    assert not result.converged
    assert 0 < len(result.samples["mean"]) < 4000


def test_ctrl_c_in_the_search_keeps_the_draws_and_does_not_vouch(monkeypatch):
    def interrupted(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("pyro_copula_guides.modes.search.spread_starts", interrupted)
    with pytest.warns(ConvergenceWarning, match="search for other modes was stopped early"):
        result = quiet_refine(conjugate, AutoGaussianCopula(conjugate, init_scale=0.5))
    assert not result.converged
    assert_recovers(result.samples)


def test_misuse_is_named():
    def noisy():
        pyro.factor("y", -((pyro.sample("z", dist.Normal(0.0, 1.0)) - torch.randn(())) ** 2))

    with pytest.raises(ValueError, match="itself random"):
        refine(noisy, AutoGaussianCopula(noisy))
    pyro.clear_param_store()
    with pytest.raises(TypeError, match="got AutoNormal"):
        refine(conjugate, AutoNormal(conjugate))
    for option in [{"num_chains": 0}, {"target_accept": 1.0}]:
        with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
            refine(conjugate, AutoGaussianCopula(conjugate), **option)
    with pytest.raises(ValueError, match=r"num_samples=.*memory"):
        refine(conjugate, AutoGaussianCopula(conjugate), num_samples=10**9)


def test_the_kernel_keeps_a_narrower_normal(float64):
    def evaluate(x):
        return State(-2 * x.square().sum(-1), x, -4 * x, x)

    state = first = evaluate(0.5 * torch.randn(20_000, 1))
    for _ in range(5):
        noise, size = Noise(torch.randn(20_000, 1), torch.rand(20_000, 2)), Size(0.8, 1)
        state, _, report = transition(evaluate, functools.partial(repeat, 2), state, noise, size)
    assert 0.5 < Report(*report.mT).acceptance_rate.mean() < 0.99
    assert (state.position != first.position).float().mean() > 0.95
    assert stats.kstest(state.position[:, 0], stats.norm(0, 0.5).cdf).pvalue > 0.01


def test_the_statistics_know_an_autoregression_and_a_stuck_group():
    draws = torch.randn(400, 32, 2)
    for t in range(1, 400):
        draws[t] = 0.5 * draws[t - 1] + math.sqrt(0.75) * draws[t]
    draws[:, :4, 1] += 2
    r_hat, size = mixing(draws, 4)
    assert r_hat[0] < 1.005 < 1.05 < r_hat[1]
    assert size[0] == pytest.approx(400 * 32 / 3, rel=0.15)


@pytest.mark.slow
def test_the_chains_leave_an_untrained_guide_behind_on_a_narrow_ridge():
    covariance = torch.tensor([[1e4, 0.9999], [0.9999, 1e-4]])
    mean = torch.tensor([300.0, -0.05])

    def model():
        pyro.sample("z", dist.MultivariateNormal(mean, covariance))

    guide = AutoGaussianCopula(model, init_loc_fn=init_to_feasible, rank=0)
    result = quiet_refine(model, guide, num_starts=1)
    assert result.converged
    assert_recovers(result.samples, {"z": stats.norm(mean, [100, 0.01])}, tolerance=0.1)


@pytest.mark.parametrize("num_chains", [1, 6, 100])
@pytest.mark.slow
def test_num_chains_and_target_accept_are_used(num_chains):
    guide = AutoGaussianCopula(conjugate, init_scale=0.5)
    options = {"num_samples": 2000, "num_chains": num_chains, "num_starts": 1}
    result = quiet_refine(conjugate, guide, target_accept=0.99, **options)
    assert result.converged and result.num_chains == num_chains
    assert result.sample_stats["acceptance_rate"].mean() > 0.97
    assert_recovers(result.samples, tolerance=0.1)


@pytest.mark.parametrize("size", [5, 400])
def test_the_metric_whitens_a_normal_with_one_long_and_one_short_direction(size, float64):
    long, short = torch.linalg.qr(torch.randn(size, 2))[0].T
    root = torch.eye(size) + 19 * long.outer(long) - 0.95 * short.outer(short)
    points = torch.randn(1000, size) @ root
    standard = Metric.diagonal(torch.zeros(size), torch.ones(size))
    metric = fit_metric(points, -torch.linalg.solve(root @ root, points.T).T, standard)
    spreads = torch.linalg.svdvals(metric.position(root + metric.centre))
    assert 0.25 < spreads.min() < spreads.max() < 4
    assert_same(metric.point(metric.position(points)), points)
    assert_same(metric.log_det(), (metric.point(torch.eye(size)) - metric.centre).slogdet()[1])


def test_short_steps_take_the_chains_into_a_neck_that_the_guide_does_not_follow():
    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        z = pyro.sample("z", dist.Normal(0.0, 1.0).mask(False))
        pyro.factor("prior", dist.Normal(0.0, scale).log_prob(z))

    result = quiet_refine(model, AutoGaussianCopula(model, init_scale=0.7), num_starts=1)
    assert result.converged
    assert result.sample_stats["n_steps"].max() >= 9 * result.sample_stats["n_steps"].min()
    assert stats.kstest(result.samples["scale"], stats.halfnorm.cdf).statistic < 0.05


def test_the_slowest_of_many_marginals_is_a_suspect():
    draws = torch.randn(50, 80, 500)
    draws[:, :, 123] += 0.4 * torch.randn(80)
    draws[:, :, 321] *= torch.randn(80).exp()
    assert {123, 321} <= set(suspects(draws, 4).tolist())
