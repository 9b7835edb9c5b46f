import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_copula_guides.core.model.minibatches import Plate, Sweep
from pyro_copula_guides.density.log_joint import LogJoint

from ..helpers import Y

Z = torch.tensor([-1.0, 0.2, 0.4, 3.0])


def log_joint_of(model):
    example = {"z": torch.tensor(0.1)}
    return LogJoint(model, example)


@pytest.mark.parametrize("branches", [False, True])
@pytest.mark.parametrize("batch", [None, 1, 2])
def test_it_is_the_closed_form_on_any_minibatches(batch, branches):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 2.0))
        with pyro.plate("rows", 3, subsample_size=batch) as rows:
            pyro.sample("y", dist.Normal(z + 0 * z.item() if branches else z, 1.0), obs=Y[rows])

    target = log_joint_of(model)
    expected = stats.norm(0, 2).logpdf(Z) + stats.norm(Z[:, None]).logpdf(Y).sum(1)
    np.testing.assert_allclose(target.of_all_data({"z": Z}), expected, rtol=1e-6)
    assert bool(target.loop_reason) == branches


def test_a_multinomial_runs_at_all_draws_at_once():
    counts, impossible = torch.tensor([2.0, 0.0, 5.0]), torch.tensor([0.0, -math.inf, 0.0])

    def model():
        logits = pyro.sample("z", dist.Normal(0.0, 1.0)) * torch.arange(3) + impossible
        pyro.sample("counts", dist.Multinomial(7, logits=logits), obs=counts)

    target = log_joint_of(model)
    expected = stats.norm.logpdf(Z) + stats.binom(7, (2 * Z).sigmoid()).logpmf(5)
    np.testing.assert_allclose(target.log_joint({"z": Z}, {}), expected, rtol=1e-5)
    assert not target.loop_reason


def test_a_hidden_chain_is_summed_out_at_all_draws_at_once():
    moves = torch.tensor([[0.9, 0.1], [0.3, 0.7]])

    def model():
        z, state = pyro.sample("z", dist.Normal(0.0, 1.0)), 0
        for t in pyro.markov(range(3)):
            infer = {"enumerate": "parallel"}
            state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]), infer=infer)
            pyro.sample(f"y_{t}", dist.Normal(z + state, 1.0), obs=Y[t])

    forward = np.tile([1.0, 0.0], (len(Z), 1))
    for y in Y.tolist():
        forward = forward @ moves.numpy() * stats.norm(Z[:, None].numpy() + np.arange(2)).pdf(y)
    target = log_joint_of(model)
    expected = stats.norm.logpdf(Z) + np.log(forward.sum(1))
    np.testing.assert_allclose(target.log_joint({"z": Z}, {}), expected, rtol=1e-5)
    assert not target.loop_reason


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda z: dist.Pareto(z.exp() / 4, 1.0),
        lambda z: dist.Pareto(z.exp() / 4, 1.0, validate_args=False).expand([3]).to_event(1),
        lambda z: dist.Normal(0.0, 2.0 - z),
    ],
)
def test_only_the_invalid_draws_are_impossible(likelihood):
    def model():
        fn = likelihood(pyro.sample("z", dist.Normal(0.0, 1.0)))
        pyro.sample("y", fn, obs=Y if fn.event_dim else Y[0])

    densities = log_joint_of(model).log_joint({"z": Z}, {})
    assert densities[:3].isfinite().all()
    assert densities[3] == -math.inf


def test_a_sweep_visits_each_row_once_in_each_pass():
    sweep = Sweep({"rows": Plate(10, 4, torch.device("cpu"))})
    batches = torch.cat([sweep.take(count)["rows"] for count in (2, 5, 43)])
    passes = batches.reshape(20, 10)
    assert (passes.sort().values == torch.arange(10)).all()
    assert (batches.sort().values.diff() > 0).all()
    assert not torch.equal(passes[0], passes[1])
