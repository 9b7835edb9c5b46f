"""Rules of the verdict that few real runs reach."""

from types import SimpleNamespace

import pytest
import torch

from pyro_copula_guides import diagnose, infer
from pyro_copula_guides.refining.charts import GuideNoise
from pyro_copula_guides.refining.rounds import diverges_in_guide_noise
from pyro_copula_guides.sampling.convergence import Obstacle, judge

from ..helpers import conjugate


@pytest.mark.slow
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


def test_chains_that_often_diverge_in_a_guides_noise_leave_it():
    def last(chart, divergences):
        chains = SimpleNamespace(count=10, target=SimpleNamespace(chart=chart))
        return SimpleNamespace(chains=chains, stats={"divergences": torch.tensor(divergences)})

    assert diverges_in_guide_noise(last(GuideNoise([]), 70), transitions=100)
    assert not diverges_in_guide_noise(last(GuideNoise([]), 5), transitions=100)
    assert not diverges_in_guide_noise(last(None, 70), transitions=100)
