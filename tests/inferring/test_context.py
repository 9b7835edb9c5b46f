"""Results and tools do not depend on global state that has changed, or on what surrounds them."""

import functools
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from arviz_stats.base import array_stats
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule
from scipy import stats

from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoStructuredCopula,
    diagnose,
    fit,
    infer,
    refine,
    to_arviz,
    with_fixed_bounds,
)
from pyro_copula_guides.fitting.guide import prepare
from pyro_copula_guides.sampling import chains
from pyro_copula_guides.sampling.convergence import Collection, effective_sample_size
from pyro_copula_guides.sampling.metric import Metric

from ..helpers import Y, assert_recovers, assert_same, conjugate, train

quiet_infer = functools.partial(infer, progress_bar=False, seed=0, num_starts=1)
X = torch.tensor([-1.0, 0.0, 1.0])


def line(x, y=None, size=None, seen=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", size or len(x), subsample=x if size else None):
        pyro.sample("y", dist.Normal(slope * x, 1.0), obs=y, obs_mask=seen)


@pytest.fixture(scope="module")
def result():
    return quiet_infer(line, X, Y)


class Level(PyroModule):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(1, 1)

    def forward(self, y):
        level = self.linear(torch.zeros(1)) + pyro.sample("z", dist.Normal(0.0, 0.1))
        pyro.sample("y", dist.Normal(level.expand(3), 1.0).to_event(1), obs=y)


def level(y):
    mean = pyro.param("level", torch.zeros(())) + pyro.sample("z", dist.Normal(0.0, 0.1))
    pyro.sample("y", dist.Normal(mean.expand(3), 1.0).to_event(1), obs=y)


@pytest.mark.filterwarnings("ignore:Site 'y' is one event")
@pytest.mark.parametrize(("make", "local"), [(lambda: level, False), (Level, False), (Level, True)])
@pytest.mark.slow
def test_a_result_carries_the_parameters_that_it_was_drawn_with(make, local):
    with pyro.settings.context(module_local_params=local):
        model = make()
        first = quiet_infer(model, Y + 5)
        before = to_arviz(model, first, Y + 5)["log_likelihood"]["y"].values
        second = quiet_infer(model, Y - 5)
        pyro.clear_param_store()
        assert first.predict(None)["y"].mean() == pytest.approx(6.5, abs=0.1)
        assert second.predict(None)["y"].mean() == pytest.approx(-3.5, abs=0.1)
        assert np.allclose(to_arviz(model, first, Y + 5)["log_likelihood"]["y"].values, before)


def test_enclosing_handlers_are_honoured(result):
    with poutine.do(data={"slope": torch.tensor(7.0)}):
        assert_recovers(result.predict(X), {"y": stats.norm(7 * X, 1)})
    with poutine.condition(data={"y": Y}):
        conditioned = quiet_infer(line, X)
    assert_same(conditioned.samples, result.samples)


def test_a_site_with_an_obs_mask_is_drawn_anew():
    arguments = Y, None, torch.tensor([True, False, True])
    masked = quiet_infer(line, X, *arguments)
    predicted = masked.predict(X + 100, *arguments)
    assert set(predicted) == {"y", "y_unobserved"}
    assert predicted["y"].mean() == pytest.approx(100 * 2 / 3, abs=4)


def test_a_callers_batch_gets_its_own_predictions(result):
    assert result.predict(torch.ones(7), None, 100)["y"].shape == (4000, 7)


@pytest.mark.slow
def test_every_tool_works_in_inference_mode():
    model = poutine.reparam(line, {"slope": LocScaleReparam(0.0)})
    with torch.inference_mode():
        x, guide = X + 0, AutoStructuredCopula(model)
        guide(x, Y)
        assert fit(model, guide, x, Y, progress_bar=False, num_starts=1).converged
        assert diagnose(model, guide, x, Y, num_starts=1).reliable
        assert refine(model, guide, x, Y, progress_bar=False, num_starts=1).converged
        assert set(quiet_infer(model, x, Y).predict(x)) == {"slope", "y"}
    assert np.isfinite(train(model, guide, X, Y, steps=2)).all()


def test_a_pickled_guide_without_its_model_predicts_all_rows():
    def model(batch_size):
        with pyro.plate("rows", 6, subsample_size=batch_size):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=Y[0])

    (guide := AutoStructuredCopula(model))(2)
    torch.save(guide, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert Predictive(model, guide=loaded, num_samples=2)(None)["z"].shape == (2, 6)


def test_threads_take_turns():
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(quiet_infer, [conjugate] * 2))
    assert_same(*(each.samples for each in results))
    assert pyro.distributions.is_validation_enabled()


@pytest.mark.parametrize("prior", [dist.Bernoulli(0.5), dist.Poisson(1.0)])
def test_a_hand_made_guides_discrete_draws_are_taken_as_they_are(prior):
    def guide():
        with pyro.plate("rows", 3):
            return pyro.sample("z", prior)

    def model():
        total = guide().sum() + pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("readings", 3):
            pyro.sample("y", dist.Normal(total, 1.0), obs=Y)

    tree = to_arviz(
        model, lambda: (guide(), pyro.sample("mean", dist.Normal(0.0, 1.0))), num_samples=9
    )
    total = tree["posterior"]["z"].values.sum(-1) + tree["posterior"]["mean"].values
    assert np.allclose(tree["log_likelihood"]["y"].values, stats.norm(total[..., None]).logpdf(Y))


def test_labels_alone_are_summed_out_of_the_log_likelihood():
    def model():
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Bernoulli(0.5)), 1.0), obs=Y)

    found = to_arviz(model, quiet_infer(model))["log_likelihood"]["y"].values
    assert np.allclose(found, np.log((stats.norm.pdf(Y) + stats.norm.pdf(Y - 1)) / 2))


@pytest.mark.filterwarnings("ignore:Site 'y' is one event")
def test_odd_sites_and_unknown_coords_are_exported_with_a_warning_at_most(result):
    def walk():
        noise = dist.MultivariateNormal(pyro.sample("z", dist.Normal(0.0, 1.0))[None], torch.eye(1))
        hmm = dist.GaussianHMM(noise, torch.eye(1), noise, torch.eye(1), noise)
        pyro.sample("y", hmm, obs=Y[:, None])

    @with_fixed_bounds
    def costs():
        pyro.sample("b", dist.Uniform(0.0, pyro.sample("cost_per_unit", dist.Uniform(1.0, 2.0))))

    with pytest.warns(UserWarning, match="posterior_predictive is left out"):
        to_arviz(walk, AutoGaussianCopula(walk), num_samples=5)
    assert set(to_arviz(costs, quiet_infer(costs))["posterior"]) == {"b", "cost_per_unit"}
    with pytest.warns(UserWarning, match=r"coords has \['typo'\]") as caught:
        to_arviz(line, result, X, Y, coords={"typo": [1, 2, 3]})
    assert caught[0].filename == __file__


def test_the_effective_size_of_short_chains_is_arvizs():
    draws = torch.randn(25, 80, 20)
    for t in range(1, 25):
        draws[t] = 0.55 * draws[t - 1] + (1 - 0.55**2) ** 0.5 * draws[t]
    ours = effective_sample_size(torch.cat([draws[:12], draws[13:]], dim=1))
    theirs = array_stats.ess(draws.permute(2, 1, 0).numpy(), method="mean")
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.04)


@pytest.mark.filterwarnings("ignore::pyro_copula_guides.ConvergenceWarning")
def test_thinning_loses_no_divergence_and_an_unmeasured_size_is_nan():
    class Diverging(chains.Chains):
        def advance(self, tuning):
            move = super().advance(tuning)
            chains.Report(*move.report.mT).error.fill_(1e4)
            return move

    guide = AutoGaussianCopula(conjugate)
    target = prepare(conjugate, (), {}, guide, (guide(), guide.centre())[1])
    identity = Metric.diagonal(torch.zeros(2), torch.ones(2))
    kept = Collection(
        Diverging(target, identity, torch.zeros(3, 2), chains.Budget(999)), chains.Tuning(), 4
    )
    kept.extend_to(27)
    assert kept.draws()["divergences"].sum() == 3 * 27
    stopped = refine(conjugate, guide, max_steps=20, progress_bar=False, num_starts=1)
    assert np.isnan(stopped.effective_sample_size)


def test_a_modes_median_is_that_of_its_draws():
    def model():
        pyro.sample("b", dist.Uniform(0.0, 1 - pyro.sample("a", dist.Beta(1.0, 2.0))))

    assert quiet_infer(model).modes[0].median["b"] == pytest.approx(1 - 0.5**0.5, abs=0.025)


def test_a_function_around_our_guide_is_shown_the_list_form():
    ours = AutoGaussianCopula(poutine.block(conjugate, hide=["rate"]))

    def guide():
        ours()
        pyro.sample("rate", dist.LogNormal(0.0, 0.1))

    assert "AutoGuideList" in str(diagnose(conjugate, guide, num_samples=100, num_starts=1))


def test_arrays_get_a_hint_and_a_billion_draws_a_refusal():
    for arguments in [(X, Y.numpy()), (pd.Series(X.numpy()), Y)]:
        with pytest.raises(
            (TypeError, ValueError, AttributeError), match="Convert NumPy and pandas"
        ):
            quiet_infer(line, *arguments)
    with pytest.raises(RuntimeError, match="Convert NumPy and pandas"):
        quiet_infer(lambda x: (pyro.sample("slope", dist.Normal(0.0, 1.0)) * x).sum(), X.numpy())
    with pytest.raises(ValueError, match="num_samples=1000000000 would take too much memory"):
        quiet_infer(conjugate, num_samples=10**9)


def test_a_result_prints_under_another_default_device(result):
    expected = str(result)
    with torch.device("meta"):
        assert str(result) == expected
