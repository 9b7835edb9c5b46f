"""Each preconditioner alone, against the natural gradient of a normal distribution."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula
from pyro_copula_guides.fitting.objective import gradients_across, importance_weights
from pyro_copula_guides.fitting.trainable import Cut, trainable_for

from ..helpers import assert_same, conjugate, scrambled


def four_normals():
    pyro.sample("z", dist.Normal(torch.zeros(4), 1.0).to_event(1))


@pytest.mark.parametrize("rank", [0, 2, "full"])
@pytest.mark.parametrize(
    ("kind", "name"), [(AutoGaussianCopula, "loc"), (AutoStructuredCopula, "shift")]
)
@torch.no_grad()
def test_a_location_moves_by_the_covariance_times_its_gradient(kind, name, rank, float64):
    guide = scrambled(kind(four_normals, rank=rank, transform="identity"))
    if kind is AutoStructuredCopula:
        guide.weights.zero_()
    copula = getattr(guide.get_posterior(), "copula", guide.get_posterior())
    root = copula.base.correlation.mix(torch.eye(copula.base.noise_dim)) * copula.scale
    preconditioner = trainable_for(guide, 8, {}).preconditioner
    preconditioner.refresh()
    gradients = {key: torch.zeros_like(leaf) for key, leaf in preconditioner.leaves.items()}
    gradients[name], before = 0.01 * torch.randn(4), getattr(guide, name).clone()
    local, move, _ = preconditioner.whiten(gradients)
    move(local)
    assert_same(getattr(guide, name) - before, root.T @ root @ gradients[name])


@torch.no_grad()
def test_a_state_loads_back_as_it_was(Guide):
    guide = scrambled(Guide(conjugate))
    preconditioner, before = trainable_for(guide, 8, {}).preconditioner, guide.median()
    state = preconditioner.state()
    scrambled(guide)
    preconditioner.load(state)
    assert_same(guide.median(), before)


def test_weights_reach_the_gradient_of_the_globals_alone():
    loc, noise = torch.zeros(2, requires_grad=True), torch.tensor([[1.0, 2.0], [3.0, 5.0]])
    cut = Cut(loc + noise, noise.clone().requires_grad_(), num_globals=1)
    weights = importance_weights(torch.tensor([0.0, 1.0]), torch.tensor(0.0))
    assert_same(weights, torch.ones(2))
    value = cut.after.square().sum() / 2 + loc.sum()
    found = gradients_across([cut], torch.tensor([2.0, 0.0]), value, {"guide": {"loc": loc}})
    assert_same(found["guide"]["loc"], torch.tensor([2.0 + 1, 7.0 + 1]))
