import functools
import itertools
import math
import pkgutil
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats

from examples.false_modes import square
from pyro_copula_guides import (
    AutoStructuredCopula,
    ConvergenceWarning,
    infer,
    plot_margins,
    to_arviz,
    with_fixed_bounds,
)
from pyro_copula_guides.sampling.evidence import bridge

from ..helpers import Y, assert_recovers, assert_same, conjugate
from ..model.test_fixed_bounds import triangle

quiet_infer = functools.partial(infer, progress_bar=False, seed=0)


def test_a_known_posterior_and_its_evidence_and_nothing_in_the_store():
    AutoStructuredCopula(square)()
    before, state = dict(pyro.get_param_store()), torch.get_rng_state()
    result = quiet_infer(conjugate)
    assert torch.equal(state, torch.get_rng_state())
    assert result.converged and not result.approximate
    assert_recovers(result.samples, tolerance=0.07)
    assert_recovers(result.guide, tolerance=0.2)
    evidence = stats.multivariate_normal(cov=torch.eye(3) + 1).logpdf(Y) + math.log(12 / 4**5)
    assert result.log_evidence == pytest.approx(evidence, abs=0.02)
    assert [mode.share for mode in result.modes] == [1.0]
    assert pyro.get_param_store().keys() == before.keys()
    assert to_arviz(conjugate, result)["log_likelihood"]["y"].shape == (16, 250, 3)
    assert len(plot_margins(result).axes) == 2


def test_it_repeats_for_a_seed_and_shows_its_stages(capsys):
    first, second = (infer(conjugate, seed=3, num_samples=7, num_starts=4) for _ in range(2))
    assert_same(first.samples, second.samples, atol=0, rtol=0)
    assert first.samples["mean"].shape == (7,)
    assert "inspect the model" in capsys.readouterr().err


@pytest.mark.slow
def test_two_modes_are_sampled_in_proportion_to_their_mass():
    def density(x):
        return stats.norm(0.25).pdf(x) * stats.norm(x**2, 0.3).pdf(4)

    up, down = (integrate.quad(density, *ends)[0] for ends in [(1, 3), (-3, -1)])
    result = quiet_infer(square)
    assert result.converged
    assert [mode.share for mode in result.modes] == pytest.approx(
        [up / (up + down), down / (up + down)], abs=0.01
    )
    assert [float(mode.median["x"]) for mode in result.modes] == pytest.approx([2, -2], abs=0.05)
    assert (result.samples["x"] > 0).float().mean() == pytest.approx(up / (up + down), abs=0.01)
    assert result.log_evidence == pytest.approx(math.log(up + down), abs=0.02)
    assert result.guide.median()["x"] > 0
    assert "2 modes" in str(result)


@pytest.mark.slow
def test_a_centred_funnel_is_sampled_down_to_its_neck():
    def model():
        mean, scale = (
            pyro.sample("mean", dist.Normal(0.0, 1.0)),
            pyro.sample("scale", dist.HalfNormal(1.0)),
        )
        with pyro.plate("groups", 10):
            pyro.sample("z", dist.Normal(mean, scale))

    result = quiet_infer(model)
    assert result.converged
    assert stats.kstest(result.samples["scale"], stats.halfnorm.cdf).statistic < 0.04
    assert result.log_evidence == pytest.approx(0.0, abs=0.05)


@pytest.mark.parametrize("model", [triangle, with_fixed_bounds(triangle)])
def test_moving_bounds_are_rewritten_out_of_sight(model):
    result = quiet_infer(model)
    assert list(result.samples) == list(result.modes[0].median) == ["a", "b"]
    assert_recovers(result.samples, dict.fromkeys("ab", stats.beta(1, 2)), tolerance=0.08)
    assert set(to_arviz(model, result)["posterior"]) == {"a", "b"}


def test_the_table_is_cut_short_and_escaped():
    def model():
        pyro.sample("<b>", dist.Normal(torch.zeros(40), 1.0).to_event(1))

    result = quiet_infer(model, num_starts=1)
    text, html = str(result), result._repr_html_()
    assert text.startswith("Converged") and "<b>[2]" in text and "37 more of <b>" in text
    assert "<b>[3]" not in text and "switched off" in text
    assert "&lt;b&gt;[2]" in html and "<b>" not in html
    (row,) = [line.split() for line in text.splitlines() if line.startswith("<b>[0]")]
    assert [float(cell) for cell in row[1:6]] == pytest.approx([0, 1, -1.64, 0, 1.64], abs=0.15)


@pytest.mark.slow
def test_a_model_too_large_for_chains_gets_draws_that_are_called_approximate(monkeypatch):
    monkeypatch.setattr(sys.modules["pyro_copula_guides.inferring.infer"], "MAX_SIZE", 1)
    with pytest.warns(ConvergenceWarning, match="approximate"):
        result = quiet_infer(conjugate)
    assert result.approximate and not result.converged
    assert str(result).startswith("Approximate")
    assert_recovers(result.samples)
    assert to_arviz(conjugate, result)["posterior"]["mean"].shape == (1, 4000)


@pytest.mark.parametrize(
    ("place", "calls", "is_approximate"),
    [
        ("sampling.chains.Chains.advance", 15, True),
        ("sampling.convergence.Collection.keep", 20, False),
    ],
)
def test_ctrl_c_returns_what_there_is(place, calls, is_approximate, monkeypatch):
    original, count = pkgutil.resolve_name(f"pyro_copula_guides.{place}"), itertools.count()

    def interrupted(*args):
        if next(count) == calls:
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(f"pyro_copula_guides.{place}", interrupted)
    with pytest.warns(ConvergenceWarning, match="Ctrl-C"):
        result = quiet_infer(conjugate)
    assert not result.converged and result.approximate is is_approximate
    assert_recovers(result.samples, tolerance=0.3)
    assert "mean" in str(result)


def test_options_are_checked():
    for name in ["seed", "num_samples", "num_chains", "target_accept"]:
        with pytest.raises(ValueError, match=f"{name} must be"):
            infer(conjugate, **{name: -1})


def test_a_bridge_joins_two_normals():
    def log_weights(x):
        return 3 + dist.Normal(1.5, 0.5).log_prob(x) - dist.Normal(0.0, 1.0).log_prob(x)

    found = bridge(log_weights(1.5 + 0.5 * torch.randn(4000)), log_weights(torch.randn(4000)), 4000)
    assert abs(found.log_value - 3) < 3 * found.error < 0.15
