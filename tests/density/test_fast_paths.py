"""Running a model at many draws at once must not change it, and should not slow it."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from scipy import stats

from pyro_copula_guides import AutoGaussianCopula, diagnose, fit, refine
from pyro_copula_guides.density.log_joint import LogJoint

from ..helpers import assert_recovers, assert_same

QUIET = {"progress_bar": False}
X = torch.linspace(-2, 2, 30)
LABELS = (X.sin() > 0.3).float()


def seeded_frequencies():
    with poutine.seed(rng_seed=3):
        return torch.randn(3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "frequencies",
    [seeded_frequencies, lambda: torch.randn(3, generator=torch.Generator().manual_seed(3))],
)
def test_random_features_from_a_fixed_seed_are_the_same_at_every_draw(frequencies):
    def features():
        return (X.unsqueeze(-1) * frequencies()).cos()

    def model():
        w = pyro.sample("w", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(features() @ w, 0.5).to_event(1), obs=X.square())

    guide, design = AutoGaussianCopula(model), features()
    fit(model, guide, **QUIET)
    covariance = torch.linalg.inv(4 * design.T @ design + torch.eye(3))
    mean = covariance @ (4 * design.T @ X.square())
    assert_recovers(guide, {"w": stats.norm(mean.numpy(), covariance.diag().sqrt().numpy())})


def into_a_buffer(b):
    out = torch.empty(30)
    torch.mul(X, 2, out=out)
    return (b * out / 2).sigmoid()


@pytest.mark.slow
@pytest.mark.parametrize("link", [lambda b: torch.div(1, 1 + torch.exp(-b * X)), into_a_buffer])
def test_spellings_that_trouble_a_recording_give_the_same_posterior(link):
    def model():
        b = pyro.sample("b", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Bernoulli(link(b)).to_event(1), obs=LABELS)

    grid = torch.linspace(-2, 7, 1000)
    likelihood = dist.Bernoulli(logits=grid[:, None] * X).log_prob(LABELS).sum(-1)
    weights = (likelihood - grid.square() / 2).softmax(0)
    mean = weights @ grid
    exact = {"b": stats.norm(mean, (weights @ (grid - mean).square()).sqrt())}
    guide = AutoGaussianCopula(model)
    fit(model, guide, **QUIET)
    assert_recovers(refine(model, guide, **QUIET).samples, exact)


def filled(z):
    path, level = torch.zeros(3), 0.0
    for t in range(3):
        path[t] = level = level + z[t]
    return path


def clipped(z):
    z = z.clone()
    z[z < 0] = 0.0
    return z


def added_in_place(z):
    total = torch.zeros(3)
    total += z
    return total


def scored(make, *data):
    return lambda z: make(z).log_prob(torch.tensor(data))


def hidden_markov(z, length=21, is_masked=False):
    """One transition is impossible. An odd length leaves a step over when steps are paired."""
    transitions = z[0] * torch.eye(2) + torch.tensor([[0.0, 0.0], [-torch.inf, 0.0]])
    chain = dist.DiscreteHMM(z[1:], transitions, dist.Normal(z[:2], 1.0))
    with pyro.plate("series", 2):
        chain = chain.mask(torch.tensor([True, False])) if is_masked else chain
        pyro.sample("y", chain, obs=torch.stack([X[:length], -X[:length]]))
    return z[:0]


def gaussian_markov(z):
    noise = dist.MultivariateNormal(z[:1], torch.eye(1))
    return dist.GaussianHMM(noise, z[1:2, None], noise, torch.eye(1), noise).log_prob(X[:5, None])


IDIOMS = {
    "filled in a loop": filled,
    "mask assignment": clipped,
    "in place": added_in_place,
    "index_add": lambda z: torch.zeros(2).index_add_(0, torch.tensor([0, 1, 1]), z),
    "data": lambda z: z - z.data.max(),
    "one_hot": lambda z: torch.nn.functional.one_hot(z.argmax(), 3) * z,
    "transposed view": lambda z: z.outer(z).T.contiguous().view(-1),
    "sparse": lambda z: torch.eye(3).to_sparse() @ z.unsqueeze(-1),
    "DiscreteHMM": hidden_markov,
    "masked DiscreteHMM": lambda z: hidden_markov(z, 8, is_masked=True),
    "GaussianHMM": gaussian_markov,
    "Categorical": scored(lambda z: dist.Categorical(logits=z), 0, 2),
    "OrderedLogistic": scored(lambda z: dist.OrderedLogistic(z[0], z[1:].exp().cumsum(0)), 0, 2),
    "Multinomial": scored(lambda z: dist.Multinomial(4, logits=z), 1.0, 0.0, 3.0),
    "DirichletMultinomial": scored(lambda z: dist.DirichletMultinomial(z.exp(), 4), 1.0, 0.0, 3.0),
    "NegativeBinomial": scored(lambda z: dist.NegativeBinomial(z[0].exp(), logits=z[1]), 0.0, 3.0),
    "BetaBinomial": scored(lambda z: dist.BetaBinomial(*z[:2].exp(), 4), 0.0, 3.0),
    "GammaPoisson": scored(lambda z: dist.GammaPoisson(*z[:2].exp()), 0.0, 3.0),
    "Geometric": scored(lambda z: dist.Geometric(logits=z[0]), 0.0, 3.0),
    "ZeroInflatedPoisson": scored(
        lambda z: dist.ZeroInflatedPoisson(z[0].exp(), gate_logits=z[1]), 0.0, 3.0
    ),
    "HalfNormal": scored(lambda z: dist.HalfNormal(z[0].exp()), 1.0),
    "VonMises": scored(lambda z: dist.VonMises(z[0], z[1].exp()), 1.0),
    "MultivariateNormal": scored(
        lambda z: dist.MultivariateNormal(z, z.outer(z) + torch.eye(3)), 1.0, 0.0, 3.0
    ),
    "LowRankMultivariateNormal": scored(
        lambda z: dist.LowRankMultivariateNormal(z, z[:, None], z.exp()), 1.0, 0.0, 3.0
    ),
}


@pytest.mark.parametrize("name", IDIOMS)
def test_common_idioms_and_likelihoods_run_at_many_draws_at_once(name, float64):
    def model():
        z = pyro.sample("z", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        pyro.factor("term", IDIOMS[name](z).sum())

    target, z = LogJoint(model, {"z": torch.zeros(3)}), torch.randn(4, 3)
    z.requires_grad_()
    ours = target.log_joint({"z": z}, {})
    traces = [poutine.trace(poutine.condition(model, {"z": own})).get_trace() for own in z]
    plain = torch.stack([trace.log_prob_sum() for trace in traces])
    assert not target.loop_reason
    assert_same(ours, plain)
    assert_same(*(torch.autograd.grad(total.sum(), z) for total in (ours, plain)))


@pytest.mark.filterwarnings("ignore:fit stopped")
def test_a_model_that_counts_its_calls_is_given_a_true_reason():
    calls = []

    def model():
        calls.append(None)
        pyro.sample("z", dist.Normal(1 / len(calls), 1.0))

    result = fit(model, AutoGaussianCopula(model), max_steps=2, **QUIET)
    assert "counter" in result.loop_reason


def test_an_error_under_enumeration_reaches_the_user():
    @config_enumerate
    def model():
        mu = pyro.sample("mu", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        z = pyro.sample("z", dist.Categorical(torch.ones(2)))
        pyro.sample("y", dist.Normal(mu[z.item()], 1.0), obs=X[0])

    with pytest.raises((RuntimeError, ValueError), match="Scalar"):
        fit(model, AutoGaussianCopula(poutine.block(model, hide=["z"])), **QUIET)


def test_data_that_only_some_enumerated_values_allow_are_accepted():
    counts = torch.tensor([1.0, 2.0, 3.0])

    @config_enumerate
    def model():
        p = pyro.sample("p", dist.Beta(2.0, 2.0))
        n = pyro.sample("n", dist.Categorical(torch.ones(8)))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Binomial(n, p, validate_args=False), obs=counts)

    guide = AutoGaussianCopula(poutine.block(model, hide=["n"]))
    assert fit(model, guide, **QUIET).converged
    grid = torch.linspace(0.001, 0.999, 999)
    terms = [dist.Binomial(n, grid[:, None]).log_prob(counts).sum(-1) for n in range(3, 8)]
    weights = (torch.stack(terms).logsumexp(0) + dist.Beta(2.0, 2.0).log_prob(grid)).softmax(0)
    assert guide.sample_posterior(8000)["p"].mean() == pytest.approx(
        float(weights @ grid), abs=0.02
    )
    assert diagnose(model, guide).elbo > -10
