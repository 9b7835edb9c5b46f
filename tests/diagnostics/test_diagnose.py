import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide
from scipy import stats

from examples.skewed import SKEWED
from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, diagnose, fit
from pyro_copula_guides.diagnostics import find_doubt, pareto_k
from pyro_copula_guides.util import numerics

from ..helpers import Y, conjugate, particles, scrambled, train


def normal(scale=1.0):
    pyro.sample("z", dist.Normal(0.0, scale))


def normal_guide(scale):
    return AutoGaussianCopula(normal, autoguide.init_to_mean, scale, transform="identity")


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.6, 1.2])
def test_pareto_k_finds_a_known_tail(k):
    weights = torch.tensor(stats.genpareto(k).rvs(200_000, random_state=0))
    assert pareto_k(weights.log() - 1e4) == pytest.approx(k, abs=0.1)


def test_pareto_k_of_degenerate_weights():
    assert pareto_k(1e4 * torch.randn(1000)) == math.inf
    assert pareto_k(torch.randn(1000).clamp(max=0.5)) == 0


def test_an_exact_fit_is_reliable():
    report = diagnose(normal, normal_guide(1.0))
    assert report.reliable
    assert report.elbo == pytest.approx(0, abs=1e-5)
    assert report.effective_sample_size == pytest.approx(4000)
    assert str(report).endswith("\nReliable.")


def test_a_high_k_from_weights_that_hardly_vary_is_overruled():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.factor("ripple", (1e-3 * (1 - dist.Normal(0.0, 1.0).cdf(z)) ** -1).clamp(max=0.5))

    report = diagnose(model, AutoGaussianCopula(model, init_scale=1.0, transform="identity"))
    assert report.pareto_k > 0.7
    assert report.reliable
    assert "hardly move" in str(report)


@pytest.mark.parametrize(("size", "passes"), [(1, False), (100, True)])
def test_only_the_worst_of_many_margins_is_allowed_its_noise(size, passes):
    shifts = {"z": torch.linspace(0.1, 0.0, size)}
    assert (find_doubt(torch.zeros(4000), 900, 0.3, shifts, is_whole=True) == "") is passes


def test_figures_match_closed_forms():
    report = diagnose(normal, normal_guide(1.5), num_samples=40_000)
    assert report.elbo == pytest.approx(math.log(1.5) - 0.625, abs=0.015)
    assert report.elbo_se == pytest.approx(1.25 / math.sqrt(2 * 40_000), rel=0.05)
    assert report.log_evidence == pytest.approx(0, abs=0.01)
    assert report.effective_sample_size == pytest.approx(40_000 * 3.5**0.5 / 2.25, rel=0.02)


@pytest.mark.parametrize("scale", [0.1, 10.0])
def test_a_guide_too_narrow_or_too_wide_gets_advice(scale):
    report = diagnose(normal, normal_guide(scale))
    assert report.reliable is False
    assert all(word in str(report) for word in ["Not reliable", "g_and_h", "refine"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["AutoNormal", "AutoLowRankMultivariateNormal", "AutoNormalMessenger"]
)
def test_takes_pyros_guides(kind):
    guide = getattr(autoguide, kind)(conjugate)
    train(conjugate, guide, steps=200)
    report = diagnose(conjugate, guide, num_samples=600)
    assert report.elbo == pytest.approx(-particles(20_000).loss(conjugate, guide), abs=0.06)


def test_point_estimates_and_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="point estimate"):
        diagnose(conjugate, autoguide.AutoDelta(conjugate))
    with pytest.raises(ValueError, match="num_samples must be"):
        diagnose(normal, normal_guide(1.0), num_samples=10)


@pytest.mark.slow
def test_minibatches_and_chunks_do_not_change_the_figures(Guide, monkeypatch):
    def model(batch):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3, subsample_size=batch) as rows:
            pyro.sample("y", dist.Normal(z, 1.0), obs=Y[rows])

    guide = Guide(model)
    fit(model, guide, None, progress_bar=False)
    monkeypatch.setattr(numerics, "_CHUNK_ELEMENTS", 333)
    report = diagnose(model, guide, 2)
    assert report.reliable
    assert report.elbo_se < 1e-3
    evidence = stats.multivariate_normal(cov=torch.eye(3) + 1).logpdf(Y)
    assert report.log_evidence == pytest.approx(evidence, abs=3e-3)


def local_minibatch():
    with pyro.plate("rows", 3, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=Y[rows])


def hand_made_minibatch():
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.factor("y", -50 * (z - torch.linspace(0, 1, 100)[torch.randint(100, ())]) ** 2)


@pytest.mark.parametrize("model", [local_minibatch, hand_made_minibatch])
def test_minibatch_noise_is_no_verdict(model):
    report = diagnose(model, autoguide.AutoNormal(model), num_samples=100)
    assert report.reliable is None
    assert math.isnan(report.pareto_k)
    assert math.isfinite(report.elbo)
    assert "all of the data" in str(report)


def test_nan_densities_are_not_reliable():
    def model():
        pyro.factor("root", (pyro.sample("z", dist.Normal(0.0, 1.0)) + 2).sqrt())

    report = diagnose(model, scrambled(AutoGaussianCopula(model, init_scale=1.0), size=0.0))
    assert report.reliable is False
    assert "NaN" in str(report)


@pytest.mark.slow
def test_a_guide_far_too_narrow_passes_on_no_seed():
    guide = normal_guide(0.1)
    assert not any(diagnose(normal, guide, 100.0).reliable for _ in range(100))


@pytest.mark.parametrize(("scale", "reliable"), [(1.0, True), (0.1, False)])
def test_a_scale_around_model_and_guide_changes_no_verdict(scale, reliable):
    model, guide = (poutine.scale(fn, 1e-3) for fn in (normal, normal_guide(scale)))
    report = diagnose(model, guide, num_samples=500)
    assert report.reliable is reliable
    assert report.elbo == pytest.approx(math.log(scale) + (1 - scale**2) / 2, abs=0.1)


def test_the_margin_that_is_off_is_named_with_its_size():
    def model():
        pyro.sample("fine", dist.Normal(0.0, 1.0))
        pyro.sample("off", dist.Normal(torch.tensor([0.0, 0.4]), 1.0).to_event(1))

    report = diagnose(model, AutoGaussianCopula(model, autoguide.init_to_feasible, 1.0))
    assert report.reliable is False
    assert report.margin_shifts["off"].tolist() == pytest.approx([0, 0.4], abs=0.05)
    assert "in sd: off[1] 0." in str(report)


@pytest.mark.parametrize("centred", [False, True])
def test_the_advice_fits_the_case(centred):
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 20):
            z = pyro.sample("z", dist.Normal(0.0, scale if centred else 1.0))
            pyro.sample(
                "y",
                dist.Normal(z if centred else scale * z, 2.0 if centred else 0.1),
                obs=torch.linspace(-2, 2, 20),
            )

    guide = AutoGaussianCopula(model, rank=0)
    assert "call fit" in str(diagnose(model, guide))
    assert fit(model, guide, progress_bar=False).converged
    advice = str(diagnose(model, guide))
    assert "call fit" not in advice
    assert all(word in advice for word in ["AutoStructuredCopula", "refine"])


@pytest.mark.slow
def test_a_posterior_beyond_the_dtype_is_not_reliable():
    def model():
        pyro.sample("rate", dist.Gamma(0.001, 1.0))

    guide = AutoGaussianCopula(model)
    fit(model, guide, progress_bar=False)
    assert "'rate' often reaches the end" in str(diagnose(model, guide))


def test_a_tail_that_is_off_fails_although_the_bulk_is_right():
    """The guide is a standard normal, and 2% of the posterior lies in a bump near 2.6."""

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        bump = dist.Normal(2.6, 0.3).log_prob(z) - dist.Normal(0.0, 1.0).log_prob(z)
        pyro.factor("bump", (0.98 + 0.02 * bump.exp()).log())

    guide = AutoGaussianCopula(model, autoguide.init_to_mean, 1.0, transform="identity")
    report = diagnose(model, guide, num_samples=40_000, num_starts=1)
    grid = torch.linspace(1.5, 3, 1000).numpy()
    upper = grid[
        (0.98 * stats.norm.cdf(grid) + 0.02 * stats.norm.cdf(grid, 2.6, 0.3) < 0.975).sum()
    ]
    assert report.tail_shifts["z"].item() == pytest.approx((upper - 1.96) / 1.056, abs=0.04)
    assert report.margin_shifts["z"] < 0.075
    assert not report.reliable and "97.5% quantiles of some" in str(report)


@pytest.mark.slow
def test_a_better_family_is_named_where_the_gaussian_copula_is_the_limit():
    model, load = SKEWED["counts"]
    fit(model, guide := AutoGaussianCopula(model), *load(), progress_bar=False)
    names = set(pyro.get_param_store())
    report = diagnose(model, guide, *load(), num_starts=1)
    assert not report.reliable and "AutoSkewNormalCopula does better" in str(report)
    assert set(pyro.get_param_store()) == names
    fit(model, better := AutoSkewNormalCopula(model), *load(), progress_bar=False)
    assert diagnose(model, better, *load(), num_starts=1).reliable


@pytest.mark.slow
def test_heavy_tails_are_not_blamed_on_the_base():
    def model():
        pyro.sample("z", dist.StudentT(3.0).expand([2]).to_event(1))

    fit(model, guide := AutoGaussianCopula(model), progress_bar=False)
    assert "'g_and_h' does better" in str(diagnose(model, guide, num_starts=1))
