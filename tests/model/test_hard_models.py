"""Models that tempt a guide into NaN, or a fit into a wrong answer."""

import functools
import math
import random

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from pyro.infer.reparam import LocScaleReparam, ProjectedNormalReparam
from scipy import special, stats

from pyro_copula_guides import (
    AutoGaussianCopula,
    ConvergenceWarning,
    StopReason,
    diagnose,
    fit,
    to_arviz,
)

from ..helpers import EXACT, Y, assert_recovers, conjugate, particles, train

quiet_fit = functools.partial(fit, progress_bar=False)
CELLS = torch.tensor([20.0, 10, 5] + [0] * 17)


def sparse_rates(dtype):
    with pyro.plate("rows", 50):
        rate = pyro.sample("rate", dist.Gamma(torch.tensor(0.1, dtype=dtype), 1.0))
        pyro.sample("count", dist.Poisson(rate), obs=torch.zeros(50, dtype=dtype))


def sparse_cells(dtype):
    shares = pyro.sample("shares", dist.Dirichlet(torch.full((20,), 0.1, dtype=dtype)))
    pyro.sample("counts", dist.Multinomial(35, shares), obs=CELLS.to(dtype))


SPARSE = [
    (sparse_rates, -5 * math.log(2), -36),
    (sparse_cells, stats.dirichlet_multinomial([0.1] * 20, 35).logpmf(CELLS.int()), -21.3),
]


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("way", ["fit", pytest.param("svi", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("model", "evidence", "pyros"),
    [SPARSE[0], pytest.param(*SPARSE[1], marks=pytest.mark.slow)],
    ids=["gamma", "dirichlet"],
)
@pytest.mark.slow
def test_sparse_priors_end_between_pyros_bound_and_the_evidence(
    FlatGuide, model, evidence, pyros, way, dtype
):
    guide = FlatGuide(model)
    if way == "fit":
        assert quiet_fit(model, guide, dtype).converged
    else:
        train(model, guide, dtype, steps=2000, rate=0.05)
    assert pyros < diagnose(model, guide, dtype).elbo < evidence


@pytest.mark.slow
def test_a_sparse_gamma_factor_model(FlatGuide):
    counts = torch.poisson(torch.rand(20, 1) * torch.rand(8) * 3)

    def model():
        z = pyro.sample("z", dist.Gamma(0.1, 0.3).expand([20, 3]).to_event(2))
        w = pyro.sample("w", dist.Gamma(0.1, 0.3).expand([3, 8]).to_event(2))
        pyro.sample("counts", dist.Poisson(z @ w).to_event(2), obs=counts)

    result = quiet_fit(model, FlatGuide(model))
    assert result.converged
    assert result.history[0] < result.elbo < 0


@pytest.mark.slow
def test_sites_are_checked_after_the_models_handlers(Guide):
    @poutine.reparam(config={"direction": ProjectedNormalReparam()})
    def on_a_sphere():
        pyro.sample("direction", dist.ProjectedNormal(torch.ones(3)))

    guide = Guide(on_a_sphere)
    quiet_fit(on_a_sphere, guide)
    assert_recovers(guide, {"direction_normal": stats.norm()})

    @poutine.reparam(config={"z": LocScaleReparam(0.0)})
    def non_centred():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 6, subsample_size=2):
            pyro.sample("z", dist.Normal(mean, 1.0))

    pyro.clear_param_store()
    guide = AutoGuideList(non_centred)
    guide.append(Guide(poutine.block(non_centred, hide=["z_decentered"])))
    guide.append(AutoNormal(poutine.block(non_centred, expose=["z_decentered"])))
    assert guide().keys() == {"mean", "z_decentered"}


@pytest.mark.slow
def test_a_trial_point_at_which_the_model_raises_is_rejected():
    refusals = []

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 100.0))
        if z > 12:
            refusals.append(z)
            raise ArithmeticError("the solver diverged")
        pyro.sample("y", dist.Normal(z, 0.1), obs=torch.tensor(10.0))

    guide = AutoGaussianCopula(model, init_scale=5.0)
    assert quiet_fit(model, guide).converged
    assert refusals
    assert_recovers(guide, {"z": stats.norm(10, 0.1)})


@pytest.mark.slow
def test_an_error_that_persists_reaches_the_user():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        assert z.abs() < 0.5, "the solver diverged"

    with pytest.raises(AssertionError, match="the solver diverged") as caught:
        quiet_fit(model, AutoGaussianCopula(model))
    assert caught.traceback[-1].name == "model"


@pytest.mark.slow
def test_row_parameters_train_and_leave_the_store_saveable(tmp_path):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3, subsample_size=2) as rows:
            offset = pyro.param("offset", torch.zeros(3), event_dim=0)
            pyro.sample("y", dist.Normal(z + offset, 1.0), obs=Y[rows])

    quiet_fit(model, AutoGaussianCopula(model))
    pyro.get_param_store().save(tmp_path / "store")
    assert pyro.param("offset").tolist() == pytest.approx(Y.tolist(), abs=0.2)


SIZES = torch.tensor([3.0, 3.5, 4.0, 5.0, 8.0])


def pareto(low=None):
    low = pyro.sample("low", dist.LogNormal(0.0, 1.0)) if low is None else low
    pyro.sample("sizes", dist.Pareto(low, 1.0).expand([5]).to_event(1), obs=SIZES)


@pytest.mark.slow
def test_data_that_bound_a_latent_are_refused_and_the_rewrite_works(Guide):
    with pytest.raises(ValueError, match=r"(?s)observed site 'sizes'.*y.min\(\)"):
        quiet_fit(pareto, Guide(pareto))
    pyro.clear_param_store()
    report = diagnose(pareto, Guide(pareto, init_scale=1.0))
    assert report.reliable is False
    assert "'sizes'" in str(report)

    def rewritten():
        low = pyro.sample("low", dist.Uniform(0.0, SIZES.min()).mask(False))
        pyro.factor("low_prior", dist.LogNormal(0.0, 1.0).log_prob(low))
        pareto(low)

    pyro.clear_param_store()
    guide = Guide(rewritten)
    quiet_fit(rewritten, guide)
    assert guide.sample_posterior(10_000)["low"].mean() == pytest.approx(2.43, abs=0.03)


def test_an_invalid_density_inside_a_factor_is_not_converged():
    def model():
        low = pyro.sample("low", dist.LogNormal(0.0, 1.0))
        pyro.factor("sizes", dist.Pareto(low, 1.0).log_prob(SIZES).sum())

    guide = AutoGaussianCopula(model)
    with pytest.warns(ConvergenceWarning, match="support"):
        assert not quiet_fit(model, guide).converged
    with pytest.raises(ValueError, match="within the support"):
        diagnose(model, guide)


@pytest.mark.parametrize("tool", [quiet_fit, diagnose])
@pytest.mark.parametrize("code", [-99.0, 0.5])
def test_a_bad_row_in_any_minibatch_is_named(tool, code):
    y = torch.zeros(1000).index_fill(0, torch.tensor(617), code)

    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 1000, subsample_size=10) as rows:
            pyro.sample("y", dist.Bernoulli(logits=z), obs=y[rows])

    with pytest.raises(ValueError, match=r"site 'y'.*row 617 of plate 'rows'"):
        tool(model, AutoGaussianCopula(model))


def test_fractional_counts_are_allowed_where_validation_is_off():
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        pyro.sample("count", dist.Poisson(rate, validate_args=False), obs=torch.tensor(2.5))

    guide = AutoGaussianCopula(model)
    quiet_fit(model, guide)
    assert_recovers(guide, {"rate": stats.gamma(4.5, scale=0.5)})


@pytest.mark.slow
def test_a_periodic_prior_is_refused_and_the_rewrite_works(Guide):
    def model(rewritten):
        prior = dist.VonMises(0.0, 0.5)
        if rewritten:
            angle = pyro.sample("angle", dist.Uniform(-math.pi, math.pi).mask(False))
            pyro.factor("angle_prior", prior.log_prob(angle))
        else:
            angle = pyro.sample("angle", prior)
        pyro.sample("y", dist.VonMises(angle, 0.3), obs=torch.tensor(1.0))

    with pytest.raises(ValueError, match=r"(?s)'angle' repeats.*Uniform"):
        Guide(model)(False)
    length = abs(0.5 + 0.3 * complex(math.cos(1), math.sin(1)))
    evidence = math.log(special.i0(length) / (2 * math.pi * special.i0(0.5) * special.i0(0.3)))
    assert quiet_fit(model, Guide(model), True).elbo == pytest.approx(evidence, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [lambda z: 0.3 * z.cos(), lambda z: 0 * z])
def test_a_spread_that_runs_away_is_not_converged(likelihood):
    def model():
        conjugate()
        pyro.factor("y_z", likelihood(pyro.sample("z", dist.Normal(0.0, 1.0).mask(False))))

    with pytest.warns(ConvergenceWarning, match="ran away.*site 'z'"):
        assert quiet_fit(model, AutoGaussianCopula(model)).stop_reason is StopReason.RUNAWAY


@pytest.mark.parametrize("log_size", [-80.0, 50.0])
def test_a_posterior_past_the_dtypes_range_is_not_converged(log_size):
    def model():
        z = pyro.sample("z", dist.LogNormal(0.0, 100.0))
        pyro.sample("y", dist.Normal(z.log(), 1.0), obs=torch.tensor(log_size))

    with pytest.warns(ConvergenceWarning, match="float64.*site 'z'"):
        assert not quiet_fit(model, AutoGaussianCopula(model)).converged


def test_a_wide_posterior_is_no_runaway():
    def model():
        pyro.sample("z", dist.Cauchy(0.0, 1e5))

    assert quiet_fit(model, AutoGaussianCopula(model)).converged


def test_a_delta_is_sent_to_deterministic(Guide):
    def model():
        pyro.sample("twice", dist.Delta(2 * pyro.sample("z", dist.Normal(0.0, 1.0))))

    with pytest.raises(ValueError, match=r"pyro.deterministic\('twice'"):
        Guide(model)()


def bounded(top):
    pyro.sample("y", dist.Normal(pyro.sample("z", dist.Uniform(0.0, top)), 1.0), obs=Y[0])


def partly_seen(mask):
    with pyro.plate("rows", 3):
        pyro.sample("z", dist.Normal(0.0, 1.0), obs=Y, obs_mask=mask)


@pytest.mark.parametrize("tool", [quiet_fit, diagnose, to_arviz, train])
@pytest.mark.parametrize(
    ("model", "first", "second"), [(bounded, 5.0, 20.0), (partly_seen, Y > 1, Y > 2)]
)
def test_new_bounds_or_masks_are_refused(Guide, tool, model, first, second):
    guide = Guide(model, warm_start=False)
    train(model, guide, first, steps=3)
    with pytest.raises(ValueError, match=r"site 'z.*other bounds, or another obs_mask"):
        tool(model, guide, second)


@pytest.mark.parametrize(
    "noise", [lambda: torch.randn(()), dist.Normal(0.0, 1.0).rsample, lambda: random.gauss(0, 1)]
)
def test_each_draw_has_its_own_noise(noise):
    def model():
        pyro.deterministic("noisy", 0 * pyro.sample("z", dist.Normal(0.0, 1.0)) + noise())

    posterior = to_arviz(model, AutoGaussianCopula(model), num_samples=400).posterior
    assert float(posterior["noisy"].std()) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("tool", [quiet_fit, train])
def test_nan_under_a_mask_is_named_and_the_fix_works(tool):
    y = torch.tensor([1.0, math.nan, 3.0])

    def model(data):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3), poutine.mask(mask=~y.isnan()):
            pyro.sample("y", dist.Normal(z, 1.0, validate_args=False), obs=data)

    with pytest.raises(ValueError, match=r"Site 'y'.*Fill the masked values"):
        tool(model, AutoGaussianCopula(model), y)
    guide = AutoGaussianCopula(model)
    tool(model, guide, y.nan_to_num())
    assert_recovers(guide, {"z": stats.norm(4 / 3, 3**-0.5)})


@pytest.mark.parametrize(
    ("tool", "keyword"),
    [(quiet_fit, "max_steps"), (diagnose, "num_samples"), (to_arviz, "num_samples")],
)
def test_a_keyword_that_the_model_shares_gets_a_warning(tool, keyword, recwarn):
    def model(max_steps=1, num_samples=1):
        conjugate()

    with pytest.warns(UserWarning, match=rf"functools.partial\(model, {keyword}="):
        tool(model, AutoGaussianCopula(model), **{keyword: 1000})
    bound = functools.partial(model, **{keyword: 5})
    tool(bound, AutoGaussianCopula(bound), **{keyword: 1000})
    assert not [warning for warning in recwarn if "partial" in str(warning.message)]


@pytest.mark.slow
def test_a_subclass_that_overrides_forward_is_honoured_or_refused():
    class Shifted(AutoGaussianCopula):
        def forward(self):
            pyro.factor("toll", torch.tensor(100.0), has_rsample=True)
            return super().forward()

    guide = Shifted(conjugate)
    with pytest.raises(TypeError, match="got Shifted"):
        quiet_fit(conjugate, guide)
    train(conjugate, guide, loss=particles(), steps=150)
    assert_recovers(guide, EXACT)
    assert diagnose(conjugate, guide, num_samples=100).elbo < -100
