"""Each decision between rounds of chains, on its own."""

import math
from types import SimpleNamespace

import pytest
import torch

from pyro_copula_guides import diagnose, infer
from pyro_copula_guides.inferring.guide_fit import Trial, is_fit_enough, is_safe
from pyro_copula_guides.refining.rounds import (
    GuideNoise,
    Next,
    is_nearly_enough,
    is_walled_in,
    what_next,
)
from pyro_copula_guides.sampling.chains import Tuning
from pyro_copula_guides.sampling.convergence import Obstacle, Verdict, judge

from ..helpers import conjugate

PASSED, SLOW = Verdict(1.001, 2000, 0.5), Verdict(1.01, 400, 2.0, ("slow",))
APART = Verdict(2.0, 5, 100.0, ("apart",))


@pytest.mark.parametrize(
    ("verdict", "blocked", "depth", "spread_before", "move", "goes_on"),
    [
        (PASSED, 0.0, 0, math.inf, Next.STOP, False),
        (PASSED, 0.01, 0, math.inf, Next.SHORTER_STEPS, False),
        (PASSED, 0.01, 3, math.inf, Next.STOP, False),
        (SLOW, 0.0, 0, math.inf, Next.LONGER_ROUND, True),
        (SLOW, 0.05, 3, math.inf, Next.STOP, False),
        (APART, 0.0, 0, math.inf, Next.LONGER_ROUND, False),
        (APART, 0.0, 0, 1.1, Next.STOP, False),
    ],
)
def test_what_follows_a_round(verdict, blocked, depth, spread_before, move, goes_on):
    facts = verdict, Obstacle(blocked), Tuning(depth=depth)
    assert what_next(*facts, spread_before) is move
    assert is_nearly_enough(*facts) is goes_on


def warmup(steps, depth=0):
    chains = SimpleNamespace(target=SimpleNamespace(relative_cost=1.0))
    facts = {"expected_steps": steps, "cost": steps / 50, "length": 50, "has_diverged": False}
    return SimpleNamespace(chains=chains, tuning=Tuning(depth=depth), **facts)


def trial(in_noise, best=None):
    return Trial(SimpleNamespace(warmup=best or in_noise), in_noise, False, False)


def test_when_a_fit_has_gone_far_enough():
    assert is_fit_enough(trial(warmup(200)), math.inf, 100)
    assert not is_fit_enough(trial(warmup(5000)), math.inf, 100)
    assert is_fit_enough(trial(warmup(5000)), 4000, 100)  # the last stretch did not help
    assert is_fit_enough(trial(warmup(90_000), warmup(5000)), math.inf, 100)
    assert not is_safe(funnel := trial(warmup(200, depth=1)))
    assert not is_fit_enough(funnel, math.inf, 100)
    assert is_safe(trial(warmup(200, depth=1), warmup(200)))


def test_record_works_in_infer_and_diagnose(monkeypatch):
    monkeypatch.setattr("pyro_copula_guides.recording.recorded.Recorded._record", pytest.fail)
    result = infer(conjugate, record=False, num_starts=1, progress_bar=False)
    assert result.converged and "record=False" in result.unrecorded_reason
    assert diagnose(conjugate, result.guide, record=False, num_starts=4).reliable


def test_one_chain_of_eighty_that_stays_far_out_fails_the_verdict():
    draws = torch.randn(200, 80, 3)
    assert not judge(draws, Obstacle(), str).problems
    draws[:120, 7, 1] += 9
    assert judge(draws, Obstacle(), str).problems == (
        "One chain stays far from the others on site '1'.",
    )


def test_chains_that_often_diverge_in_a_guides_noise_are_walled_in():
    def last(chart, divergences):
        chains = SimpleNamespace(count=10, target=SimpleNamespace(chart=chart))
        return SimpleNamespace(chains=chains, stats={"divergences": torch.tensor(divergences)})

    assert is_walled_in(last(GuideNoise([]), 70), transitions=100)
    assert not is_walled_in(last(GuideNoise([]), 5), transitions=100)
    assert not is_walled_in(last(None, 70), transitions=100)
