import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_copula_guides import infer

from ..helpers import Y, assert_recovers, assert_same


def groups(x, y=None, batch_size=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("groups", len(x), subsample_size=batch_size) as rows:
        effect = pyro.sample("effect", dist.Normal(slope * x[rows], 1.0))
        pyro.deterministic("double", 2 * effect, event_dim=0)
        pyro.sample("y", dist.Normal(effect, 1.0), obs=None if y is None else y[rows])


@pytest.fixture(scope="module")
def result():
    return infer(groups, torch.ones(3), Y, seed=0, progress_bar=False, num_starts=1)


#: The slope's posterior, given three readings of variance 2.
MEAN, VARIANCE = float(Y.sum()) / 2 / 2.5, 1 / 2.5


@pytest.mark.parametrize("arguments", [(), (Y,), (Y, 2)])
def test_known_groups_keep_their_effects_and_get_new_observations(result, arguments):
    predicted = result.predict(torch.ones(3), *arguments)
    assert set(predicted) == {"double", "y"}
    assert_same(predicted["double"], 2 * result.samples["effect"])
    exact = stats.norm((MEAN + Y.numpy()) / 2, (1.5 + VARIANCE / 4) ** 0.5)
    assert_recovers(predicted, {"y": exact}, tolerance=0.07)


@pytest.mark.parametrize(("size", "from_prior"), [(4, True), (3, ["effect"])])
def test_new_groups_are_drawn_from_the_prior_given_the_rest(result, size, from_prior):
    x = torch.arange(size).float()
    predicted = result.predict(x, from_prior=from_prior)
    assert predicted["effect"].shape == (4000, size)
    exact = stats.norm(MEAN * x, (2 + VARIANCE * x**2) ** 0.5)
    assert_recovers(predicted, {"y": exact}, tolerance=0.07)


def test_a_latent_that_no_longer_fits_is_an_error_that_says_how(result):
    with pytest.raises(ValueError, match=r"shape \(1,\).*from_prior=\['effect'\]"):
        result.predict(torch.ones(1))
    with pytest.raises(ValueError, match=r"from_prior has \['typo'\]"):
        result.predict(torch.ones(3), from_prior=["typo"])
