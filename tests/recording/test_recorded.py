import random

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, fit, refine
from pyro_copula_guides.recording import Recorded, recorded

from ..helpers import assert_recovers, assert_same, conjugate


def test_a_replay_follows_inputs_and_state_through_vmap_autograd_and_views():
    weight, calls = torch.randn(3, 3, requires_grad=True), []

    def fn(x):
        calls.append(None)
        buffer = torch.zeros(4, 3)
        buffer[:, 1:] += torch.func.vmap(lambda row: (weight @ row).tanh()[1:])(x)
        total = (1 - buffer.T[[2, 1]]).square().sum()
        return [total, *torch.autograd.grad(total, weight)]

    quick = Recorded(fn, [weight])
    for _ in range(40):
        x = torch.randn(4, 3)
        with torch.no_grad():
            weight.add_(0.1 * torch.randn(3, 3))
        assert_same(quick(x), fn(x))
    assert quick.replays == 38
    assert len(calls) < 50


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: [x if x.sum() > 0 else -x],
        lambda x: [x[x > 0].sum()],
        lambda x: [x + x.tolist()[0]],
        lambda x: [x + torch.rand(())],
        lambda x: [x + random.random()],
    ],
    ids=["branch", "mask", "tolist", "torch noise", "other noise"],
)
def test_what_a_recording_would_freeze_is_never_replayed(fn):
    quick = Recorded(fn)
    for seed in range(10):
        x, results = torch.randn(5), []
        for each in (quick, fn):
            pyro.set_rng_seed(seed)
            results.append(each(x))
        assert_same(*results)
    assert quick.refusal


def test_a_late_change_in_python_is_noticed():
    factor = [1.0]
    quick = Recorded(lambda x: [factor[0] * x])
    results = []
    for step in range(200):
        factor[0] = 1.0 if step < 100 else 2.0
        results.append(float(quick(torch.ones(()))[0]))
    noticed = results.index(2.0)
    assert 100 <= noticed < 100 + 64
    assert results == [1.0] * noticed + [2.0] * (200 - noticed)
    assert quick.refusal


def test_a_failed_factorisation_is_left_to_the_function():
    def fn(x):
        try:
            return [torch.linalg.cholesky(x)]
        except torch.linalg.LinAlgError:
            return [torch.full_like(x, -1.0)]

    quick = Recorded(fn)
    results = [float(quick(torch.full((1, 1), x))[0]) for x in [4.0] * 6 + [-1.0, 9.0]]
    assert results == [2.0] * 6 + [-1.0, 3.0]
    assert quick.replays == 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit stopped")
def test_a_fit_is_the_same_without_recording(Guide, float64, monkeypatch):
    y = torch.randn(12)

    def model():
        step = pyro.sample("step", dist.HalfNormal(1.0))
        walk = pyro.sample("walk", dist.Normal(torch.zeros(12), 3.0).to_event(1))
        pyro.factor("links", dist.Normal(0.0, step).log_prob(walk.diff()).sum())
        pyro.sample(
            "y", dist.Normal(walk + pyro.param("level", y[0].clone()), 1.0).to_event(1), obs=y
        )

    histories, replay, replays = [], Recorded._replay, []
    monkeypatch.setattr(Recorded, "_replay", lambda *args: replays.append(None) or replay(*args))
    for record in (True, False):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        replays.clear()
        result = fit(model, Guide(model), max_steps=90, progress_bar=False, record=record)
        assert result.recorded == record == (len(replays) > 80)
        histories.append(result.history)
    assert "record=False" in result.unrecorded_reason
    assert histories[0] == pytest.approx(histories[1], rel=1e-6)


@pytest.mark.slow
def test_if_torchs_private_api_changes_the_tools_run_unrecorded(monkeypatch):
    monkeypatch.setattr(recorded.Tape, "__torch_dispatch__", lambda self: None)
    guide = AutoGaussianCopula(conjugate)
    for tool in (fit, refine):
        result = tool(conjugate, guide, progress_bar=False)
        assert result.converged
        assert not result.recorded
        assert "version of torch" in result.unrecorded_reason
    assert_recovers(guide)


def test_a_recording_replays_another_that_branches():
    inner = Recorded(lambda x: [x if x.sum() > 0 else -x])
    outer = Recorded(lambda x: [inner(2 * x)[0] + 1])
    for x in torch.randn(9, 1):
        assert_same(outer(x), [2 * x.abs() + 1])
    assert inner.refusal
    assert outer.replays == 7


@pytest.mark.parametrize("index", [[2, 0, 2, 1], [-1, 0, 2, 2]])
def test_a_replayed_index_and_its_gradient_match_plain_runs(index):
    index = torch.tensor(index)

    def fn(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            picked = x[:, index].sin()
            return [picked.detach(), *torch.autograd.grad(picked.sum(), x)]

    recorded = Recorded(fn)
    for x in torch.randn(5, 2, 3):
        torch.testing.assert_close(recorded(x), fn(x))
    assert recorded.is_replaying


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_quicker_kernels_give_the_same_bits_and_let_no_nan_through(dtype):
    def fn(x, index):
        logs = x.log()
        return [
            torch.where(x > 0, logs, 0.0),
            torch.where(x[0] > 0, x[:, :1], x.flip(0)).mT,
            torch.where(x.mT < 0, -torch.inf, logs.mT),
            x.index_select(-1, index),
            x[..., index],
            x.mT.index_select(-1, index % 4),
        ]

    quick = Recorded(fn)
    for _ in range(10):
        inputs = torch.randn(3, 4, 500, dtype=dtype), torch.randint(500, [70])
        assert all(map(torch.equal, quick(*inputs), fn(*inputs)))
    assert quick.replays == 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_copula_guides.ConvergenceWarning")
def test_the_steps_of_a_structured_guide_with_factors_are_replayed(monkeypatch):
    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        z = pyro.sample("z", dist.Normal(torch.zeros(12), scale).to_event(1))
        pyro.sample("y", dist.Normal(z.cumsum(0), 1.0).to_event(1), obs=torch.arange(12.0))

    replayed, replay = [], Recorded._replay
    monkeypatch.setattr(Recorded, "_replay", lambda s, x: replayed.append(s.pure) or replay(s, x))
    medians = []
    for record in (True, False):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = AutoStructuredCopula(model, rank=2)
        fit(model, guide, max_steps=40, num_starts=1, record=record, progress_bar=False)
        medians.append(guide.median())
    assert replayed.count(False) > 10  # only a step changes the state
    assert_same(*medians, atol=0.01, rtol=0)
