"""A handler around a call of a tool counts as part of the model."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyro_copula_guides import AutoGaussianCopula, diagnose, fit, refine

FOUR = torch.tensor(4.0)


def chain():
    cause = pyro.sample("cause", dist.Normal(0.0, 1.0))
    pyro.sample("effect", dist.Normal(cause, 1.0))


@pytest.mark.parametrize(
    ("handler", "site", "mean"),
    [
        (lambda: poutine.condition(data={"effect": FOUR}), "cause", 2.0),
        (lambda: poutine.do(data={"cause": FOUR}), "effect", 4.0),
    ],
    ids=["condition", "do"],
)
def test_every_tool_honours_an_enclosing_handler(handler, site, mean):
    guide = AutoGaussianCopula(chain)
    with handler():
        fit(chain, guide, num_starts=1, progress_bar=False)
        assert diagnose(chain, guide, num_starts=1).reliable
        refined = refine(chain, guide, num_samples=800, num_starts=1, progress_bar=False)
    assert guide.model is chain
    assert guide.median()[site].item() == pytest.approx(mean, abs=0.1)
    assert refined.samples[site].mean().item() == pytest.approx(mean, abs=0.15)


def test_a_guide_to_the_prior_is_not_vouched_for_under_a_handler():
    fit(chain, guide := AutoGaussianCopula(chain), num_starts=1, progress_bar=False)
    with poutine.do(data={"cause": FOUR}):
        assert not diagnose(chain, guide, num_starts=1).reliable
    with poutine.condition(data={"effect": FOUR}), pytest.raises(ValueError, match="effect"):
        diagnose(chain, guide)
