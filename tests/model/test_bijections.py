import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import biject_to, constraints

from pyro_copula_guides.core.model.supports import bijection

from ..helpers import assert_same

SUPPORTS = [
    constraints.positive,
    constraints.greater_than(torch.tensor(3.0)),
    constraints.less_than(-2.0),
    constraints.unit_interval,
    constraints.interval(-1.0, 0.0),
    constraints.interval(torch.tensor(10.0), torch.tensor(11.0)),
    constraints.simplex,
    constraints.corr_cholesky,
]


def vectors(reach):
    return st.lists(st.floats(-reach, reach), min_size=6, max_size=6)


@pytest.mark.parametrize("support", SUPPORTS, ids=str)
@given(numbers=vectors(3))
def test_the_map_and_its_jacobian_are_torchs(support, numbers):
    x, ours, theirs = torch.tensor(numbers).double(), bijection(support), biject_to(support)
    assert_same(ours(x), theirs(x))
    assert_same(ours.log_abs_det_jacobian(x, ours(x)), theirs.log_abs_det_jacobian(x, theirs(x)))
    assert_same(ours.inv(ours(x)), x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("support", SUPPORTS, ids=str)
@given(numbers=vectors(2000))
def test_far_draws_stay_strictly_inside(support, dtype, numbers):
    x, transform = torch.tensor(numbers, dtype=dtype, requires_grad=True), bijection(support)
    value = transform(x)
    assert support.check(value).all()
    assert (value > getattr(support, "lower_bound", -torch.inf)).all()
    assert (value < getattr(support, "upper_bound", torch.inf)).all()
    total = value.sum() + transform.log_abs_det_jacobian(x, value).sum()
    assert total.isfinite()
    assert torch.autograd.grad(total, x)[0].isfinite().all()
