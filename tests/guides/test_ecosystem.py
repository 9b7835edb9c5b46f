import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Predictive, WeighedPredictive, autoguide
from pyro.infer.importance import psis_diagnostic
from pyro.infer.reparam import LocScaleReparam, NeuTraReparam
from pyro.nn import PyroModule, PyroSample
from scipy import stats

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, diagnose, fit

from ..helpers import (
    EXACT,
    Y,
    assert_recovers,
    assert_same,
    conjugate,
    particles,
    scrambled,
    train,
)


@pytest.fixture
def trained(Guide):
    guide = Guide(conjugate)
    fit(conjugate, guide, progress_bar=False)
    return guide


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(trained, parallel):
    predictive = Predictive(conjugate, guide=trained, num_samples=800, parallel=parallel)
    draws = predictive(None, None)
    assert draws["y"].shape == (800, 3)
    assert_recovers(draws, EXACT | {"y": stats.norm(EXACT["mean"].mean(), 1.25**0.5)})


@pytest.mark.slow
def test_weighed_predictive_and_psis(trained):
    weighed = WeighedPredictive(conjugate, guide=trained, num_samples=500, parallel=True)()
    assert weighed.log_weights.std() < 0.1
    assert float(weighed.log_weights.mean()) == pytest.approx(
        diagnose(conjugate, trained).elbo, abs=0.02
    )
    assert psis_diagnostic(conjugate, trained, num_particles=4000, max_plate_nesting=1) < 0.7


@pytest.mark.slow
def test_guide_list(Guide):
    guide = autoguide.AutoGuideList(conjugate)
    guide.append(Guide(poutine.block(conjugate, expose=["rate"])))
    guide.append(autoguide.AutoNormal(poutine.block(conjugate, expose=["mean"])))
    train(conjugate, guide, loss=particles(), steps=250)
    assert_recovers(guide[0], {"rate": EXACT["rate"]})
    expected = {name: torch.tensor([exact.ppf(0.9)]).float() for name, exact in EXACT.items()}
    assert_same(guide.quantiles([0.9]), expected, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "init",
    [
        autoguide.init_to_feasible,
        autoguide.init_to_mean,
        autoguide.init_to_median,
        autoguide.init_to_sample,
        autoguide.init_to_uniform,
        autoguide.init_to_value(values={"rate": torch.tensor(7.0)}),
        autoguide.init_to_generated(generate=lambda: autoguide.init_to_mean),
    ],
)
def test_init_functions_start_where_they_do_for_pyro(Guide, init):
    medians = []
    for kind in (Guide, autoguide.AutoLowRankMultivariateNormal):
        pyro.set_rng_seed(0)
        guide = kind(conjugate, init_loc_fn=init)
        guide()
        medians.append(guide.median())
    assert_same(*medians)


@pytest.mark.slow
def test_pyro_module_model(Guide):
    class Line(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[torch.nn.Linear](1, 1, bias=False)
            self.linear.weight = PyroSample(dist.Normal(torch.zeros(1, 1), 1.0).to_event(2))

        def forward(self):
            mean = self.linear(torch.ones(3, 1)).squeeze(-1)
            pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=Y)

    model = Line()
    guide = Guide(model)
    train(model, guide)
    assert_recovers(guide, {"linear.weight": EXACT["mean"]})


@pytest.mark.slow
def test_a_models_own_params_train_too(Guide):
    def model():
        z = pyro.sample("z", dist.Normal(pyro.param("centre", torch.zeros(())), 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor(2.0))

    guide = Guide(model)
    train(model, guide, loss=particles(32))
    assert pyro.param("centre").item() == pytest.approx(2.0, abs=0.1)
    assert_recovers(guide, {"z": stats.norm(2.0, 0.5**0.5)})


def scaled():
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    with poutine.scale(scale=3.0):
        pyro.sample("y", dist.Normal(z, 1.0), obs=Y.mean())


def masked():
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 4), poutine.mask(mask=torch.arange(4) < 3):
        pyro.sample("y", dist.Normal(z, 1.0), obs=torch.cat([Y, torch.tensor([99.0])]))


def improper_with_factor():
    z = pyro.sample("z", dist.ImproperUniform(dist.constraints.real, (), ()))
    pyro.factor("all", -2 * pyro.deterministic("error", z - 1.125, event_dim=0) ** 2)


def minibatched():
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 3, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(z, 1.0), obs=Y[rows])


@pytest.mark.parametrize("model", [scaled, masked, improper_with_factor, minibatched])
@pytest.mark.slow
def test_handlers_and_primitives(Guide, model):
    guide = Guide(model)
    train(model, guide, loss=particles(), steps=300)
    assert_recovers(guide, {"z": EXACT["mean"]}, tolerance=0.2)


@pytest.mark.slow
def test_missing_data_by_obs_mask(Guide):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            y = torch.cat([Y.exp(), torch.ones(1)])
            pyro.sample("y", dist.LogNormal(z, 1.0), obs=y, obs_mask=torch.arange(4) < 3)

    guide = Guide(model)
    evidence = stats.multivariate_normal(cov=torch.eye(3) + 1).logpdf(Y) - Y.sum().item()
    assert fit(model, guide, progress_bar=False).elbo == pytest.approx(evidence, abs=0.02)
    assert -particles(1000).loss(model, guide) == pytest.approx(evidence, abs=0.02)
    draws = guide.sample_posterior(20_000)
    draws["missing"] = draws["y_unobserved"][:, 3].log()
    assert_recovers(draws, {"z": EXACT["mean"], "missing": stats.norm(1.125, 1.25**0.5)})


@pytest.mark.slow
def test_reparam(Guide):
    @poutine.reparam(config={"z": LocScaleReparam(0.0)})
    def model():
        z = pyro.sample("z", dist.Normal(10.0, 2.0))
        pyro.sample("y", dist.Normal(z, 2.0), obs=torch.tensor(14.0))

    guide = Guide(model)
    train(model, guide)
    assert_recovers(guide, {"z_decentered": stats.norm(1.0, 0.5**0.5)})


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
@pytest.mark.parametrize("rank", [1, "full"])
def test_trace_module_and_save(Guide, rank):
    guide = scrambled(Guide(conjugate, rank=rank))
    traced = torch.jit.trace_module(guide, {"call": ()}, check_trace=False)
    file = io.BytesIO()
    torch.jit.save(traced, file)
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    pyro.set_rng_seed(1)
    expected = guide.call()
    pyro.set_rng_seed(1)
    assert_same(loaded.call(), expected)


@pytest.mark.slow
def test_nuts_through_an_imperfect_guide_is_exact(Guide):
    guide = scrambled(Guide(conjugate, init_scale=0.5, rank=1))
    neutra = NeuTraReparam(guide)
    mcmc = MCMC(NUTS(neutra.reparam(conjugate)), 600, 100, disable_progbar=True)
    mcmc.run()
    (white,) = mcmc.get_samples().values()
    with torch.no_grad():
        assert_recovers(neutra.transform_sample(white), tolerance=0.2)


@pytest.mark.parametrize("rank", [0, 1, "full"])
@pytest.mark.parametrize("transform", ["yeo_johnson", "g_and_h"])
def test_nothing_is_created_on_the_default_device(Guide, transform, rank):
    zero, ones = torch.zeros(()), torch.ones(3)

    def model():
        pyro.sample("scale", dist.LogNormal(zero, ones).to_event(1))
        pyro.sample("shares", dist.Dirichlet(ones))

    guide = Guide(model, rank=rank, transform=transform)
    with torch.device("meta"):  # whatever lands there fails to mix with the model's CPU tensors
        pyro.infer.Trace_ELBO().differentiable_loss(model, guide).backward()
        results = [guide.median(), guide.quantiles([0.1]), guide.sample_posterior(2)]
        log_prob = guide.get_posterior().log_prob(guide.loc + 1)
    tensors = [log_prob, *guide.parameters(), *(t for each in results for t in each.values())]
    assert {tensor.device.type for tensor in tensors} == {"cpu"}


@pytest.mark.parametrize("rank", [0, 1, "full"])
def test_the_low_rank_guides_attributes_are_exact_without_margins(rank):
    guide = scrambled(AutoGaussianCopula(conjugate, rank=rank, transform="identity"))
    posterior = guide.get_posterior()
    factor = torch.nn.functional.pad(guide.cov_factor * guide.scale.unsqueeze(-1), [0, 1])
    pyros = dist.LowRankMultivariateNormal(guide.loc, factor, guide.scale.square())
    points = posterior.sample([5])
    assert_same(posterior.log_prob(points), pyros.log_prob(points))
    assert_same(guide._loc_scale(), (pyros.mean, pyros.stddev))


def test_attributes_with_no_meaning_name_their_replacement():
    with pytest.raises(AttributeError, match=r"no cov_factor.*stddev"):
        _ = scrambled(AutoSkewNormalCopula(conjugate)).cov_factor
