"""A guide is a torch module like any other, under each optimiser."""

import copy
import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import optim
from torch.optim.swa_utils import AveragedModel

from pyro_copula_guides import AutoGaussianCopula, fit

from ..guides.test_own_loop import WARMTH, exact, trend
from ..helpers import assert_recovers, assert_same, conjugate


@pytest.fixture(scope="module")
def fitted_state():
    with pyro.get_param_store().scope():
        pyro.set_rng_seed(0)
        fit(trend, guide := AutoGaussianCopula(trend), progress_bar=False)
        return guide.state_dict()


@pytest.fixture
def fitted(fitted_state):
    guide = AutoGaussianCopula(trend)
    guide.load_state_dict(fitted_state)
    guide()
    return guide


def run(model, guide, optimizer, count, *args, after_step=lambda: None):
    def closure():
        optimizer.zero_grad()
        loss = Trace_ELBO().differentiable_loss(model, guide, *args)
        loss.backward()
        return loss

    for _ in range(count):
        optimizer.step(closure)
        after_step()


class CountingAdam(optim.Adam):
    steps = 0

    def step(self, closure=None):
        self.steps += 1
        return super().step(closure)


@pytest.mark.parametrize(
    "kind", [optim.AdamW, optim.RMSprop, optim.Adagrad, optim.NAdam, optim.SGD, CountingAdam]
)
def test_torchs_optimisers_move_in_the_posteriors_units(fitted, kind):
    """In the slope's own units, one step of 0.01 is 13 standard deviations."""
    optim.Adam([torch.zeros(1)])  # which gives the parent's step its hooks too
    run(trend, fitted, kind(fitted.parameters(), lr=0.01), 150, WARMTH + 0.02)
    assert_recovers(fitted, exact(WARMTH + 0.02), tolerance=0.25)
    level = fitted.loc[0] + 1979.5 * fitted.loc[1]
    assert level.item() > WARMTH.mean() + 0.002


@pytest.mark.parametrize(
    "make",
    [
        lambda: pyro.optim.ClippedAdam({"lr": 0.01, "lrd": 0.99}),
        lambda: pyro.optim.AdagradRMSProp({"eta": 0.1}),
        lambda: pyro.optim.Adam({"lr": 0.01}, {"clip_norm": 10.0}),
        lambda: pyro.optim.StepLR(
            {"optimizer": optim.Adam, "optim_args": {"lr": 0.01}, "step_size": 5}
        ),
    ],
)
def test_pyros_optimisers_do_too(fitted, make):
    svi, before = SVI(trend, fitted, make(), Trace_ELBO()), fitted.loc.detach().clone()
    for _ in range(40):
        svi.step(WARMTH + 0.01)
    assert not torch.equal(before, fitted.loc)
    assert_recovers(fitted, exact(WARMTH + 0.01))


def test_a_line_search_trains_the_guide_as_it_is():
    guide = AutoGaussianCopula(conjugate, warm_start=False, gradient="total")
    guide()
    elbo = Trace_ELBO(500, max_plate_nesting=1, vectorize_particles=True)
    optimizer = optim.LBFGS(guide.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        pyro.set_rng_seed(0)
        (loss := elbo.differentiable_loss(conjugate, guide)).backward()
        return loss

    optimizer.step(closure)
    assert_recovers(guide)


@pytest.mark.slow
def test_a_rate_of_one_gives_a_rough_fit(Guide):
    guide = Guide(trend)
    svi = SVI(trend, guide, pyro.optim.Adam({"lr": 1.0}), Trace_ELBO())
    for _ in range(150):
        svi.step()
    assert_recovers(guide, exact(), tolerance=2.0)


def test_averages_and_snapshots_of_the_parameters_are_guides(Guide):
    guide = Guide(trend)
    guide()
    average, optimizer = AveragedModel(guide), optim.Adam(guide.parameters(), lr=0.01)
    run(trend, guide, optimizer, 30, after_step=lambda: average.update_parameters(guide))
    assert_recovers(average.module, exact())
    snapshot, median = [x.detach().clone() for x in guide.parameters()], guide.median()
    run(trend, guide, optimizer, 30, WARMTH + 1)
    for parameter, saved in zip(guide.parameters(), snapshot, strict=True):
        parameter.data.copy_(saved)
    assert_same(guide.median(), median)


def test_an_optimiser_of_one_parameter_moves_only_that():
    guide = AutoGaussianCopula(conjugate)
    guide()
    before = copy.deepcopy(guide.state_dict())
    run(conjugate, guide, optim.Adam([guide.loc], lr=0.01), 30)
    moved = [name for name, x in guide.named_parameters() if not torch.equal(x, before[name])]
    assert moved == ["loc"] and "only some" in guide.cold_start_reason


@pytest.mark.slow
def test_a_frozen_parameter_stays_as_it_is(fitted):
    factor = fitted.factor.requires_grad_(False).clone()
    svi = SVI(trend, fitted, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    for _ in range(30):
        svi.step(WARMTH + 0.1)
    assert torch.equal(fitted.factor, factor)


def test_a_step_leaves_gradients_and_other_parameters_as_without_us(fitted):
    ours, twin = (torch.zeros(3, requires_grad=True) for _ in range(2))
    together, apart = optim.AdamW([ours, *fitted.parameters()], 0.1), optim.AdamW([twin], 0.1)
    for _ in range(5):
        for optimizer, other in [(together, ours), (apart, twin)]:
            optimizer.zero_grad()
            (
                Trace_ELBO().differentiable_loss(trend, fitted) + (other - 3).square().sum()
            ).backward()
            gradients = [x.grad.clone() for x in fitted.parameters()]
            optimizer.step()
            assert_same([x.grad for x in fitted.parameters()], gradients, atol=0, rtol=0)
    assert torch.equal(ours, twin)
    assert set(together.state) == {ours, *fitted.parameters()}


def test_an_interrupted_step_loses_nothing(fitted):
    def interrupt(*args):
        raise KeyboardInterrupt

    optimizer, median = optim.Adam(fitted.parameters(), lr=0.01), fitted.median()
    Trace_ELBO().differentiable_loss(trend, fitted).backward()
    with optimizer.register_step_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        optimizer.step()
    assert_same(fitted.median(), median)
    run(trend, fitted, optimizer, 5)
    assert list(map(id, optimizer.param_groups[0]["params"])) == list(map(id, fitted.parameters()))
    assert_recovers(fitted, exact())


@pytest.mark.slow
@pytest.mark.parametrize("fused", [False, True])
def test_a_grad_scaler_sees_the_overflow_of_a_models_network(fused):
    layer, x = torch.nn.Linear(1, 1, bias=False), torch.linspace(-1, 1, 50).unsqueeze(-1)

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 100.0))
        slope = (x.half() * layer.weight.half()).float().squeeze(-1)
        pyro.sample("y", dist.Normal(level + slope, 0.1).to_event(1), obs=40 + 2 * x.squeeze(-1))

    guide, scaler = AutoGaussianCopula(model), torch.amp.GradScaler("cpu")
    guide()
    optimizer = optim.Adam([layer.weight, *guide.parameters()], lr=0.05, fused=fused)
    for _ in range(200):
        optimizer.zero_grad()
        scaler.scale(Trace_ELBO().differentiable_loss(model, guide)).backward()
        scaler.step(optimizer)
        scaler.update()
    assert layer.weight.item() == pytest.approx(2, abs=0.05)
    assert guide.median()["level"].item() == pytest.approx(40, abs=0.005)


@pytest.mark.slow
def test_importing_the_package_adds_no_hook():
    code = (
        "import pyro_copula_guides\n"
        "from torch.optim.optimizer import _global_optimizer_pre_hooks as hooks\n"
        "assert not hooks"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_cold_guide_that_widens_steps_no_further_than_pyros():
    def far_off():
        pyro.sample("x", dist.Normal(1000.0, 100.0))

    guide = AutoGaussianCopula(far_off, init_loc_fn=lambda site: torch.zeros(()), warm_start=False)
    guide()
    path = []
    optimizer = optim.Adam(guide.parameters(), lr=0.2)
    run(far_off, guide, optimizer, 40, after_step=lambda: path.append(guide.loc.item()))
    assert 0.1 < torch.tensor(path).diff().max() < 0.21


@pytest.mark.slow
def test_wide_positive_latents_do_not_outgrow_their_optimum(Guide):
    """Nearly all draws widen each of them, and only rare ones in a long tail narrow it."""

    def model():
        pyro.sample("rates", dist.Gamma(torch.full((200,), 0.1), 1.0).to_event(1))

    guide = Guide(model, rank=0, transform="identity")
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.02}), Trace_ELBO())
    for _ in range(800):
        svi.step()
    spreads = guide.get_posterior().stddev / 0.1**-0.5  # the best normal has a variance of 1 / 0.1
    assert 0.7 < spreads.median() < 1.3 and spreads.max() < 1.7
