import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyro_copula_guides import infer, to_arviz

from ..helpers import assert_same

Y = torch.tensor([-1.0, 0.2, 0.9, 1.4, 2.5])
GRID = torch.linspace(0.0005, 0.9995, 1000)


def quiet_infer(model, *args):
    return infer(model, *args, progress_bar=False, seed=0, num_starts=4)


def mixture(y, batch_size=None):
    share = pyro.sample("share", dist.Uniform(0.0, 1.0))
    with pyro.plate("rows", len(y), subsample_size=batch_size) as rows:
        label = pyro.sample("label", dist.Bernoulli(share))
        pyro.sample("y", dist.Normal(2 * label, 1.0), obs=y[rows])


def by_label(share):
    """Each row's joint density with each label."""
    prior = torch.stack([1 - share, share], -1).unsqueeze(-2)
    return prior * dist.Normal(torch.tensor([0.0, 2.0]), 1.0).log_prob(Y.unsqueeze(-1)).exp()


@pytest.mark.parametrize("batch_size", [None, 2])
def test_labels_are_drawn_and_summed_out_of_the_log_likelihood(batch_size):
    result, joint = quiet_infer(mixture, Y, batch_size), by_label(GRID)
    weights = joint.sum(-1).prod(-1)
    assert result.converged
    assert result.log_evidence == pytest.approx(float(weights.mean().log()), abs=0.02)
    expected = weights / weights.sum() @ (joint[..., 1] / joint.sum(-1))
    assert_same(result.samples["label"].mean(0), expected, atol=0.035, rtol=0)
    tree = to_arviz(mixture, result, Y, batch_size)
    shares = torch.tensor(tree["posterior"]["share"].values)
    assert_same(torch.tensor(tree["log_likelihood"]["y"].values), by_label(shares).sum(-1).log())
    assert "label[4]" in str(result)


def chain(y):
    moves, state = torch.tensor([[0.8, 0.2], [0.3, 0.7]]), 0
    for t in pyro.markov(range(len(y))):
        state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
        pyro.sample(f"y_{t}", dist.Normal(2.0 * state, 1.0), obs=y[t])


def test_a_chain_of_only_discrete_latents_has_the_right_joint_distribution():
    paths = torch.tensor(list(itertools.product([0, 1], repeat=len(Y))))
    given = ({f"state_{t}": state for t, state in enumerate(path)} for path in paths)
    exact = torch.stack(
        [poutine.trace(poutine.condition(chain, g)).get_trace(Y).log_prob_sum() for g in given]
    )
    result = quiet_infer(chain, Y)
    assert list(result.samples) == [f"state_{t}" for t in range(len(Y))]
    drawn = torch.stack(list(result.samples.values()), -1)
    shares = (drawn.unsqueeze(1) == paths).all(-1).float().mean(0)
    assert_same(shares, exact.softmax(0), atol=0.025, rtol=0)
    assert result.log_evidence == pytest.approx(float(exact.logsumexp(0)), abs=0.02)


def test_a_change_point_outside_the_plate():
    def model(y):
        size = pyro.sample("size", dist.Uniform(0.0, 1.0))
        change = pyro.sample("change", dist.OneHotCategorical(torch.ones(5))).argmax(-1)
        with pyro.plate("rows", len(y)) as rows:
            pyro.sample("y", dist.Normal(3 * size * (rows >= change), 1.0), obs=y)

    means = 3 * GRID[:, None, None] * torch.ones(5, 5).triu()
    exact = dist.Normal(means, 1.0).log_prob(Y).sum(-1).logsumexp(0).softmax(0)
    result = quiet_infer(model, Y)
    assert_same(result.samples["change"].mean(0), exact, atol=0.03, rtol=0)
    assert to_arviz(model, result, Y)["log_likelihood"]["y"].shape[-1] == 5


@pytest.mark.slow
def test_a_prior_that_follows_a_discrete_latent():
    def model(y):
        with pyro.plate("rows", len(y)):
            label = pyro.sample("label", dist.Bernoulli(0.5))
            effect = pyro.sample("effect", dist.Normal(2 * label, 1.0))
            pyro.sample("y", dist.Normal(effect, 1.0), obs=y)

    result = quiet_infer(model, Y)
    assert result.converged
    assert_same(result.samples["label"].mean(0), (Y - 1).sigmoid(), atol=0.04, rtol=0)
    assert to_arviz(model, result, Y)["log_likelihood"]["y"].shape[-1] == 5


def unbounded(y):
    pyro.sample("z", dist.Poisson(pyro.sample("rate", dist.Exponential(1.0))))


def branching(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample(
        "y", dist.Normal(mean if pyro.sample("z", dist.Bernoulli(0.5)) else 0.0, 1.0), obs=y[0]
    )


def coupled(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal(mean + z.sum(-1, keepdim=True), 1.0), obs=y)


@pytest.mark.parametrize("model", [unbounded, branching, coupled])
def test_what_cannot_be_summed_out_is_refused_by_name(model):
    with pytest.raises(ValueError, match="'z' cannot be summed out"):
        quiet_infer(model, Y)
