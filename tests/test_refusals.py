"""Mistakes that must be reported quickly, and for what they are."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest

from pyro_copula_guides import AutoGaussianCopula, diagnose, fit, infer, refine

from .helpers import conjugate


@pytest.mark.parametrize(
    ("tool", "option"),
    [(tool, "num_starts") for tool in (fit, diagnose, refine, infer)]
    + [(tool, "num_chains") for tool in (refine, infer)],
)
def test_a_count_that_cannot_fit_in_memory_is_refused(tool, option):
    guides = [] if tool is infer else [AutoGaussianCopula(conjugate)]
    with pytest.raises(ValueError, match=f"{option}=1000000000 would take too much memory"):
        tool(conjugate, *guides, **{option: 10**9})


@pytest.mark.parametrize(
    "prior",
    [
        lambda y: dist.Normall(0.0, 1.0),
        lambda y: dist.Normal(0.0, scal=1.0),
        lambda y: dist.Normal(y.maen(), 1.0),
    ],
)
def test_a_misspelt_name_is_not_blamed_on_numpy(prior):
    with pytest.raises((AttributeError, TypeError)) as raised:
        infer(lambda y: pyro.sample("x", prior(y)), np.ones(3), progress_bar=False)
    assert "Convert NumPy" not in str(raised.value)


def test_an_error_whose_cause_was_never_raised_reaches_the_caller():
    def model():
        raise KeyError("column") from OSError("no such file")

    with pytest.raises(KeyError, match="column"):
        infer(model, progress_bar=False)
