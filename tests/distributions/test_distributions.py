import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.autograd import grad, gradcheck
from torch.autograd.functional import jacobian

from pyro_copula_guides.core.distributions.copula import CopulaTransport
from pyro_copula_guides.distributions import (
    CopulaDistribution,
    DenseCorrelation,
    FactorCorrelation,
    GaussianBase,
    IndependentCorrelation,
    SkewNormalBase,
)
from pyro_copula_guides.transforms import TRANSFORMS, IdentityTransform

from ..helpers import assert_same

pytestmark = pytest.mark.usefixtures("float64")
structures = pytest.mark.parametrize("structure", ["independent", "factor", "dense"])


def correlation_and_matrix(structure, size=4):
    weights = 0.7 * torch.randn(size, size, requires_grad=True)
    if structure == "independent":
        return IndependentCorrelation(torch.ones(size)), torch.eye(size)
    if structure == "factor":
        correlation, root = FactorCorrelation(weights[:, :1]), weights[:, :1]
        covariance = torch.eye(size) + root @ root.T
    else:
        correlation, root = DenseCorrelation(weights), torch.eye(size) + weights.tril(-1)
        covariance = root @ root.T
    sd = covariance.diag().sqrt()
    return correlation, (covariance / sd / sd[:, None]).detach()


@pytest.fixture(
    params=[
        (skew, name, standardize, structure)
        for skew in (False, True)
        for name, structure in zip(TRANSFORMS, ["factor", "dense", "independent"], strict=True)
        for standardize in (True, False)
    ],
    ids=str,
)
def copula(request, float64):
    skew, name, standardize, structure = request.param
    correlation, _ = correlation_and_matrix(structure, 2)
    alpha = torch.tensor([2.0, -1.0])
    base = SkewNormalBase.from_alpha(correlation, alpha) if skew else GaussianBase(correlation)
    kind = TRANSFORMS[name]
    raw = [torch.tensor([0.4, -0.3]), torch.tensor([2.5, 3.0])][: len(kind.arg_constraints)]
    loc, scale = torch.tensor([0.5, -0.2]), torch.tensor([0.7, 1.1], requires_grad=True)
    margin = kind.from_unconstrained(*raw)
    return CopulaDistribution(base, margin, loc, scale, standardize=standardize)


@structures
def test_correlations_match_dense_linear_algebra(structure):
    correlation, matrix = correlation_and_matrix(structure)
    x = torch.randn(3, 2, 4)
    solved, quadratic = correlation.solve(x)
    assert_same(solved, x @ matrix.inverse())
    assert_same(quadratic, (x @ matrix.inverse() * x).sum(-1))
    assert_same(correlation.half_log_det(), matrix.logdet() / 2)
    assert_same(correlation.precision_diagonal(), matrix.inverse().diag())
    assert_same(correlation.mix(correlation.mix_transposed(x)), x @ matrix)
    assert_same(correlation.root(correlation.root_transposed(x)), x @ matrix)


def test_the_path_for_many_latents_gives_the_same_density_and_gradients(monkeypatch):
    def log_prob(weights):
        return GaussianBase(FactorCorrelation(weights)).log_prob(torch.arange(7.0))

    weights = torch.randn(7, 2, requires_grad=True)
    expected = log_prob(weights)
    monkeypatch.setattr("pyro_copula_guides.core.distributions.correlation._CHUNK_ROWS", 3)
    assert_same(log_prob(weights), expected)
    assert gradcheck(log_prob, [weights])


@structures
def test_bases_match_scipy(structure):
    correlation, matrix = correlation_and_matrix(structure)
    x, alpha = torch.randn(5, 4), torch.randn(4)
    normal = stats.multivariate_normal(cov=matrix)
    assert_same(GaussianBase(correlation).log_prob(x), torch.tensor(normal.logpdf(x)))
    y = x + np.sqrt(2 / np.pi) * matrix @ alpha / (1 + alpha @ matrix @ alpha).sqrt()
    expected = np.log(2) + normal.logpdf(y) + stats.norm.logcdf(y @ alpha)
    skew = SkewNormalBase.from_alpha(correlation, alpha)
    assert_same(skew.log_prob(x), torch.tensor(expected))
    assert_same(skew.alpha, alpha)


@given(st.floats(-50, 50), st.floats(1e-4, 1 - 1e-4))
def test_skew_normal_quantiles_match_scipy(alpha, level):
    base = SkewNormalBase(IndependentCorrelation(torch.ones(1)), torch.tensor([alpha]))
    exact = stats.skewnorm(alpha)
    quantile = float(base.marginal_icdf(torch.tensor(level))) + exact.mean()
    assert exact.cdf(quantile) == pytest.approx(level, abs=1e-8)


@torch.no_grad()
def test_density_integrates_to_one_and_agrees_with_draws(copula):
    t = torch.linspace(-6, 6, 401)
    grid = torch.cartesian_prod(t.sinh(), t.sinh())
    mass = copula.log_prob(grid).exp() * torch.outer(t.cosh(), t.cosh()).flatten() * 0.03**2
    assert float(mass.sum()) == pytest.approx(1, abs=2e-4)

    def features(x):
        a, b = x.tanh().unbind(-1)
        return torch.stack([a, b, a * a, a * b, b * b, a * a * b], -1)

    assert_same(
        features(copula.sample([100_000])).mean(0), mass @ features(grid), atol=8e-3, rtol=0
    )


@torch.no_grad()
def test_quantiles_agree_with_draws(copula):
    levels = torch.tensor([[0.02], [0.5], [0.9]])
    below = copula.sample([100_000, 1]) < copula.marginal_icdf(levels)
    assert_same(below.double().mean(0), levels.expand(3, 2), atol=6e-3, rtol=0)


@pytest.mark.parametrize("gradient", ["path", "total"])
def test_score_parts_has_the_exact_value_and_the_chosen_gradient(copula, gradient):
    copula.gradient = gradient
    value = copula.rsample([5])
    parts = copula.score_parts(value)
    assert_same(parts.log_prob, copula.log_prob(value))
    assert parts.entropy_term is parts.log_prob
    (expected,) = grad(copula.log_prob(value).sum(), copula.scale, retain_graph=True)
    if gradient == "path":
        expected = expected - grad(copula.log_prob(value.detach()).sum(), copula.scale)[0]
    assert_same(grad(parts.log_prob.sum(), copula.scale)[0], expected)


def test_an_earlier_draw_is_scored_exactly(copula):
    first, _ = copula.rsample(), copula.rsample()
    assert_same(copula.score_parts(first).log_prob, copula.log_prob(first.clone()))


def test_expand_gives_independent_draws(copula):
    expanded = copula.expand([3, 2])
    value = expanded.rsample([4])
    assert value.shape == (4, 3, 2, 2)
    assert len(value.unique()) == value.numel()
    assert_same(expanded.log_prob(value), copula.log_prob(value))
    assert expanded.log_prob(torch.zeros(2)).shape == (3, 2)


def test_transport_maps_the_whitened_base_to_the_copula(copula):
    transport, white = CopulaTransport(copula), copula.base.whitened()
    x = white.sample()
    y = transport(x)
    log_det = transport.log_abs_det_jacobian(x, y)
    assert_same(log_det, jacobian(transport, x).logdet())
    assert_same(white.log_prob(x) - log_det, copula.log_prob(y))
    assert_same(transport.inv(y), x)


def test_misshapen_arguments_are_named():
    correlation = IndependentCorrelation(torch.ones(3))
    with pytest.raises(ValueError, match="slant must have shape"):
        SkewNormalBase(correlation, torch.ones(2))
    with pytest.raises(ValueError, match="factor must be"):
        FactorCorrelation(torch.ones(3))
    with pytest.raises(ValueError, match="lower must be"):
        DenseCorrelation(torch.ones(3, 2))
    with pytest.raises(ValueError, match="must end in the base's size"):
        CopulaDistribution(GaussianBase(correlation), IdentityTransform(), *torch.ones(2, 4))


@pytest.mark.parametrize("slant", [0.0, 4.0])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_moments_match_scipys_quadrature(name, slant):
    kind, one = TRANSFORMS[name], torch.ones(1)
    margin = kind.from_unconstrained(*[0.6 * one] * len(kind.arg_constraints))
    base = SkewNormalBase(IndependentCorrelation(one), slant * one)
    copula = CopulaDistribution(base, margin, 3 * one, 2 * one)
    exact = stats.skewnorm(slant, loc=-stats.skewnorm(slant).mean())

    def moment(fn):
        return exact.expect(lambda x: fn(3 + 2 * margin(x * one).item()), lb=-12, ub=12)

    mean = moment(lambda y: y)
    assert copula.mean.item() == pytest.approx(mean, rel=1e-5)
    assert copula.stddev.item() == pytest.approx(moment(lambda y: (y - mean) ** 2) ** 0.5, rel=1e-5)


def test_heavy_tails_have_their_known_or_infinite_variance():
    h, one = torch.tensor([0.1, 0.45, 0.6]), torch.ones(3)
    base = GaussianBase(IndependentCorrelation(one))
    copula = CopulaDistribution(base, TRANSFORMS["g_and_h"](0 * one, h), 0 * one, one)
    assert_same(copula.variance, (1 - 2 * h).clamp(min=0) ** -1.5)
