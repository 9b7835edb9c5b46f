import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.distributions import Normal, TransformedDistribution

from pyro_copula_guides.transforms import TRANSFORMS, GAndHTransform, YeoJohnsonTransform

from ..helpers import assert_same

POINTS = torch.tensor([-4.0, -1.0, -1e-5, 0.0, 1e-5, 0.3, 3.0], dtype=torch.float64)
EDGES = [YeoJohnsonTransform(gamma) for gamma in (0.0, 1e-9, 0.6, 1.0, 2 - 1e-9, 2.0)]
EDGES += [GAndHTransform(g, h) for g in (-1.5, 0.0, 1e-9, 0.5) for h in (0.0, 0.2, 1.0)]

transforms = st.one_of(
    st.builds(YeoJohnsonTransform, st.floats(0, 2)),
    st.builds(GAndHTransform, st.floats(-2, 2), st.floats(0, 1)),
)
points = st.lists(st.floats(-5, 5), min_size=1, max_size=6).map(
    lambda values: torch.tensor(values, dtype=torch.float64)
)


@pytest.mark.parametrize("gamma", [0.0, 0.3, 1.0, 1.7, 2.0])
def test_yeo_johnson_inverts_scipys_transform(gamma):
    expected = torch.tensor(stats.yeojohnson(POINTS.numpy(), gamma))
    assert_same(YeoJohnsonTransform(gamma).inv(POINTS), expected)
    assert_same(YeoJohnsonTransform(gamma)(expected), POINTS)


@pytest.mark.parametrize(("g", "h"), [(0.5, 0.1), (-1.2, 0.7)])
def test_g_and_h_matches_its_formula_and_scipys_root_finder(g, h):
    def formula(x, y=0.0):
        return np.expm1(g * x) / g * np.exp(h * x**2 / 2) - y

    assert_same(GAndHTransform(g, h)(POINTS), torch.tensor(formula(POINTS.numpy())))
    roots = [optimize.brentq(formula, -20, 20, args=(y,), xtol=1e-14) for y in POINTS.tolist()]
    assert_same(GAndHTransform(g, h).inv(POINTS), torch.tensor(roots, dtype=torch.float64))


@given(transforms, points)
def test_round_trip(transform, x):
    assert_same(transform.inv(transform(x)), x, atol=1e-8, rtol=1e-8)


@given(transforms, st.floats(-5, 5), st.floats(1e-3, 3))
def test_increasing(transform, x, gap):
    low, high = transform(torch.tensor([x, x + gap], dtype=torch.float64))
    assert low < high


@given(transforms, points)
def test_log_jacobian_matches_autograd(transform, x):
    y = transform(x.requires_grad_())
    assert_same(transform.log_abs_det_jacobian(x, y), grad(y.sum(), x)[0].log())


@pytest.mark.parametrize("name", TRANSFORMS)
@given(raw=st.floats(-6, 6), x=points)
def test_training_form_has_the_right_slope_and_bend(name, raw, x):
    kind = TRANSFORMS[name]
    transform = kind.from_unconstrained(*(torch.full_like(x, raw) for _ in kind.arg_constraints))
    value, log_slope, bend = transform.evaluate(x.requires_grad_())
    assert_same(value, kind(*transform.parameters)(x))
    assert_same(log_slope, grad(value.sum(), x, retain_graph=True)[0].log())
    assert_same(bend, grad((log_slope + 0 * x).sum(), x)[0])


@pytest.mark.parametrize("transform", EDGES)
def test_float32_agrees_with_float64_at_the_edges(transform):
    single, double = transform.evaluate(POINTS.float()), transform.evaluate(POINTS)
    assert_same(single.value, double.value.float(), rtol=1e-5, atol=1e-12)
    assert_same(single.log_slope, double.log_slope.float(), rtol=1e-5, atol=1e-5)
    assert_same(transform.inv(single.value), POINTS.float(), rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "parameters"),
    [(YeoJohnsonTransform, [gamma]) for gamma in (0.0, 0.7, 1.0, 2.0)]
    + [(GAndHTransform, pair) for pair in ([0.0, 0.0], [0.0, 0.3], [-0.8, 0.2])],
)
@pytest.mark.parametrize("direction", ["forward", "inverse", "log_slope"])
def test_gradients_match_finite_differences(kind, parameters, direction):
    def fn(x, *values):
        transform = kind(*values, validate_args=False)
        if direction == "log_slope":
            return transform.evaluate(x).log_slope
        return transform(x) if direction == "forward" else transform.inv(x)

    inputs = [torch.tensor(v, dtype=torch.float64) for v in ([-2.0, 0.0, 0.4], *parameters)]
    assert gradcheck(fn, [tensor.requires_grad_() for tensor in inputs])


def test_numerical_inverse_has_second_derivatives():
    inputs = [torch.tensor(v, dtype=torch.float64) for v in ([-2.0, 0.4], 0.5, 0.2)]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert gradgradcheck(lambda y, g, h: GAndHTransform(g, h).inv(y), inputs)


def test_numerical_inverse_reaches_the_largest_floats():
    y = torch.tensor([-1e38, -1e-30, 1e10, 1e38])
    transform = GAndHTransform(0.5, 0.3)
    assert_same(transform(transform.inv(y)), y, rtol=1e-3, atol=0)


@given(st.lists(st.integers(1, 3), max_size=2), st.integers(1, 4))
def test_parameters_broadcast_against_inputs(batch, size):
    x = torch.randn(*batch, 1)
    for transform in (YeoJohnsonTransform(torch.rand(size)), GAndHTransform(0.1, torch.rand(size))):
        shapes = {transform(x).shape, transform.inv(x).shape, transform.forward_shape(x.shape)}
        assert shapes == {(*batch, size)}


def test_serves_a_transformed_distribution():
    margin = TransformedDistribution(Normal(0.0, 1.0), [GAndHTransform(0.7, 0.0)])
    y = torch.tensor([-1.0, 0.0, 4.0])
    expected = stats.lognorm(0.7, loc=-1 / 0.7, scale=1 / 0.7).logpdf(y)
    assert_same(margin.log_prob(y), torch.tensor(expected).float())


def test_parameters_out_of_range_are_named():
    with pytest.raises(ValueError, match="gamma must lie"):
        YeoJohnsonTransform(2.5)
    with pytest.raises(ValueError, match="h must lie"):
        GAndHTransform(0.0, -0.1)
