"""A saved or stored guide is the original, or it is refused."""

import copy
import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer import Predictive

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, diagnose, fit

from ..helpers import TRANSFORMS, assert_same, scrambled, train

X, Y = torch.linspace(-1, 1, 6), torch.linspace(2, 3, 6)


def regression(x, y=None, batch_size=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    noise = pyro.sample("noise", dist.Uniform(0.0, x.max() + 2))
    with pyro.plate("rows", len(x), subsample_size=batch_size) as rows:
        effect = pyro.sample("effect", dist.Normal(slope * x[rows], 1.0))
        pyro.sample("y", dist.Normal(effect, noise), obs=None if y is None else y[rows])


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    pyro.clear_param_store()
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def by_state_dict(guide, fresh):
    fresh.load_state_dict(through_a_file(guide.state_dict()))
    return fresh


def by_store(guide, fresh):
    pyro.get_param_store().set_state(through_a_file(pyro.get_param_store().get_state()))
    return fresh


WAYS = {
    "state_dict": by_state_dict,
    "store": by_store,
    "pickle": lambda guide, fresh: through_a_file(guide),
    "copy": lambda guide, fresh: copy.deepcopy(guide),
}
USES = {
    "predict": lambda guide, args: Predictive(regression, guide=guide, num_samples=2)(X),
    "median": lambda guide, args: guide.median(*args),
    "quantiles": lambda guide, args: guide.quantiles([0.2], *args),
    "draw": lambda guide, args: guide.sample_posterior(2, *args),
    "diagnose": lambda guide, args: diagnose(regression, guide, *args, num_samples=100).elbo,
    "train": lambda guide, args: train(regression, guide, *args, steps=2),
}


@pytest.mark.parametrize("way", WAYS)
@settings(max_examples=5)
@given(
    transform=st.sampled_from(TRANSFORMS),
    rank=st.sampled_from([None, 0, 1]),
    batch_size=st.sampled_from([None, 4]),
    first=st.sampled_from(list(USES)[:-1]),
)
@pytest.mark.slow
def test_a_loaded_guide_does_all_that_the_original_does(
    Guide, way, transform, rank, batch_size, first
):
    pyro.clear_param_store()
    args = (X, Y, batch_size if Guide is AutoStructuredCopula else None)
    original, fresh = (Guide(regression, transform=transform, rank=rank) for _ in range(2))
    loaded = WAYS[way](scrambled(original, *args), fresh)
    results = []
    for guide in (loaded, original):
        with pyro.get_param_store().scope(
            pyro.get_param_store().get_state() if not results else None
        ):
            USES[first](guide, args)  # setting up draws random numbers
            pyro.set_rng_seed(0)
            results.append([use(guide, args) for use in USES.values()])
    assert_same(*results)


@pytest.mark.parametrize("way", WAYS)
def test_a_loaded_guide_keeps_the_bounds_that_it_was_trained_with(Guide, way):
    original = scrambled(Guide(regression), X, Y)
    median, loaded = original.median(), WAYS[way](original, Guide(regression))
    assert_same(loaded.median(10 * X, Y), median)


def test_a_state_loads_into_a_guide_whose_arguments_mean_the_same():
    original = scrambled(AutoGaussianCopula(regression), X, Y)
    loaded = by_state_dict(original, AutoGaussianCopula(regression, rank="full"))
    assert_same(loaded.median(X, Y), original.median())


def test_an_edited_model_does_not_inherit_the_links_in_the_store():
    def model(is_walk):
        z = pyro.sample("z", dist.Normal(torch.zeros(30), 3.0).to_event(1))
        pyro.factor("links", -(z.diff() if is_walk else z).square().sum())

    AutoStructuredCopula(model)(False)
    with pytest.raises(ValueError, match=r"pyro.clear_param_store\(\)"):
        fit(model, AutoStructuredCopula(model), True)
