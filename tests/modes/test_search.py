import functools
import math
import re

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer import SVI, Trace_ELBO, config_enumerate
from pyro.infer.autoguide import AutoNormal, init_to_value
from pyro.optim import Adam

from examples.false_modes import FALSE_MODES, square
from examples.field import sparse
from pyro_copula_guides import AutoGaussianCopula, ConvergenceWarning, diagnose, fit, refine
from pyro_copula_guides.inferring.prepared import Prepared
from pyro_copula_guides.modes.mean_field import Normals, climb, polish, valley_between
from pyro_copula_guides.modes.search import find_modes, plan_search, rough_fit_from_the_start
from pyro_copula_guides.modes.starts import scale_peaks

from ..helpers import assert_same

quiet_fit = functools.partial(fit, progress_bar=False)
quiet_refine = functools.partial(refine, progress_bar=False, num_samples=2000)
frequency, load_frequency, _ = FALSE_MODES["frequency"]


def density_of(distribution):
    @torch.enable_grad()
    def density(points):
        points = points.detach().requires_grad_()
        heights = distribution.log_prob(points)
        return heights.detach().double(), torch.autograd.grad(heights.sum(), points)[0]

    return density


def test_rough_fits_reach_the_best_independent_normal_on_a_ridge():
    covariance = torch.tensor([[100.0, 0.995], [0.995, 0.01]])
    target = dist.MultivariateNormal(torch.tensor([30.0, -1.0]), covariance)
    density, start = density_of(target), Normals(torch.randn(6, 2), torch.full((6, 2), 0.1))
    ends = polish(density, climb(density, start, torch.ones(6, 2), 100))
    assert ((ends.loc - target.mean).abs() < 0.2 * target.stddev).all()
    best = target.precision_matrix.diagonal().rsqrt()
    assert (ends.scale / best).log().abs().median() < 0.4


@pytest.mark.parametrize(("gap", "is_parted"), [(1.0, False), (4.0, True)])
def test_only_separate_modes_have_a_valley(gap, is_parted):
    centres = torch.tensor([[-gap], [gap]])
    parts = dist.Normal(centres, 1.0).to_event(1)
    density = density_of(dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts))
    ends = Normals(centres, torch.ones(2, 1))
    assert valley_between(density, ends.rows([0]), ends.rows([1])) is is_parted


@torch.no_grad()
def test_newton_steps_that_diverge_show_no_mode_at_another_scale():
    x = torch.randn(100, 12)
    target = Prepared(sparse, (x, torch.bernoulli((3 * x[:, 0]).sigmoid())), {}, True).target
    for _ in range(8):
        loc = target.centre() + torch.randn(1, len(target.centre())) / 2
        wide = Normals(loc, torch.full_like(loc, 2.0))
        for peak in scale_peaks(target, wide, wide, target.full_size):
            assert target.log_density(peak.normals.loc) > target.log_density(loc) - 100


@pytest.mark.parametrize("num_starts", [1, None])
@pytest.mark.parametrize("family", [dist.Poisson, dist.Exponential])
@torch.no_grad()
def test_a_start_is_found_where_usual_steps_leap_over_a_wall(family, num_starts):
    group, years = torch.arange(120) % 20, 2000.0 + torch.arange(120) // 20
    y = family(torch.ones(120)).sample()

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        effect = pyro.sample("effect", dist.Normal(torch.zeros(20), 1.0).to_event(1))
        with pyro.plate("rows", 120):
            pyro.sample("y", family((slope * years + effect[group]).exp()), obs=y)

    target = Prepared(model, (), {}, True).target
    search = find_modes(target, plan_search(target, num_starts))
    start = search.best_start() if search else rough_fit_from_the_start(target, lambda: None)
    assert target.log_density(start.loc) > target.log_density(target.centre()[None]) - 20


@pytest.mark.slow
def test_a_peak_that_rounding_has_made_in_a_kalman_filter_is_no_mode():
    y, one = 0.3 * torch.randn(60).cumsum(0) + 0.5 * torch.randn(60), torch.ones(1)

    def model():
        scales = (one, *(pyro.sample(name, dist.HalfNormal(1.0)) for name in ("step", "noise")))
        first, step, noise = (dist.Normal(0 * one, scale).to_event(1) for scale in scales)
        hmm = dist.GaussianHMM(first, one.diag(), step, one.diag(), noise, duration=60)
        pyro.sample("y", hmm, obs=y[:, None])

    guide = AutoGaussianCopula(model)
    assert quiet_fit(model, guide).converged
    assert_same(guide.median(), {"step": 0.3 * one[0], "noise": 0.5 * one[0]}, atol=0.2, rtol=0)
    report = diagnose(model, guide)
    assert report.reliable and "was given up" in str(report)


@pytest.mark.slow
def test_every_guide_finds_the_frequency_as_quadrature_does(Guide):
    t, y = load_frequency()
    grid = torch.linspace(0.01, 12, 24_000).double()
    log_joint = dist.Normal((grid[:, None] * t).sin(), 0.5).log_prob(y).sum(-1)
    weights = (log_joint + dist.LogNormal(0.0, 0.7).log_prob(grid)).softmax(0)
    mean = weights @ grid
    guide = Guide(frequency)
    quiet_fit(frequency, guide, t, y)
    assert (guide.median()["w"] - mean).abs() < 0.15 * (weights @ (grid - mean) ** 2).sqrt()
    assert diagnose(frequency, guide, t, y).reliable


@pytest.mark.parametrize("name", ["peak", "rhythms", "delay", "outliers"])
@pytest.mark.slow
def test_the_search_finds_what_one_start_misses(name):
    model, load, truth = FALSE_MODES[name]
    ((site, value),), found = truth.items(), []
    for num_starts in (1, None):
        pyro.clear_param_store()
        guide = AutoGaussianCopula(model, rank=0)
        with pytest.warns(ConvergenceWarning):
            quiet_fit(model, guide, *load(), num_starts=num_starts, max_steps=60)
        found.append(bool((guide.median()[site] - value).abs() < 0.05 * value))
    assert found == [False, True]


@pytest.mark.slow
def test_a_given_start_and_a_trained_guide_are_respected_and_then_fail_both_verdicts():
    args = load_frequency()
    guide = AutoGaussianCopula(frequency, init_loc_fn=init_to_value(values={"w": torch.ones(())}))
    quiet_fit(frequency, guide, *args)
    guide.init_loc_fn = AutoGaussianCopula(frequency).init_loc_fn
    quiet_fit(frequency, guide, *args)
    assert guide.median()["w"] < 2
    report = diagnose(frequency, guide, *args)
    assert report.reliable is False
    assert all(part in str(report) for part in ["nearly all", "w is near 2.", "fresh guide"])
    with pytest.warns(ConvergenceWarning, match="Another mode"):
        assert not quiet_refine(frequency, guide, *args).converged


def test_a_guide_of_pyros_that_svi_left_in_a_false_mode_fails():
    guide, args = AutoNormal(frequency, init_scale=0.02), load_frequency()
    svi = SVI(frequency, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for _ in range(100):
        svi.step(*args)
    assert "Another mode" in str(diagnose(frequency, guide, *args, num_samples=200))


@pytest.mark.slow
def test_two_modes_that_matter_fail_both_verdicts_with_their_shares():
    guide = AutoGaussianCopula(square)
    quiet_fit(square, guide)
    assert guide.median()["x"] > 0
    report = diagnose(square, guide)
    assert not report.reliable
    share = re.search(r"about (\d+)%.*x is near -(1.9|2)", str(report))
    assert int(share[1]) == pytest.approx(27, abs=5)
    with pytest.warns(ConvergenceWarning, match=r"Another mode holds about (2\d|3[0-2])%"):
        assert not quiet_refine(square, guide).converged
    unsearched = diagnose(square, guide, num_starts=1)
    assert unsearched.reliable and "switched off" in str(unsearched)


def _clusters():
    return torch.cat([torch.randn(40) - 4, torch.randn(20) + 4])


@config_enumerate
def enumerated_mixture(y):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    means = pyro.sample("means", dist.Normal(torch.zeros(2), 10.0).to_event(1))
    with pyro.plate("rows", len(y)):
        label = pyro.sample("label", dist.Categorical(weights))
        pyro.sample("y", dist.Normal(means[label], 1.0), obs=y)


def scalar_mixture(y):
    share = pyro.sample("share", dist.Beta(1.0, 1.0))
    means = torch.stack([pyro.sample(name, dist.Normal(0.0, 10.0)) for name in "ab"])
    labels = dist.Categorical(torch.stack([share, 1 - share]))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.MixtureSameFamily(labels, dist.Normal(means, 1.0)), obs=y)


def one_factor(y):
    loading = pyro.sample("loading", dist.Normal(torch.zeros(y.shape[1]), 2.0).to_event(1))
    with pyro.plate("rows", len(y)):
        score = pyro.sample("score", dist.Normal(0.0, 1.0)).unsqueeze(-1)
        pyro.sample("y", dist.Normal(score * loading, 1.0).to_event(1), obs=y)


@pytest.mark.parametrize(
    ("model", "make"),
    [
        (enumerated_mixture, _clusters),
        (scalar_mixture, _clusters),
        (one_factor, lambda: torch.randn(20, 1) * torch.tensor([2, -1, 1.5]) + torch.randn(20, 3)),
    ],
)
@pytest.mark.slow
def test_labels_and_signs_are_one_answer(model, make):
    guide, y = AutoGaussianCopula(poutine.block(model, hide=["label"])), make()
    quiet_fit(model, guide, y)
    result = quiet_refine(model, guide, y)
    assert result.converged
    assert "one answer" in str(result)


@pytest.mark.slow
def test_an_alias_with_the_same_likelihood_is_another_answer():
    def model():
        w = pyro.sample("w", dist.Uniform(0.0, 11.0))
        t = torch.arange(8.0)
        pyro.sample("y", dist.Normal((w * t).sin(), 0.3).to_event(1), obs=(2 * t).sin())

    guide = AutoGaussianCopula(model)
    quiet_fit(model, guide)
    assert "Another mode" in str(diagnose(model, guide))


@pytest.mark.parametrize(
    "prior",
    [
        dist.ImproperUniform(constraints.real, (), ()),
        pytest.param(dist.Normal(0.0, 1e6), marks=pytest.mark.slow),  # half of its draws raise
        dist.Cauchy(0.0, 1.0),
        dist.Gamma(0.001, 0.001),
    ],
)
def test_awkward_priors_and_a_model_that_raises(prior):
    def model():
        x = pyro.sample("x", prior)
        torch.linalg.cholesky((x + 3).reshape(1, 1))
        pyro.factor("y", torch.logaddexp(-2 * (x - 1) ** 2, 30 - (x - 9) ** 2 * 2))

    guide = AutoGaussianCopula(model)
    quiet_fit(model, guide, num_starts=12)
    assert guide.median()["x"].item() == pytest.approx(9, abs=0.2)


@pytest.mark.slow
def test_it_repeats_for_a_seed_and_shows_progress(capsys):
    medians = []
    for _ in range(2):
        pyro.clear_param_store()
        pyro.set_rng_seed(3)
        guide = AutoGaussianCopula(square)
        fit(square, guide)
        medians.append(guide.median()["x"])
    assert torch.equal(*medians)
    assert "search for modes" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "words"), [(20_000, "cut down to"), (100_000, "skipped")])
def test_a_verdict_says_when_the_search_was_too_dear(rows, words):
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", rows, subsample_size=10_000) as chosen:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[chosen])

    guide = AutoGaussianCopula(model, init_scale=1 / math.sqrt(rows))
    assert words in str(diagnose(model, guide, torch.zeros(rows), num_samples=100, record=False))
    compiled = diagnose(model, guide, torch.zeros(rows), num_samples=100)
    assert "used 32 starts" in compiled.search and not compiled.notes


@pytest.mark.parametrize("tool", [quiet_fit, diagnose, quiet_refine])
def test_num_starts_is_checked(tool):
    guide = AutoGaussianCopula(square)
    with pytest.raises(ValueError, match="num_starts must be"):
        tool(square, guide, num_starts=0)
