import math
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from scipy import stats

from examples import own_loop
from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
    ConvergenceWarning,
    diagnose,
    fit,
)
from pyro_copula_guides.fitting.objective import checked_objective
from pyro_copula_guides.fitting.schedule import Outcome, StopReason
from pyro_copula_guides.fitting.trainer import Trainer

from ..helpers import (
    EXACT,
    Y,
    assert_recovers,
    assert_same,
    conjugate,
    form,
    particles,
    scrambled,
    train,
)


def fitted(Guide, model, *args, **options):
    guide = Guide(model, **options)
    assert fit(model, guide, *args, progress_bar=False).converged
    return guide


def regression(x, y, batch=None):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[1]), 1e6).to_event(1))
    with pyro.plate("rows", len(x), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(x[rows] @ beta, 1.0), obs=y[rows])


def regression_posterior(x, y):
    x, y = x.double(), y.double()
    covariance = (x.T @ x + 1e-12 * torch.eye(x.shape[1])).inverse()
    return {"beta": stats.norm(covariance @ x.T @ y, covariance.diag().sqrt())}


@pytest.mark.parametrize(
    "options", [{}, {"rank": 0, "transform": "g_and_h"}, {"standardize": False}]
)
def test_finds_a_known_posterior_and_svi_goes_on_from_it(Guide, options):
    form(Guide, "standardize" not in options)
    guide = Guide(conjugate, **options)
    result = fit(conjugate, guide, y=Y, progress_bar=False, num_starts=1)
    evidence = stats.multivariate_normal(cov=torch.eye(3) + 1).logpdf(Y) + math.log(12 / 4**5)
    assert result.converged
    assert result.elbo == pytest.approx(evidence, abs=0.02)
    assert result.history[0] < result.elbo - 1
    assert_recovers(guide, tolerance=0.04)
    losses = train(conjugate, guide, steps=5, loss=particles(), rate=1e-3)
    assert -losses[-1] == pytest.approx(evidence, abs=0.1)


@pytest.mark.parametrize("rank", [2, "full"])
@pytest.mark.slow
def test_badly_scaled_and_correlated(Guide, rank):
    x = (torch.randn(50, 3) + 30) * torch.tensor([1e-4, 1.0, 1e3])
    y = x @ torch.tensor([1e5, -2.0, 1e-3]) + torch.randn(50)
    guide = fitted(Guide, regression, x, y, rank=rank)
    assert_recovers(guide, regression_posterior(x, y), tolerance=0.1)


def test_a_model_that_overflows_at_the_first_draws(Guide):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("count", dist.Poisson((1e5 * z).exp()), obs=torch.tensor(20.0))

    rate = (1e5 * fitted(Guide, model).sample_posterior(20_000)["z"]).exp()
    assert_recovers({"rate": rate}, {"rate": stats.gamma(20)}, tolerance=0.05)


def test_finds_heavy_tails(Guide):
    guide = fitted(Guide, lambda: pyro.sample("z", dist.StudentT(3.0)), transform="g_and_h")
    expected = torch.tensor(stats.t(3).ppf([0.005, 0.75, 0.995])).float()
    assert_same(guide.quantiles([0.005, 0.75, 0.995])["z"], expected, rtol=0.1, atol=0)


@pytest.mark.slow
def test_finds_lopsided_dependence():
    def model():
        z = pyro.sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.factor("cut", torch.special.log_ndtr(5 * z.sum()))

    guide = fitted(AutoSkewNormalCopula, model)
    assert diagnose(model, guide).elbo > math.log(0.5) - 0.02  # the Gaussian copula lacks 0.14


@pytest.mark.slow
def test_minibatches(Guide):
    x = torch.randn(1000, 3) + 1
    y = x.sum(-1) + torch.randn(1000)
    assert_recovers(fitted(Guide, regression, x, y, 64), regression_posterior(x, y))


@pytest.mark.parametrize("size", [200, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_centred_hierarchy(Guide, size):
    y = 3 + 5**0.5 * torch.randn(size)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        spread = pyro.sample("spread", dist.HalfNormal(5.0))
        with pyro.plate("groups", size):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, spread)), 1.0), obs=y)

    low, median, high = fitted(Guide, model).quantiles([0.16, 0.5, 0.84])["mean"].tolist()
    sd = float(y.std()) / size**0.5
    assert median == pytest.approx(float(y.mean()), abs=0.2 * sd)
    assert (high - low) / 2 == pytest.approx(sd, rel=0.2)


def test_a_models_own_params(Guide):
    y = 50 + 20 * torch.randn(30)

    def model():
        mean = pyro.param("mean", torch.zeros(()))
        spread = pyro.param("spread", torch.ones(()), constraint=dist.constraints.positive)
        with pyro.plate("groups", 30):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, spread)), 5.0), obs=y)

    fitted(Guide, model)
    assert pyro.param("mean").item() == pytest.approx(y.mean().item(), abs=0.3)
    assert pyro.param("spread").item() == pytest.approx(
        math.sqrt(y.var(correction=0) - 25), abs=0.3
    )


@pytest.mark.parametrize("local", [False, True])
def test_a_modules_own_params(local):
    class Model(pyro.nn.PyroModule):
        def __init__(self):
            super().__init__()
            self.centre = pyro.nn.PyroParam(torch.ones(()), dist.constraints.positive)

        def forward(self):
            z = pyro.sample("z", dist.Normal(self.centre, 1.0))
            pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor(7.0))

    with pyro.settings.context(module_local_params=local):
        model = Model()
        fitted(AutoGaussianCopula, model)
        assert model.centre.item() == pytest.approx(7, abs=0.05)


@pytest.mark.slow
def test_enumerated_sites():
    def model():
        k = pyro.sample("k", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        pyro.sample("z", dist.Normal(k, 1.0))

    guide = AutoGaussianCopula(poutine.block(model, hide=["k"]))
    assert fit(model, guide, progress_bar=False).elbo == pytest.approx(0, abs=0.02)
    assert_recovers(guide, {"z": stats.norm(0.5, 1.25**0.5)}, tolerance=0.04)


@pytest.mark.slow
def test_a_list_of_guides(Guide):
    guide = AutoGuideList(conjugate)
    for name in EXACT:
        guide.append(Guide(poutine.block(conjugate, expose=[name])))
    fit(conjugate, guide, progress_bar=False)
    assert_recovers(guide[0].sample_posterior(20_000) | guide[1].sample_posterior(20_000))


@pytest.mark.slow
def test_a_model_that_vmap_rejects_gets_the_same_answer(float64):
    runs = []

    def model(branch):
        runs.append(branch)
        z = pyro.sample("z", dist.Gamma(2.0, 1.0))
        pyro.sample("y", dist.Poisson(z if not branch or z > 0 else -z), obs=torch.tensor(3.0))

    quantiles = []
    for branch in (False, True):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = AutoGaussianCopula(model)
        fit(model, guide, branch, progress_bar=False, num_starts=1)
        quantiles.append(guide.quantiles([0.05, 0.95]))
    assert_same(*quantiles, atol=1e-3, rtol=0)
    assert runs.count(True) > 10 * runs.count(False)


@pytest.mark.slow
@pytest.mark.parametrize("validate", [False, True])
def test_repeatable_and_leaves_settings_alone(validate):
    results = []
    for _ in range(2):
        pyro.clear_param_store()
        pyro.set_rng_seed(3)
        guide = AutoGaussianCopula(conjugate)
        with pyro.validation_enabled(validate):
            before = pyro.settings.get()
            results.append((fit(conjugate, guide, progress_bar=False), guide.loc.tolist()))
            assert pyro.settings.get() == before
    assert results[0] == results[1]
    assert torch.is_grad_enabled()


@pytest.mark.parametrize("max_steps", [1, 30])
def test_stopping_early_warns_and_returns(Guide, max_steps, capsys):
    with pytest.warns(ConvergenceWarning, match="Raise max_steps"):
        result = fit(conjugate, Guide(conjugate), max_steps=max_steps)
    assert not result.converged
    assert len(result.history) == max_steps
    assert math.isfinite(result.elbo)
    assert "ELBO" in capsys.readouterr().err


@pytest.mark.parametrize("fault", ["interrupt", "nan"])
def test_a_fault_leaves_the_last_good_state(Guide, fault, capsys):
    runs = []

    def model():
        runs.append(torch.rand(()))  # a model that draws noise runs at every step
        conjugate()
        if len(runs) > 160:
            if fault == "interrupt":
                raise KeyboardInterrupt
            pyro.factor("broken", torch.tensor(math.nan))

    guide = Guide(model)
    caught = (
        pytest.warns(ConvergenceWarning, match="NaN")
        if fault == "nan"
        else pytest.raises(KeyboardInterrupt)
    )
    with caught:
        fit(model, guide, progress_bar=False, num_starts=1)
    assert_recovers(guide)
    assert not capsys.readouterr().err
    assert pyro.settings.get("validate_distributions_torch")


def test_misuse_is_named(Guide):
    with pytest.raises(TypeError, match="got AutoNormal"):
        fit(conjugate, AutoNormal(conjugate))
    with pytest.raises(ValueError, match="max_steps must be"):
        fit(conjugate, Guide(conjugate), max_steps=0)
    with pytest.raises(ValueError, match="frozen parameters"):
        fit(conjugate, scrambled(Guide(conjugate)).requires_grad_(False))
    pyro.clear_param_store()
    with pytest.raises(ValueError, match="does not draw the model's latent site 'rate'"):
        fit(conjugate, Guide(poutine.block(conjugate, hide=["rate"])))
    pyro.clear_param_store()
    with pyro.validation_enabled(False), pytest.raises(ValueError, match=r"\['y'\] is NaN"):
        fit(conjugate, Guide(conjugate), Y * math.nan)


@pytest.mark.slow
def test_one_fixed_minibatch_is_refused_but_a_fresh_one_is_not():
    def model(pick):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3, subsample=pick()) as rows:
            pyro.sample("y", dist.Normal(z, 1.0), obs=Y[rows])

    with pytest.raises(ValueError, match=r"plate 'rows'.*one minibatch"):
        fit(model, AutoGaussianCopula(model), lambda: torch.tensor([0, 1]))
    guide = fitted(AutoGaussianCopula, model, lambda: torch.randperm(3)[:2])
    assert_recovers(guide, {"z": EXACT["mean"]}, tolerance=0.3)
    assert diagnose(model, guide, lambda: torch.randperm(3)[:2]).reliable is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit stopped")
def test_a_first_stage_of_few_draws_does_not_overfit_wide_positive_latents():
    """Each has a long tail in its log, which a few fixed draws do not show."""
    model, arguments = own_loop.counts()
    result = fit(
        model,
        AutoGaussianCopula(model),
        *arguments(0),
        max_steps=40,
        num_starts=1,
        progress_bar=False,
    )
    assert result.elbo == pytest.approx(result.history[19], rel=0.02)


def test_a_stage_that_collapses_is_undone_even_if_the_best_state_has_a_wild_draw():
    guide = AutoGaussianCopula(conjugate)
    trainer = Trainer(checked_objective(conjugate, guide, (), {}), None)
    fooled, best = replace(trainer.plan.effort, rule=lambda *_: Outcome.BETTER), []

    def throw_off():
        """After a first slow window, each step throws the guide off, and fools the rule."""
        if trainer.slow_windows:
            best.append(guide.median()["mean"])
            trainer.plan = trainer.plan._replace(effort=fooled)
            guide.loc.add_(5)

    with torch.no_grad():
        trainer.run(throw_off, until=lambda: len(best) > 70)
    assert_same(guide.median()["mean"], best[0], atol=0.1, rtol=0)


@pytest.mark.slow
def test_a_callback_sees_each_window_and_can_stop_the_fit(recwarn):
    guide, seen = AutoGaussianCopula(conjugate), []

    def callback(step, elbo):
        seen.append((step, elbo, guide.median()))
        return len(seen) == 2

    result = fit(conjugate, guide, callback=callback, progress_bar=False)
    (first, *_), (step, elbo, median) = seen
    assert result.stop_reason is StopReason.CALLBACK and not (result.converged or recwarn)
    assert first < step == len(result.history) and elbo == pytest.approx(result.elbo, abs=0.05)
    assert guide.median() == median
    with pytest.raises(TypeError, match="callback must be callable"):
        fit(conjugate, guide, callback=3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit stopped")
@pytest.mark.parametrize("is_latent", [True, False])
def test_an_intercept_beside_two_subsampled_plates_is_vouched_for_only_as_a_latent(is_latent):
    y = 5.3 + torch.randn(200, 1) + torch.randn(100) + 0.5 * torch.randn(200, 100)

    def model():
        if is_latent:
            intercept = pyro.sample("intercept", dist.Normal(0.0, 10.0))
        else:
            intercept = pyro.param("intercept", torch.zeros(()))
        rows, columns = pyro.plate("i", 200, 40, dim=-2), pyro.plate("j", 100, 25, dim=-1)
        with rows as i:
            u = pyro.sample("u", dist.Normal(0.0, 1.0))
        with columns as j:
            v = pyro.sample("v", dist.Normal(0.0, 1.0))
        with rows, columns:
            pyro.sample("y", dist.Normal(intercept + u + v, 0.5), obs=y[i.unsqueeze(-1), j])

    result = fit(model, guide := AutoStructuredCopula(model), progress_bar=False)
    assert result.converged == is_latent
    if is_latent:
        assert guide.median()["intercept"] == pytest.approx(float(y.mean()), abs=0.2)
    else:
        assert result.stop_reason is StopReason.UNSETTLED_PARAMETERS
