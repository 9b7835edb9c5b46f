"""Rows with a class and continuous latents, against closed forms."""

import functools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate

from benchmarks.row_classes import CASES, errors_of
from pyro_copula_guides import (
    AutoStructuredCopula,
    ConvergenceWarning,
    diagnose,
    fit,
    infer,
    refine,
)

quiet_infer = functools.partial(infer, progress_bar=False)


@config_enumerate
def levels(y, spread=0.15, batch_size=None):
    with pyro.plate("rows", len(y), subsample_size=batch_size) as rows:
        z = pyro.sample("z", dist.Bernoulli(0.4))
        value = pyro.sample("value", dist.Normal(3 * z, spread))
        pyro.sample("y", dist.Normal(value, 1.5), obs=y[rows])


def log_joint(y):
    return (
        dist.Normal(torch.tensor([[0.0], [3]]), 1.5075).log_prob(y)
        + torch.tensor([[0.6], [0.4]]).log()
    )


Y = torch.linspace(-2, 5, 40)


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 10])
def test_rows_change_their_class_and_the_evidence_is_whole(batch_size):
    result = quiet_infer(levels, Y, batch_size=batch_size)
    assert result.converged
    assert (result.samples["z"].mean(0) - log_joint(Y).softmax(0)[1]).abs().max() < 0.04
    assert result.log_evidence == pytest.approx(float(log_joint(Y).logsumexp(0).sum()), abs=0.05)


@pytest.mark.slow
def test_a_guide_that_holds_each_row_in_one_class_is_failed_and_refined():
    guide = AutoStructuredCopula(poutine.block(levels, hide=["z"]))
    fit(levels, guide, Y, progress_bar=False, max_steps=300, num_starts=1)
    report = diagnose(levels, guide, Y, num_starts=1)
    assert not report.reliable and "another value of ['z']" in report.advice[0]
    result = refine(levels, guide, Y, progress_bar=False)
    assert result.converged
    assert (result.enumerated["z"].mean(0) - log_joint(Y).softmax(0)[1]).abs().max() < 0.04


@pytest.mark.parametrize("spread", [0.1, 2.0])
def test_rows_that_depend_on_each_other_pass_only_if_they_mix(spread, recwarn):
    def model():
        with pyro.plate("rows", 20):
            value = pyro.sample(
                "value", dist.Normal(3 * pyro.sample("z", dist.Bernoulli(0.5)), spread)
            )
        pyro.sample("total", dist.Normal(value.sum(-1), 10.0), obs=torch.tensor(30.0))

    result = quiet_infer(model, num_starts=1, max_steps=20_000)
    assert result.converged == (spread > 1)
    assert any("depend on each other" in line for line in result.problems) == (spread < 1)
    assert any(each.category is ConvergenceWarning for each in recwarn) == (spread < 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:infer has not converged")
@pytest.mark.parametrize("spread", [0.15, 1.0])
def test_rows_with_a_mixture_prior_pass_only_if_they_mix(spread):
    parts = dist.Normal(torch.tensor([0.0, 3]), spread)

    def model():
        with pyro.plate("rows", len(Y)):
            prior = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.6, 0.4])), parts)
            pyro.sample("y", dist.Normal(pyro.sample("value", prior), 1.5), obs=Y)

    result = quiet_infer(model)
    assert result.converged == (spread == 1)
    assert any("'value' has another mode" in line for line in result.problems) == (spread < 1)
    report = diagnose(model, result.guide)
    about_modes = [line for line in report.advice if "another mode" in line.lower()]
    assert bool(about_modes) == (spread < 1)
    assert all("There value[" in line for line in about_modes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:infer has not converged")
@pytest.mark.parametrize("spread", [0.15, 1.0])
def test_rows_are_checked_when_each_value_of_a_discrete_latent_is_sampled_apart(spread):
    parts = dist.Normal(torch.tensor([0.0, 3]), spread)

    @config_enumerate
    def model():
        shift = 0.1 * pyro.sample("is_shifted", dist.Bernoulli(0.5))
        with pyro.plate("rows", len(Y)):
            prior = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.6, 0.4])), parts)
            pyro.sample("y", dist.Normal(pyro.sample("value", prior) + shift, 1.5), obs=Y)

    result = quiet_infer(model)
    assert result.converged == (spread == 1)
    assert any("'value' has another mode" in line for line in result.problems) == (spread < 1)


@pytest.mark.slow
def test_a_markov_chain_of_classes_with_a_continuous_latent_at_each_step():
    y, moves = torch.tensor([0.0, 1, 4, 2]), torch.tensor([[0.7, 0.3], [0.3, 0.7]])

    def model():
        z = 0
        for t in pyro.markov(range(4)):
            z = pyro.sample(f"z_{t}", dist.Categorical(moves[z]))
            value = pyro.sample(f"value_{t}", dist.Normal(2.0 * z, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(value, 1.0), obs=y[t])

    paths = torch.cartesian_prod(*[torch.arange(2)] * 4)
    terms = moves[torch.nn.functional.pad(paths, [1, -1]), paths].log()
    terms += dist.Normal(2.0 * paths, 2**0.5).log_prob(y)
    result = quiet_infer(model, num_starts=1)
    found = [float(result.samples[f"z_{t}"].float().mean()) for t in range(4)]
    assert result.converged
    assert found == pytest.approx((terms.sum(-1).softmax(0) @ paths.float()).tolist(), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_rows_chances_and_the_globals_are_right(name):
    case = CASES[name]()
    result = quiet_infer(case.model)
    errors = errors_of(case, result)
    assert result.converged
    assert errors.chance < 0.05 and errors.of_globals < 0.12 and abs(errors.log_evidence) < 0.1
