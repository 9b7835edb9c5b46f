"""Our hooks leave other optimisers alone, and show their own only ordinary parameters."""

import copy
import threading

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from torch import optim

from pyro_copula_guides import AutoGaussianCopula, fit

from ..guides.test_own_loop import WARMTH, exact, trend
from ..helpers import assert_recovers, assert_same
from .test_optimizers import run


def test_an_unrelated_optimiser_is_never_touched_in_any_thread():
    threads, seen = set(), []

    def model():
        threads.add(threading.get_ident())
        trend()

    class Peeking(optim.SGD):
        def step(self, closure):
            seen.append(closure)

    guide = AutoGaussianCopula(model)
    Trace_ELBO().differentiable_loss(model, guide).backward()
    other = Peeking([torch.zeros(1, requires_grad=True)])
    thread = threading.Thread(target=other.step, args=[print])
    thread.start()
    thread.join()
    assert seen == [print] and threads == {threading.get_ident()}
    assert guide.training_state == "untrained"


def test_a_closure_gets_the_arguments_that_its_optimiser_gives():
    class Probing(optim.Adam):
        def step(self, closure):
            return closure(backward=False)

    guide = AutoGaussianCopula(trend)
    guide()
    assert Probing(guide.parameters()).step(lambda backward: backward) is False


@pytest.mark.parametrize("is_loaded", [False, True])
def test_the_very_first_step_may_come_with_a_closure(is_loaded):
    guide = AutoGaussianCopula(trend)
    if is_loaded:
        fit(trend, fitted := AutoGaussianCopula(trend), progress_bar=False)
        guide.load_state_dict(fitted.state_dict())
    with torch.no_grad():
        guide()
    run(trend, guide, optim.Adam(guide.parameters(), lr=0.05), 1)
    assert_recovers(guide, exact())


@pytest.mark.parametrize("kind", [optim.Adam, optim.ASGD])
def test_other_hooks_and_averages_see_the_parameters(kind):
    guide, seen = AutoGaussianCopula(trend), []
    guide()
    optimizer = kind(guide.parameters(), lr=0.01)

    def look(*args):
        assert all(map(torch.Tensor.is_set_to, optimizer.param_groups[0]["params"], parameters))
        seen.append(guide.loc.detach().clone())

    parameters = list(guide.parameters())
    optimizer.register_step_pre_hook(look)
    optimizer.register_step_post_hook(look)
    for _ in range(3):
        optimizer.zero_grad()
        Trace_ELBO().differentiable_loss(trend, guide).backward()
        optimizer.step()
        assert torch.equal(seen[-1], guide.loc)
        if kind is optim.ASGD:
            assert_same(optimizer.state[guide.loc]["ax"], guide.loc.detach())
    assert len(seen) == 6


@pytest.mark.slow
def test_training_goes_on_after_an_interrupt_and_a_loaded_optimiser(monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    guide = AutoGaussianCopula(trend)
    guide()
    run(trend, guide, optimizer := optim.Adam(guide.parameters(), lr=0.05), 3)
    saved = copy.deepcopy(optimizer.state_dict())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(optim.Adam, "_init_group", interrupt)
        run(trend, guide, optimizer, 1)
    optimizer.load_state_dict(saved)
    run(trend, guide, optimizer, 150, WARMTH + 0.1)
    assert guide.loc[0] + 1979.5 * guide.loc[1] > WARMTH.mean() + 0.08
    assert set(optimizer.state) == set(guide.parameters())


@pytest.mark.slow
def test_maximising_the_elbo_is_minimising_the_loss(Guide):
    def model(spread):
        pyro.sample("positive", dist.LogNormal(0.0, spread))

    spreads = []
    for sign in (1, -1):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = Guide(model, transform="identity")
        guide(1.5)
        optimizer = optim.Adam(guide.parameters(), lr=0.01, maximize=sign < 0)
        for step in range(160):
            optimizer.zero_grad()
            (sign * Trace_ELBO().differentiable_loss(model, guide, 3.0 if step else 1.5)).backward()
            optimizer.step()
        spreads.append(guide.get_posterior().stddev.detach())
    assert_same(*spreads, rtol=0.01, atol=0)
    assert spreads[0] > 1.8
