import numpy as np
import pytest
import torch
from pyro import poutine
from torch.autograd import grad

from examples.time_series import (
    block_guide,
    cdf_steps,
    d_vine_log_density,
    gumbel,
    mixture,
    ordinal_series,
)

from .helpers import assert_same, particles

pytestmark = pytest.mark.usefixtures("float64")
PARAMETERS = torch.tensor([[0.6, 0.3, 0.5, 0.8, 0.3], [0.2, 0.7, 0.2, 0.4, 0.4]]).double().T


def quadrature(top, count=200):
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(count))
    return top * (nodes + 1) / 2, top * weights / 2


def test_gumbel_is_the_derivative_of_its_distribution_function():
    u, v = torch.rand(20, requires_grad=True), torch.rand(20, requires_grad=True)
    cdf = (-(((-u.log()) ** 2.5 + (-v.log()) ** 2.5) ** 0.4)).exp()
    by_u, by_v = grad(cdf.sum(), [u, v], create_graph=True)
    assert_same(tuple(gumbel(u, v, torch.tensor(0.6))), (grad(by_u.sum(), v)[0].log(), by_v, by_u))


@pytest.mark.parametrize("top", [0.3, 0.8, 1.0])
@pytest.mark.parametrize("given", [0.1, 0.6])
def test_conditional_distributions_integrate_the_density(given, top):
    (nodes, weights), parameters = quadrature(top), PARAMETERS[:, 0]
    given, top = torch.tensor(given), torch.tensor(top)
    over_v = weights @ mixture(given, nodes, *parameters).log_density.exp()
    over_u = weights @ mixture(nodes, given, *parameters).log_density.exp()
    assert_same(mixture(given, top, *parameters).v_given_u, over_v, atol=1e-5, rtol=0)
    assert_same(mixture(top, given, *parameters).u_given_v, over_u, atol=1e-5, rtol=0)


@pytest.mark.parametrize("end", [0, -1])
def test_integrating_out_either_end_leaves_the_shorter_vine(end):
    (nodes, weights), series = quadrature(1.0), torch.tensor([0.2, 0.7, 0.4, 0.9])
    longer = series.repeat(len(nodes), 1)
    longer[:, end] = nodes
    shorter = d_vine_log_density(series[1:] if end == 0 else series[:-1], *PARAMETERS)
    integral = weights @ d_vine_log_density(longer, *PARAMETERS).exp()
    assert_same(integral, shorter.exp(), atol=1e-4, rtol=0)


def test_the_model_has_the_same_density_for_vectorized_particles():
    steps = cdf_steps(torch.tensor([0, 2, 2, 5, 1, 2]))
    assert_same(6 * torch.stack(steps), torch.tensor([[0.0, 2, 2, 5, 1, 2], [1, 5, 5, 6, 2, 5]]))
    guide = block_guide(init_scale=1e-9)
    guide(*steps)
    assert [part.latent_dim for part in guide] == [15, 6]
    single = poutine.trace(poutine.condition(ordinal_series, guide.median())).get_trace(*steps)
    batched, _ = next(particles(3)._get_traces(ordinal_series, guide, steps, {}))
    assert_same(batched.log_prob_sum() / 3, single.log_prob_sum())
