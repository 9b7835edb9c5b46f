"""An option always belongs to the tool."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest

from pyro_copula_guides import AutoGaussianCopula, draw, fit, infer


def model(seed=0.0, num_starts=1.0):
    x = pyro.sample("x", dist.Normal(seed, num_starts))
    pyro.deterministic("shifted", x + seed)


def test_a_model_that_declares_an_option_gets_a_warning_and_not_the_value():
    with pytest.warns(UserWarning, match=r"option of draw.*partial\(model, seed="):
        prior = draw(model, None, seed=5)
    with pytest.warns(UserWarning, match="option of predict"):
        assert abs(prior.predict(seed=5)["shifted"].mean()) < 0.1
    with pytest.warns(UserWarning, match="num_starts is an option of fit"):
        fit(model, guide := AutoGaussianCopula(model), num_starts=4, progress_bar=False)
    assert guide.sample_posterior(1000)["x"].std() == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("error:.*is an option")
def test_a_bound_or_positional_value_reaches_the_model():
    result = infer(partial(model, num_starts=0.1), 5.0, seed=0, num_starts=1, progress_bar=False)
    assert result.samples["x"].mean() == pytest.approx(5, abs=0.02)
    assert result.samples["x"].std() == pytest.approx(0.1, abs=0.01)
