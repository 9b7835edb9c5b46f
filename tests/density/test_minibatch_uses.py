"""The many ways in which a model may use a subsampled plate."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList
from scipy import stats

from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoStructuredCopula,
    diagnose,
    fit,
    refine,
    to_arviz,
)

from ..helpers import assert_recovers, assert_same, train

QUIET = {"progress_bar": False}


@pytest.mark.slow
def test_rows_used_outside_their_plate_count_once_each():
    times = dist.Exponential(1.0).sample([120]).sort().values
    died, times = times < 1.2, times.clamp(max=1.2)

    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 2.0))
        with pyro.plate("rows", 120, subsample_size=100) as rows:
            pyro.sample("death", dist.Exponential(rate).mask(died[rows]), obs=times[rows])
        pyro.factor("censored", -rate * (times * ~died)[rows].sum() * 120 / len(rows))

    exact = {"rate": stats.gamma(2 + int(died.sum()), scale=1 / float(2 + times.sum()))}
    guide = AutoGaussianCopula(model)
    fit(model, guide, **QUIET)
    assert_recovers(guide, exact)
    assert_recovers(refine(model, guide, num_samples=2000, **QUIET).samples, exact)


@pytest.mark.slow
def test_a_subsample_may_be_the_data_themselves(Guide):
    x = 1 + torch.randn(60, 3)

    def model():
        mean = pyro.sample("mean", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        with pyro.plate("rows", 60, subsample=x):
            pyro.sample("x", dist.Normal(mean, 1.0).to_event(1), obs=x)

    guide = Guide(model)
    train(model, guide, steps=3)
    fit(model, guide, **QUIET)
    assert_recovers(guide, {"mean": stats.norm(x.sum(0).numpy() / 61, 61**-0.5)})
    assert to_arviz(model, guide, num_samples=5).log_likelihood["x"].shape == (1, 5, 60)


def test_one_batch_of_the_callers_is_not_taken_for_all_of_the_data():
    def model(batch):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 200, subsample_size=len(batch)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=batch)

    guide, batch = AutoGaussianCopula(model), torch.randn(20)
    train(model, guide, batch, steps=3)
    assert diagnose(model, guide, batch, num_samples=100).reliable is None
    for tool in (fit, refine, to_arviz):
        with pytest.raises(ValueError, match="late 'rows'"):
            tool(model, guide, batch)


def test_hand_made_minibatches_are_not_exported():
    y = torch.randn(100)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 20), poutine.scale(scale=5.0):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[torch.randperm(100)[:20]])

    with pytest.raises(ValueError, match="site 'y' holds other rows"):
        to_arviz(model, AutoGaussianCopula(model), num_samples=5)


def test_a_summary_of_one_minibatch_is_left_out_of_the_export():
    y = torch.arange(23.0)

    def model():
        with pyro.plate("rows", 23, subsample_size=7) as rows:
            mu = pyro.sample("mu", dist.Normal(y[rows], 1.0))
            pyro.deterministic("twice", 2 * mu, event_dim=0)
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y[rows])
        pyro.deterministic("average", mu.mean())

    with pytest.warns(UserWarning, match="'average' is left out"):
        posterior = to_arviz(model, AutoStructuredCopula(model), num_samples=5).posterior
    assert set(posterior) == {"mu", "twice"}
    assert_same(posterior["twice"].values, 2 * posterior["mu"].values)


@pytest.mark.parametrize("way", ["fit", pytest.param("SVI", marks=pytest.mark.slow)])
def test_latents_in_two_subsampled_plates(way):
    y = torch.randn(12, 1) + torch.randn(10) + torch.randn(12, 10)

    def model():
        rows = pyro.plate("rows", 12, subsample_size=5, dim=-2)
        columns = pyro.plate("columns", 10, subsample_size=4, dim=-1)
        with rows as i:
            a = pyro.sample("a", dist.Normal(0.0, 1.0))
        with columns as j:
            b = pyro.sample("b", dist.Normal(0.0, 1.0))
        with rows, columns:
            pyro.sample("y", dist.Normal(a + b, 1.0), obs=y[i][:, j])

    design = torch.cat([torch.eye(12).repeat_interleave(10, 0), torch.eye(10).repeat(12, 1)], 1)
    exact = torch.linalg.solve(design.T @ design + torch.eye(22), design.T @ y.flatten())
    guide = AutoStructuredCopula(model)
    if way == "fit":
        assert fit(model, guide, **QUIET).converged
    else:
        train(model, guide, steps=6000, rate=0.03)
    median = guide.median()
    assert_same(torch.cat([median["a"][:, 0], median["b"]]), exact, atol=0.1, rtol=0)


@pytest.mark.slow
def test_unscaled_effects_in_two_subsampled_plates_are_found():
    y = 100 + 30 * torch.randn(120, 1) + 20 * torch.randn(60) + 3 * torch.randn(120, 60)

    def model():
        noise = pyro.sample("noise", dist.HalfNormal(50.0))
        mean = pyro.sample("mean", dist.Normal(0.0, 300.0))
        rows = pyro.plate("rows", 120, subsample_size=30, dim=-2)
        columns = pyro.plate("columns", 60, subsample_size=20, dim=-1)
        with rows as i:
            a = pyro.sample("a", dist.Normal(0.0, 30.0))
        with columns as j:
            b = pyro.sample("b", dist.Normal(mean, 20.0))
        with rows, columns:
            pyro.sample("y", dist.Normal(a + b, noise), obs=y[i][:, j])

    guide = AutoStructuredCopula(model)
    assert fit(model, guide, **QUIET).converged
    # The priors are so wide that the cells' means are those of least squares.
    exact, median = y.mean(0) + y.mean(1, keepdim=True) - y.mean(), guide.median()
    assert_same(median["a"] + median["b"], exact, atol=0.5, rtol=0)
    assert abs(median["noise"] - 3) < 0.15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_copula_guides.ConvergenceWarning")
def test_growing_steps_on_two_subsampled_plates_back_away_from_nan():
    y = 5 + 0.3 * torch.randn(24, 12)

    def model():
        level = pyro.param("level", torch.tensor(0.0))
        pyro.factor("wall", 0 * (5.3 - level).sqrt())
        rows = pyro.plate("rows", 24, subsample_size=8, dim=-2)
        columns = pyro.plate("columns", 12, subsample_size=6, dim=-1)
        with rows as i:
            a = pyro.sample("a", dist.Normal(0.0, 0.02))
        with columns as j:
            b = pyro.sample("b", dist.Normal(0.0, 0.02))
        with rows, columns:
            pyro.sample("y", dist.Normal(level + a + b, 0.3), obs=y[i][:, j])

    result = fit(model, AutoStructuredCopula(model), max_steps=400, num_starts=1, **QUIET)
    assert torch.tensor(result.history).isnan().any()
    assert abs(pyro.param("level") - y.mean()) < 0.05


def test_adding_in_place_to_gathered_rows_keeps_the_fast_path():
    offset, y = torch.randn(20), torch.randn(20)

    def model():
        with pyro.plate("rows", 20, subsample_size=10) as rows:
            mean = offset[rows]
            mean += pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])

    guide = AutoStructuredCopula(model)
    result = fit(model, guide, **QUIET)
    assert result.vectorized and result.recorded
    assert_same(guide.median()["z"], (y - offset) / 2, atol=0.05, rtol=0)


def test_a_list_may_hold_a_function_that_returns_nothing():
    y = torch.linspace(0, 2, 5)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 5):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mean + z, 1.0), obs=y)

    def encoder():
        line = pyro.param("line", torch.zeros(2))
        with guide.plates["rows"]:
            pyro.sample("z", dist.Normal(line[0] + line[1] * y, 0.7))

    guide = AutoGuideList(model)
    guide.append(AutoGaussianCopula(poutine.block(model, hide=["z"])))
    guide.append(encoder)
    assert fit(model, guide, **QUIET).converged
    assert_same(pyro.param("line").detach(), torch.tensor([-5 / 14, 0.5]), atol=0.05, rtol=0)
