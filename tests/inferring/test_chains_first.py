"""``infer`` runs its chains without a guide where it can, and fits one when that is asked for."""

import copy
import functools
import pickle
import subprocess
import sys

import arviz_stats
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_copula_guides import ConvergenceWarning, infer, to_arviz
from pyro_copula_guides.compiler import CompiledLoop
from pyro_copula_guides.inferring.prepared import Prepared
from pyro_copula_guides.sampling.chains import Budget, Chains, CompiledMover, Mover, Noise
from pyro_copula_guides.sampling.convergence import ordinary_r_hat
from pyro_copula_guides.sampling.metric import Metric

from ..helpers import EXACT, Y, assert_recovers, assert_same, conjugate

quiet_infer = functools.partial(infer, progress_bar=False, seed=0)


@pytest.mark.slow
def test_the_guide_is_fitted_once_it_is_asked_for_and_leaves_no_trace():
    first, second = (quiet_infer(conjugate, y := Y.clone(), num_starts=1) for _ in range(2))
    assert first.compiled and "mean" in str(first)
    assert not first.has_fitted_guide
    state = torch.get_rng_state()
    y += 10  # the result has its own copy of the arguments
    assert_recovers(second.guide, EXACT, tolerance=0.1)
    assert second.guide is second.guide
    assert max(second.guide_error.values()) < 0.1
    torch.set_rng_state(state)
    assert_same(pickle.loads(pickle.dumps(first)).guide.median(), second.guide.median())
    assert_same(copy.deepcopy(first).guide_error, second.guide_error)
    assert torch.equal(state, torch.get_rng_state())
    assert not pyro.get_param_store().keys()


@pytest.mark.slow
def test_a_new_process_does_not_wait_for_torchs_symbolic_shapes():
    program = """
import sys, pyro, torch, pyro_copula_guides

def model(y):
    mean = pyro.sample("mean", pyro.distributions.Normal(0.0, 1.0))
    pyro.sample("y", pyro.distributions.Normal(mean, 1.0), obs=y)

pyro_copula_guides.infer(model, torch.ones(3)).guide
assert "sympy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_guide_is_not_fitted_to_data_that_have_changed_since():
    data = [Y]
    result = quiet_infer(lambda: conjugate(data[0]), num_starts=1)
    data[0] = Y + 10
    with pytest.warns(UserWarning, match="have changed since"):
        assert result.guide.median()["mean"] == pytest.approx(EXACT["mean"].mean(), abs=0.05)


@pytest.mark.parametrize("size", [3, 300])
@torch.no_grad()
def test_a_compiled_transition_is_torchs(size):
    def model():
        pyro.sample("x", dist.Gamma(torch.full((size,), 3.0), 1.0).to_event(1))

    target, ones = Prepared(model, (), {}, True).target, torch.ones(size)
    directions = torch.linalg.qr(torch.randn(size, 2))[0].mT
    for stretches, leaps in [([2.0, 0.5], 1), ([0.7], 6), ([], 9)]:
        metric = Metric(ones, ones / 2, directions[: len(stretches)], torch.tensor(stretches))
        state = Chains(target, metric, 1 + torch.randn(11, size) / 2, Budget(0)).state
        given = metric, state, Noise(torch.randn(11, size), torch.rand(11, 2)), 0.2, leaps
        assert_same(target.mover(*given), Mover(target, ones)(*given), atol=2e-3, rtol=1e-4)
    assert isinstance(target.mover, CompiledMover)
    assert isinstance(target.mover.compiled, CompiledLoop) and target.mover.compiled.kernel


def test_the_ordinary_r_hat_is_arvizs():
    draws = torch.randn(101, 6, 3, dtype=torch.float64).exp()
    draws[:, 0, 1] += 1
    draws[:, 1, 2] **= 3
    theirs = arviz_stats.base.array_stats.rhat(draws.permute(2, 1, 0).numpy())
    assert ordinary_r_hat(draws).tolist() == pytest.approx(theirs, abs=2e-4)


@pytest.mark.slow
def test_the_export_of_a_converged_run_passes_arvizs_r_hat():
    sums = torch.ones(40, 40).tril()

    def walk():
        step = pyro.sample("step", dist.LogNormal(0.0, 0.5))
        level = pyro.sample(
            "level", dist.MultivariateNormal(torch.zeros(40), scale_tril=step * sums)
        )
        pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=torch.arange(40.0).sin())

    result = quiet_infer(walk)
    assert result.converged
    r_hats = arviz_stats.rhat(to_arviz(walk, result))
    assert max(float(r_hats[name].max()) for name in ("step", "level")) < 1.01


@pytest.mark.slow
def test_a_time_limit_leaves_draws_near_the_posterior_of_unscaled_data(monkeypatch):
    class StepClock:
        monotonic = functools.partial(next, iter(range(10**6)))

    spreads = torch.logspace(0, 3, 7)
    y = 5 * spreads + spreads * (torch.randn(600, 7) + torch.randn(600, 1)) / 2**0.5

    def model():
        mean = pyro.sample("mean", dist.Normal(torch.zeros(7), 1e4).to_event(1))
        scale = pyro.sample("scale", dist.HalfNormal(torch.full((7,), 1e4)).to_event(1))
        factor = scale[:, None] * pyro.sample("factor", dist.LKJCholesky(7, 1.0))
        with pyro.plate("rows", 600):
            pyro.sample("y", dist.MultivariateNormal(mean, scale_tril=factor), obs=y)

    monkeypatch.setattr("pyro_copula_guides.inferring.progress.time", StepClock())
    # That leaves about 720 steps for the work, and a whole run takes over 800.
    with pytest.warns(ConvergenceWarning, match="max_seconds"):
        result = quiet_infer(model, max_seconds=850)
    errors = (result.samples["mean"].mean(0) - y.mean(0)) / (spreads / 600**0.5)
    assert errors.abs().max() < 1
    assert (result.samples["scale"].mean(0) / y.std(0)).tolist() == pytest.approx([1] * 7, abs=0.1)


@pytest.mark.slow
def test_states_whose_lags_are_copied_with_a_tiny_jitter():
    """Against the exact likelihood of the two scales, on a grid."""
    move = torch.zeros(5, 5)
    move[0, :2] = move[1, 1] = move[3, 2] = move[4, 3] = 1
    move[2, 2:] = -1
    seen = torch.tensor([1.0, 0, 1, 0, 0])

    def jitters(level, season):
        return torch.stack([level, *torch.full((1,), 0.01), season, *torch.full((2,), 0.001)])

    def model(y):
        scales = [pyro.sample(name, dist.HalfNormal(0.5)) for name in ("level", "season")]
        state, found = pyro.sample("first", dist.Normal(torch.zeros(5), 1.0).to_event(1)), []
        for t in range(20):
            state = pyro.sample(
                f"state_{t}", dist.Normal(move @ state, jitters(*scales)).to_event(1)
            )
            found.append(pyro.sample(f"y_{t}", dist.Normal(state @ seen, 0.1), obs=y[t]))
        return found

    y = pyro.condition(model, {"level": torch.tensor(0.2), "season": torch.tensor(0.2)})(
        [None] * 20
    )
    grid = torch.linspace(0.005, 0.8, 60)
    pairs = torch.cartesian_prod(grid, grid)
    steps = dist.Normal(0.0, torch.stack([jitters(*pair) for pair in pairs])[:, None].double())
    first, noise = (
        dist.Normal(torch.zeros(n).double(), s).to_event(1) for n, s in [(5, 1.0), (1, 0.1)]
    )
    exact = dist.GaussianHMM(
        first, move.mT.double(), steps.to_event(1), seen[:, None].double(), noise
    )
    heights = exact.log_prob(torch.stack(y)[:, None].double()) + dist.HalfNormal(0.5).log_prob(
        pairs
    ).sum(-1)
    weights = heights.softmax(0).float()
    means = weights @ pairs
    result = quiet_infer(model, y)
    assert result.converged
    found = torch.stack([result.samples[name].mean() for name in ("level", "season")])
    assert ((found - means).abs() < 0.12 * (weights @ (pairs - means).square()).sqrt()).all()


def test_cheap_gradients_raise_the_default_limit_but_never_the_users(monkeypatch):
    steps = 900  # the chains need about twice as many
    monkeypatch.setattr("pyro_copula_guides.refining.rounds.MAX_GRADIENTS", 16 * steps)
    assert quiet_infer(conjugate, num_starts=1).converged
    with pytest.warns(ConvergenceWarning, match="stopped early"):
        quiet_infer(conjugate, num_starts=1, max_steps=steps)
