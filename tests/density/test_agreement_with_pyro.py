"""Small models, put together at random: our densities must be those of Pyro's own trace."""

from contextlib import nullcontext
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.infer.reparam import LocScaleReparam

from pyro_copula_guides import AutoStructuredCopula, to_arviz
from pyro_copula_guides.density.log_joint import LogJoint

from ..helpers import assert_same, scrambled

FEATURES = [
    "local",
    "mask",
    "scale",
    "inner factor",
    "outer factor",
    "reparam",
    "mixture",
    "nested",
]


def build(size, features):
    y, seen = torch.randn(2 if "nested" in features else 1, size), torch.arange(size) % 3 != 1

    def model(batch_size):
        mean = pyro.sample("mean", dist.Normal(1.0, 2.0))
        spread = pyro.sample("spread", dist.LogNormal(0.0, 0.5))
        loc = mean
        with (
            pyro.plate("rows", size, subsample_size=batch_size, dim=-1) as rows,
            poutine.scale(scale=0.7) if "scale" in features else nullcontext(),
        ):
            if "local" in features:
                loc = pyro.sample("effect", dist.Normal(mean, spread))
            if "inner factor" in features:
                pyro.factor("inside", -(loc * rows / size).square())
            if "mixture" in features:
                loc = loc + pyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
            with (
                pyro.plate("repeats", len(y), dim=-2),
                poutine.mask(mask=seen[rows]) if "mask" in features else nullcontext(),
            ):
                pyro.sample("y", dist.Normal(loc, spread), obs=y[:, rows])
        if "outer factor" in features:
            pyro.factor("outside", -spread * y[0, rows].abs().sum() * size / len(rows))

    config = {"mean": LocScaleReparam(0.0), "effect": LocScaleReparam(0.0)}
    return poutine.reparam(model, config if "reparam" in features else {}), seen


@pytest.mark.filterwarnings("ignore:TraceEnum_ELBO found no")
@settings(max_examples=30)
@given(st.integers(2, 7), st.integers(1, 7), st.sets(st.sampled_from(FEATURES)))
def test_the_log_joint_and_the_log_likelihood_are_pyros(size, batch_size, features):
    pyro.clear_param_store()
    pyro.set_rng_seed(size)
    batch_size = min(size, batch_size)
    model, seen = build(size, features)
    guide = scrambled(AutoStructuredCopula(poutine.block(model, hide=["z"])), batch_size)
    draws = guide.sample_posterior(3)
    each = [{name: x[i] for name, x in draws.items()} for i in range(3)]
    ours = LogJoint(partial(model, batch_size), each[0]).of_all_data(draws)
    loss = TraceEnum_ELBO(max_plate_nesting=2)
    pyros = [-loss.loss(poutine.condition(model, own), lambda _: None, size) for own in each]
    assert_same(ours.float(), torch.tensor(pyros))
    if "mixture" in features:
        return

    tree = to_arviz(model, guide, batch_size, num_samples=2, posterior_predictive=False)
    last = {name: torch.tensor(tree.posterior[name].values[0, -1]) for name in draws}
    site = poutine.trace(poutine.condition(model, last)).get_trace(size).nodes["y"]
    pointwise = site["fn"].log_prob(site["value"])[:, seen if "mask" in features else slice(None)]
    assert_same(torch.tensor(tree.log_likelihood["y"].values[0, -1]).flatten(), pointwise.flatten())
