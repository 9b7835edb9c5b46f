"""fit and diagnose on the batches of a loader."""

import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from torch.utils.data import DataLoader, TensorDataset

from examples import loader as example
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, diagnose, fit

QUIET = {"progress_bar": False}


def assert_near_closed_form(guide, x, y):
    mean, sd = example.exact_posterior(x, y)
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])["weight"]
    assert ((middle - mean) / sd).abs().max() < 0.3
    assert ((high - low) / (2 * sd) - 1).abs().max() < 0.15


def test_a_regression_on_unscaled_data_with_a_short_last_batch():
    x, y = example.simulate(1031)
    loader = DataLoader(TensorDataset(x, y), batch_size=128, shuffle=True)
    guide = AutoGaussianCopula(example.model)
    assert fit(example.model, guide, batches=loader, size=1031, **QUIET).converged
    assert_near_closed_form(guide, x, y)

    verdict = diagnose(example.model, guide, batches=loader, size=1031)
    covariance = 100 * x.double() @ x.double().T + torch.eye(1031)
    evidence = dist.MultivariateNormal(0 * y.double(), covariance).log_prob(y.double())
    assert verdict.reliable
    assert verdict.log_evidence == pytest.approx(float(evidence), abs=0.1)
    assert not diagnose(example.model, guide, batches=[(x, y + 1)], size=1031).reliable
    short = DataLoader(loader.dataset, batch_size=128, drop_last=True)
    assert diagnose(example.model, guide, batches=short, size=1031).reliable is None


@pytest.mark.slow
def test_many_small_batches_still_place_the_guide_exactly():
    """A batch's own optimum lies a dozen standard deviations from the whole's."""
    guide = AutoGaussianCopula(example.model)
    fit(example.model, guide, batches=example.make_loader(10_000, 64), size=10_000, **QUIET)
    assert guide.is_settled
    assert_near_closed_form(guide, *example.simulate(10_000))


def rows_model(index, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", 50, subsample=index):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=y)


def rows_plate(index, y):
    return pyro.plate("rows", 50, subsample=index)


def with_an_encoder():
    encoder = torch.nn.Linear(1, 2)

    def local(index, y):
        loc, log_scale = pyro.module("encoder", encoder)(y[:, None]).unbind(-1)
        with guide.plates["rows"]:
            pyro.sample("z", dist.Normal(loc, log_scale.exp()))

    guide = AutoGuideList(rows_model, create_plates=rows_plate)
    guide.append(AutoGaussianCopula(poutine.block(rows_model, expose=["mean"])))
    guide.append(local)
    return guide


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [lambda: AutoStructuredCopula(rows_model, create_plates=rows_plate), with_an_encoder]
)
def test_latents_in_the_rows(make):
    index, y = torch.arange(50), 3 + 2**0.5 * torch.randn(50)
    loader, guide = DataLoader(TensorDataset(index, y), batch_size=16, shuffle=True), make()
    result = fit(rows_model, guide, batches=loader, **QUIET)
    evidence = dist.MultivariateNormal(0 * y, 100 + 2 * torch.eye(50)).log_prob(y)
    assert result.converged
    verdict = diagnose(rows_model, guide, batches=loader)
    assert verdict.reliable is None
    assert verdict.elbo == pytest.approx(float(evidence), abs=1.5)


@pytest.mark.slow
def test_a_list_of_only_pyros_guides():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    guide = AutoGuideList(model)
    guide.append(AutoNormal(model))
    assert fit(model, guide, batches=[torch.tensor(2.0)], **QUIET).converged
    assert float(guide.median()["mean"]) == pytest.approx(1, abs=0.1)


def test_bad_loaders_and_unscaled_models_are_named():
    x, y = example.simulate(40)
    pieces = list(zip(x.split(10), y.split(10), strict=True))

    class Once:
        def __init__(self):
            self.items = iter(pieces[:1])

        def __iter__(self):
            return self.items

    def run(*args, size=40, **kwargs):
        guide = AutoGaussianCopula(example.model, init_scale=0.1)
        return fit(example.model, guide, *args, size=size, max_steps=2, **kwargs, **QUIET)

    with pytest.raises(TypeError, match="runs dry"):
        run(batches=iter(pieces))
    with pytest.raises(ValueError, match="ran dry"):
        run(batches=Once())
    with pytest.raises(TypeError, match="positional"):
        run(x, batches=pieces)
    with pytest.warns(UserWarning, match="fit stopped|does not scale") as caught:
        run(batches=pieces, size=10)
    assert "does not scale its batches" in str(caught[0].message)
    assert "after 2 steps" in str(caught[1].message)


def test_a_model_that_declares_batches_gets_it():
    def model(batches):
        pyro.sample("x", dist.Normal(float(batches), 1.0))

    guide = AutoGaussianCopula(model)
    fit(model, guide, batches=5, **QUIET)
    assert float(guide.median()["x"]) == pytest.approx(5, abs=0.1)


def in_two_processes(*arguments):
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    return subprocess.run([*launch, *arguments], capture_output=True, text=True, timeout=300)


@pytest.mark.slow
def test_two_processes_train_one_guide(tmp_path):
    done = in_two_processes("-m", "examples.loader", "--save", str(tmp_path))
    assert done.returncode == 0, done.stderr
    x, y = example.simulate(example.ROWS)
    medians = []
    for rank in range(2):
        guide = AutoGaussianCopula(example.model)
        guide(x, y, size=len(x))
        guide.load_state_dict(torch.load(tmp_path / f"guide_{rank}.pt"))
        assert_near_closed_form(guide, x, y)
        medians.append(guide.median()["weight"])
    assert torch.equal(*medians)


FAILING = """
import itertools, pathlib, sys, torch
from examples import loader
from pyro_copula_guides import AutoGaussianCopula, fit

torch.distributed.init_process_group("gloo")
rank, calls = torch.distributed.get_rank(), itertools.count()

def model(x, y):
    if rank == 1 and torch.is_grad_enabled() and len(x) == 8 and next(calls) > 2:
        raise KeyError("the cause")
    loader.model(x, y, size=416)

try:
    fit(model, AutoGaussianCopula(model), batches=loader.make_loader(416, 100))
except Exception as error:
    pathlib.Path(sys.argv[1], str(rank)).write_text(repr(error))
"""


@pytest.mark.slow
def test_when_one_process_fails_the_other_stops(tmp_path):
    in_two_processes("--no-python", sys.executable, "-c", FAILING, str(tmp_path))
    assert "Another process failed" in (tmp_path / "0").read_text()
    assert "the cause" in (tmp_path / "1").read_text()
