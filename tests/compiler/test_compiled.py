"""Models go through the compiler, and it gives way wherever it would be wrong or slow."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.ops.indexing import Vindex

from pyro_copula_guides import AutoGaussianCopula, fit, infer
from pyro_copula_guides.compiler import Compiled, elementwise
from pyro_copula_guides.inferring.prepared import Prepared
from pyro_copula_guides.recording.recorded import plainly

from ..helpers import conjugate

ONES = torch.ones(3)
#: Each is a prior, and the likelihood of one draw of its own, for a positive and a real latent.
FAMILIES = {
    "Normal": lambda a, b: dist.Normal(b, a),
    "LogNormal": lambda a, b: dist.LogNormal(b, a),
    "HalfNormal": lambda a, b: dist.HalfNormal(a),
    "Cauchy": lambda a, b: dist.Cauchy(b, a),
    "HalfCauchy": lambda a, b: dist.HalfCauchy(a),
    "StudentT": lambda a, b: dist.StudentT(a + 1, b, a),
    "Laplace": lambda a, b: dist.Laplace(b, a),
    "Logistic": lambda a, b: dist.Logistic(b, a),
    "Gumbel": lambda a, b: dist.Gumbel(b, a),
    "Exponential": lambda a, b: dist.Exponential(a),
    "Gamma": lambda a, b: dist.Gamma(a, b.exp()),
    "InverseGamma": lambda a, b: dist.InverseGamma(a, b.exp()),
    "Weibull": lambda a, b: dist.Weibull(b.exp(), a),
    "Beta": lambda a, b: dist.Beta(a, b.exp()),
    "Pareto": lambda a, b: dist.Pareto(1.0, a),
    "Dirichlet": lambda a, b: dist.Dirichlet(a * ONES),
    "LKJCholesky": lambda a, b: dist.LKJCholesky(3, a),
    "MultivariateNormal": lambda a, b: dist.MultivariateNormal(b * ONES, a * torch.eye(3) + 0.5),
    "LowRank": lambda a, b: dist.LowRankMultivariateNormal(ONES, b * ONES[:, None], a * ONES),
    "Ordered": lambda a, b: dist.TransformedDistribution(
        dist.Normal(b * ONES, a).to_event(1), dist.transforms.OrderedTransform()
    ),
    "Mixture": lambda a, b: dist.MixtureSameFamily(
        dist.Categorical(ONES), dist.Normal(b * torch.arange(3), a)
    ),
    "Bernoulli": lambda a, b: dist.Bernoulli(logits=b),
    "probit": lambda a, b: dist.Bernoulli(dist.Normal(0.0, a).cdf(b)),
    "Binomial": lambda a, b: dist.Binomial(9, logits=b),
    "BetaBinomial": lambda a, b: dist.BetaBinomial(a, b.exp(), 9),
    "Poisson": lambda a, b: dist.Poisson(a),
    "Geometric": lambda a, b: dist.Geometric(logits=b),
    "NegativeBinomial": lambda a, b: dist.NegativeBinomial(a, logits=b),
    "GammaPoisson": lambda a, b: dist.GammaPoisson(a, b.exp()),
    "ZeroInflatedPoisson": lambda a, b: dist.ZeroInflatedPoisson(a, gate_logits=b),
    "Categorical": lambda a, b: dist.Categorical(logits=b * torch.arange(3)),
    "Multinomial": lambda a, b: dist.Multinomial(5, logits=b * torch.arange(3)),
    "OrderedLogistic": lambda a, b: dist.OrderedLogistic(b, a * torch.arange(3)),
}


@torch.no_grad()
def assert_compiles(model):
    target = Prepared(model, (), {}, True).target
    points = target.centre() + 0.5 * torch.randn(20, len(target.centre()))
    found = target(points)
    assert target.why_uncompiled() == ""
    with plainly():
        torch.testing.assert_close(found, target(points), rtol=1e-3, atol=1e-3)


def test_a_prior_that_was_expanded_outside_the_model_is_compiled():
    prior = dist.Normal(0.0, 1.0).expand([3]).to_event(1)  # as for a PyroSample

    def model():
        pyro.sample("y", dist.Normal(pyro.sample("weight", prior), 1.0).to_event(1), obs=ONES)

    assert_compiles(model)
    with pytest.raises(ValueError, match="support"):
        prior.log_prob(math.nan * ONES)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_common_distribution_is_compiled(name):
    pyro.set_rng_seed(0)
    y = FAMILIES[name](torch.tensor(1.5), torch.tensor(0.2)).sample([30])

    def model():
        a, b = pyro.sample("a", dist.LogNormal(0.0, 1.0)), pyro.sample("b", dist.Uniform(-2.0, 2.0))
        fn = FAMILIES[name](a, b)
        if not fn.support.is_discrete:
            pyro.sample("latent", fn)
        with pyro.plate("rows", 30), pyro.poutine.mask(mask=torch.arange(30) % 4 > 0):
            pyro.sample("y", fn, obs=y)

    assert_compiles(model)


def test_enumerated_sites_are_compiled():
    def model():
        moves = pyro.sample("moves", dist.Dirichlet(ONES).expand([3]).to_event(1))
        means, state = pyro.sample("means", dist.Normal(ONES, 2.0).to_event(1)), 0
        with pyro.plate("sequences", 30):
            for t in pyro.markov(range(4)):
                state = pyro.sample(f"state_{t}", dist.Categorical(Vindex(moves)[state]))
                pyro.sample(
                    f"y_{t}", dist.Normal(means[state], 1.0), obs=torch.arange(30.0) / 9 - t
                )

    assert_compiles(model)


def test_a_models_own_parameters_stay_live():
    def model():
        scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0, 1)), scale), obs=3 * ONES[0])

    result = fit(model, AutoGaussianCopula(model), progress_bar=False)
    assert result.compiled
    assert pyro.param("scale").item() == pytest.approx(math.sqrt(8), rel=0.1)


def sorting():
    x = pyro.sample("x", dist.Normal(ONES, 1.0).to_event(1))
    pyro.factor("smallest", -x.sort().values[0].square())


DESIGN = torch.randn(400, 400, generator=torch.Generator().manual_seed(0)) / 20


def wide():
    x = pyro.sample("x", dist.Normal(torch.zeros(400), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(DESIGN @ x, 1.0).to_event(1), obs=DESIGN[0])


@pytest.mark.parametrize(
    ("model", "record", "reason"),
    [
        (sorting, True, "lacks aten.sort"),
        (wide, True, "matrix products"),
        (conjugate, False, "record"),
    ],
)
@pytest.mark.filterwarnings("ignore::pyro_copula_guides.ConvergenceWarning")
def test_a_result_says_why_it_stayed_with_torch(model, record, reason):
    guide = AutoGaussianCopula(model, rank=0)
    result = fit(model, guide, progress_bar=False, record=record, max_steps=30, num_starts=1)
    assert (result.compiled, result.recorded) == (False, record)
    assert reason in result.uncompiled_reason


@pytest.mark.slow
def test_a_seed_fixes_the_draws_on_any_number_of_threads():
    y, draws = torch.linspace(-2, 2, 5000), []

    def model():
        pyro.sample(
            "y",
            dist.StudentT(4.0, pyro.sample("x", dist.Normal(0, 1))).expand([5000]).to_event(1),
            obs=y,
        )

    for count in (2, 1):
        torch.set_num_threads(count)
        result = infer(model, seed=0, progress_bar=False, num_starts=1)
        assert result.compiled
        draws.append(result.samples["x"])
    assert torch.equal(*draws)


def test_a_wrong_kernel_gives_way_at_once(monkeypatch):
    monkeypatch.setitem(elementwise.ELEMENTWISE, "exp", lambda x: 1 + x)
    quick, x = Compiled(lambda x: [x.exp().sum(-1)]), torch.randn(5, 3)
    assert torch.equal(quick(x)[0], x.exp().sum(-1))
    assert "differed" in quick.refusal


def test_a_function_that_changes_later_is_noticed():
    shift, x = [0.0], torch.ones(5, 3)
    quick = Compiled(lambda x: [x.sum(-1) + shift[0]])
    for _ in range(20):
        quick(x)
    assert quick.kernel is not None
    shift[0] = 1.0
    assert [float(quick(x)[0][0]) for _ in range(150)][-1] == 4
    assert "differed" in quick.refusal


def test_rounding_that_chaos_magnifies_is_no_difference():
    def chaos(x):
        for _ in range(25):
            x = (3 * x).sin() * 2
        return [x.sum(-1)]

    quick = Compiled(chaos)
    quick(torch.linspace(0.1, 1, 40).view(8, 5))
    assert quick.kernel is not None


def test_it_waits_for_a_draw_at_which_the_function_is_finite():
    quick = Compiled(lambda x: [x.log().sum(-1)])
    assert quick(-torch.ones(4, 2))[0].isnan().all()
    assert quick.kernel is None
    assert not quick(torch.ones(4, 2))[0].any()
    assert quick.kernel is not None
