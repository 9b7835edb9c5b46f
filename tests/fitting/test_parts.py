"""The schedule and the two optimisers, each alone."""

import math

import pytest
import torch

from pyro_copula_guides.fitting.approach import maximize
from pyro_copula_guides.fitting.preconditioners import AdaptivePreconditioner
from pyro_copula_guides.fitting.schedule import (
    Outcome,
    Schedule,
    StopReason,
    judge,
    judge_on_batches,
)
from pyro_copula_guides.fitting.trainer import LocalAdam

from ..helpers import assert_same

LETTERS = {"+": Outcome.BETTER, "=": Outcome.FLAT, "-": Outcome.WORSE}


def after(script, max_steps=10_000):
    schedule = Schedule(0.3, 40, max_steps)
    for letter in script:
        assert schedule.stop is None
        schedule.record(LETTERS[letter])
    return schedule


@pytest.mark.parametrize(
    ("script", "max_steps", "stop"),
    [
        ("++===", 10_000, StopReason.CONVERGED),
        ("=+==", 10_000, StopReason.CONVERGED),
        ("==+=", 10_000, None),
        ("=+=+=+=+=+=", 10_000, StopReason.CONVERGED),
        ("--------", 10_000, StopReason.ERRATIC),
        ("+++", 100, StopReason.MAX_STEPS),
        ("===", 150, StopReason.MAX_STEPS),  # a window cut short proves nothing
    ],
)
def test_the_schedule_stops_for_the_right_reason(script, max_steps, stop):
    assert after(script, max_steps).stop is stop


@pytest.mark.parametrize(
    ("gains", "letter"),
    [([1, 1.1, 0.9], "+"), ([1, -1, 0], "="), ([-2, -2.1, -1.9], "-"), ([3, 3, 3, -500], "+")],
)
def test_gains_are_judged_against_their_noise(gains, letter):
    assert judge(gains, 0.01) is LETTERS[letter]


@pytest.mark.parametrize(("gain", "letter"), [(100, "+"), (5, "="), (-20, "="), (-100, "-")])
def test_a_gain_on_batches_is_judged_against_their_noise(gain, letter):
    assert judge_on_batches([gain - 30, gain + 30] * 3, 0.01) is LETTERS[letter]


def test_lbfgs_finds_the_top_of_a_stiff_quadratic_beside_nan(float64):
    precision = torch.tensor([[1e4, 99.0], [99.0, 1.0]])
    top, seen = torch.tensor([0.5, -3.0]), []

    def fn(x):
        seen.append(x[0] > 0.6)
        gradient = precision @ (top - x)
        return math.nan if seen[-1] else float(gradient @ (x - top)) / 2, gradient

    reach = torch.full((2,), math.inf)
    points, values = zip(*maximize(fn, torch.zeros(2), torch.ones_like, reach), strict=True)
    assert any(seen)
    assert list(values) == sorted(values)
    assert_same(points[-1], top)


def test_adam_finds_a_top_in_any_units_despite_a_wild_gradient():
    x, top = torch.zeros(3), torch.tensor([1e-2, 1.0, -300.0])
    optimizer = LocalAdam(AdaptivePreconditioner({"x": x}))
    for step in range(1000):
        optimizer.step({"x": (top - x) / top.square() * (1e20 if step == 50 else 1)}, 0.3)
    assert_same(x, top, rtol=1e-2, atol=0)


def test_windows_end_at_the_limit_on_steps():
    schedule, windows = Schedule(0.3, 40, 60), []
    while not schedule.stop:
        windows.append(schedule.window)
        schedule.record(Outcome.FLAT)
    assert windows == [40, 20]
    assert schedule.stop is StopReason.MAX_STEPS


def test_a_fit_that_still_creeps_upwards_goes_on_at_a_higher_rate():
    schedule = Schedule(0.3, 40, 10_000, patience=2)
    schedule.record(Outcome.FLAT)
    schedule.record(Outcome.FLAT, is_creeping=True)
    assert schedule.stop is None and schedule.rate == 0.3
    schedule.record(Outcome.FLAT)
    assert schedule.stop is StopReason.CONVERGED
