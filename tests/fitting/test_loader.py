"""fit and diagnose on the batches of a loader."""

import itertools
import subprocess
import sys
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from scipy import stats
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

from examples import loader as example
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, diagnose, fit, infer
from pyro_copula_guides.fitting.joining import JOINING

from ..helpers import assert_recovers, assert_same

QUIET = {"progress_bar": False}


@pytest.fixture(params=["joined", "streamed"])
def is_joined(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setitem(vars(JOINING), "max_numbers", 10)
        monkeypatch.setitem(vars(JOINING), "max_batches", 2)
    return request.param == "joined"


def assert_near_closed_form(guide, x, y):
    mean, sd = example.exact_posterior(x, y)
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])["weight"]
    assert ((middle - mean) / sd).abs().max() < 0.3
    assert ((high - low) / (2 * sd) - 1).abs().max() < 0.15


@pytest.mark.slow
def test_a_regression_on_unscaled_data_with_a_short_last_batch(is_joined):
    x, y = example.simulate(1031)
    loader = DataLoader(TensorDataset(x, y), batch_size=128, shuffle=True)
    guide = AutoGaussianCopula(example.model)
    assert fit(example.model, guide, batches=loader, size=1031, **QUIET).converged
    assert_near_closed_form(guide, x, y)
    assert guide.cold_start_reason == "it was already trained by fit"

    verdict = diagnose(example.model, guide, batches=loader, size=1031)
    covariance = 100 * x.double() @ x.double().T + torch.eye(1031)
    evidence = dist.MultivariateNormal(0 * y.double(), covariance).log_prob(y.double())
    assert verdict.reliable and bool(verdict.notes) != is_joined
    assert verdict.log_evidence == pytest.approx(float(evidence), abs=0.1)
    assert not diagnose(example.model, guide, batches=[(x, y + 1)], size=1031).reliable
    short = DataLoader(loader.dataset, batch_size=128, drop_last=True)
    assert diagnose(example.model, guide, batches=short, size=1031).reliable is None
    drawn = DataLoader(loader.dataset, 128, sampler=RandomSampler(loader.dataset, replacement=True))
    verdict = diagnose(example.model, guide, batches=drawn, size=1031)
    assert verdict.reliable is None and "each row just once" in verdict.advice[0]


@pytest.mark.slow
def test_many_small_batches_still_place_the_guide_exactly(is_joined):
    """A batch's own optimum lies a dozen standard deviations from the whole's."""
    guide = AutoGaussianCopula(example.model)
    fit(example.model, guide, batches=example.make_loader(10_000, 64), size=10_000, **QUIET)
    assert guide.is_settled
    assert_near_closed_form(guide, *example.simulate(10_000))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_copula_guides.ConvergenceWarning")
def test_the_noise_of_a_long_stream_does_not_bend_and_narrow_a_normal_posterior(monkeypatch):
    monkeypatch.setitem(vars(JOINING), "max_numbers", 10)
    x = 0.5 + torch.randn(100_000, 20)
    y = x.sum(-1) + torch.randn(len(x))
    batches = list(zip(x.split(100), y.split(100), strict=True))
    guide = AutoGaussianCopula(example.model)
    fit(example.model, guide, batches=batches, size=len(y), max_steps=1000, **QUIET)
    low, high = guide.quantiles([0.1587, 0.8413])["weight"]
    sd = (x.mT @ x).inverse().diagonal().sqrt()
    assert ((high - low) / (2 * sd) - 1).abs().max() < 0.2


def rows_model(index, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", 50, subsample=index):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=y)


def rows_plate(index, y):
    return pyro.plate("rows", 50, subsample=index)


def with_an_encoder(name="encoder"):
    encoder = torch.nn.Linear(1, 2)

    def local(index, y):
        loc, log_scale = pyro.module(name, encoder)(y[:, None]).unbind(-1)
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
def test_latents_in_the_rows(make, is_joined):
    index, y = torch.arange(50), 3 + 2**0.5 * torch.randn(50)
    loader, guide = DataLoader(TensorDataset(index, y), batch_size=16, shuffle=True), make()
    result = fit(rows_model, guide, batches=loader, **QUIET)
    evidence = dist.MultivariateNormal(0 * y, 100 + 2 * torch.eye(50)).log_prob(y)
    assert result.converged
    verdict = diagnose(rows_model, guide, batches=loader)
    assert (verdict.reliable is not None) == is_joined
    assert verdict.elbo == pytest.approx(float(evidence), abs=1.5)


@pytest.mark.slow
def test_a_list_of_only_pyros_guides():
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    guide = AutoGuideList(model)
    guide.append(AutoNormal(model))
    assert fit(model, guide, batches=[torch.tensor(2.0)], **QUIET).converged
    assert float(guide.median()["mean"]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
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


class Counted(list):
    passes = 0

    def __iter__(self):
        self.passes += 1
        return super().__iter__()


def level_of(y, size=40):
    level = pyro.sample("level", dist.Normal(0.0, 100.0))
    with pyro.plate("rows", size, subsample=y):
        pyro.sample("y", dist.Normal(level, 1.0), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "item"),
    [
        (level_of, lambda y: y),
        (level_of, lambda y: {"y": y}),
        (lambda batch: level_of(batch["y"]), lambda y: {"y": y}),
    ],
    ids=["a tensor", "keywords", "a dictionary"],
)
def test_a_joined_loader_is_read_once_and_fits_as_its_tensors_do(model, item):
    y, guides = 50 + torch.randn(40), []
    batches = Counted(map(item, y.split(16)))
    for call in (lambda g: fit(model, g, batches=batches), lambda g: fit(level_of, g, y)):
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        guides.append(AutoGaussianCopula(level_of if guides else model))
        assert call(guides[-1]).recorded
    assert batches.passes == 1
    assert_same(*(guide.median() for guide in guides), atol=0.005, rtol=0)


@pytest.mark.slow
def test_batches_that_add_up_only_far_from_the_posterior_are_streamed():
    def model(x, y):
        slope = pyro.sample("slope", dist.Normal(0.0, 1e5))
        with pyro.plate("rows", 40, subsample=y):
            pyro.sample("y", dist.Normal(slope * (x - x.mean()), 1.0), obs=y)

    xs = (torch.randn(40) + torch.arange(40) // 10).split(10)
    batches = [(x, 1e4 * (x - x.mean())) for x in xs]
    fit(model, guide := AutoGaussianCopula(model), batches=batches, **QUIET)
    assert guide.median()["slope"].item() == pytest.approx(1e4, abs=0.05)


@pytest.mark.slow
def test_infer_is_exact_on_a_loader_that_can_be_joined_and_says_so_otherwise(is_joined):
    y = 50 + torch.randn(40)
    with warnings.catch_warnings(record=True) as caught:
        result = infer(level_of, batches=y.split(16), **QUIET)
    assert result.converged == is_joined != result.approximate and bool(caught) != is_joined
    assert is_joined or "too large to hold" in str(result)
    assert_recovers(result.samples, {"level": stats.norm(y.mean(), 40**-0.5)})
    assert result.predict(torch.zeros(3))["y"].shape == (4000, 3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:infer")
def test_infer_gives_every_rows_latent(is_joined):
    y = 3 + 2**0.5 * torch.randn(50)
    loader = DataLoader(TensorDataset(torch.arange(50), y), batch_size=16, shuffle=True)
    result = infer(rows_model, batches=loader, **QUIET)
    assert_recovers(result.samples, {"z": stats.norm((y + y.mean()) / 2, 0.51**0.5)}, 0.2)


@pytest.mark.slow
def test_small_groups_keep_their_data(is_joined):
    group = torch.cat([torch.arange(4).repeat_interleave(150), torch.arange(4, 8)])
    y = torch.tensor([0.5, -1, 1, 0, 2, -2, 2, -2])[group] + 0.3 * torch.randn(604) * (group < 4)

    def model(group, y):
        effect = pyro.sample("effect", dist.Normal(torch.zeros(8), 1.0).to_event(1))
        with pyro.plate("rows", 604, subsample=y):
            pyro.sample("y", dist.Normal(effect[group], 0.3), obs=y)

    loader = DataLoader(TensorDataset(group, y), batch_size=12, shuffle=True)
    guide = AutoGaussianCopula(model)
    assert fit(model, guide, batches=loader, **QUIET).converged
    precision = 1 + group.bincount() / 0.09
    mean = torch.zeros(8).index_add(0, group, y) / 0.09 / precision
    assert_recovers(guide, {"effect": stats.norm(mean, precision.rsqrt())}, tolerance=0.25)


def test_a_bad_label_in_a_later_batch_is_refused(is_joined):
    def model(y):
        logit = pyro.sample("logit", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 20, subsample=y):
            pyro.sample("label", dist.Bernoulli(logits=logit), obs=y)

    y = torch.arange(20.0) % 2
    y[13] = 9
    with pytest.raises(ValueError, match="site 'label' has a value outside"):
        fit(model, AutoGaussianCopula(model), batches=y.split(4), **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("size", [40, 10**9])
def test_an_endless_loader_takes_the_steps_that_it_is_given(size):
    class Endless(torch.utils.data.IterableDataset):
        def __iter__(self):
            return (torch.randn(8) for _ in itertools.count())

    guide, batches = AutoGaussianCopula(level_of), DataLoader(Endless(), batch_size=None)
    with pytest.warns(UserWarning, match="after 5 steps"):
        result = fit(level_of, guide, batches=batches, size=size, max_steps=5, **QUIET)
    assert len(result.history) == 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit stopped")
def test_the_other_arguments_hold_on_a_stream_or_are_refused():
    layer, batches = torch.nn.Linear(1, 1), torch.randn(40).split(10)

    def model(y):
        level_of(y - pyro.module("layer", layer)(torch.ones(1)))

    for record in (True, False):
        options = {"batches": batches, "record": record, "max_steps": 8} | QUIET
        assert fit(model, AutoGaussianCopula(model), **options).recorded == record
    with pytest.raises(ValueError, match=r"num_starts=8 cannot be honoured.*network"):
        fit(model, AutoGaussianCopula(model), batches=batches, num_starts=8, **QUIET)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit stopped")
def test_the_name_of_an_encoders_layer_changes_nothing():
    def trained(name):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = with_an_encoder(name)
        fit(rows_model, guide, torch.arange(50), torch.randn(50), max_steps=12, **QUIET)
        return list(pyro.get_param_store().values())

    assert_same(trained("block"), trained("layer"), atol=0, rtol=0)


def in_two_processes(*arguments):
    """Run a script, which must destroy its group: a Gloo thread that outlives Python aborts."""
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
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_when_one_process_fails_the_other_stops(tmp_path):
    in_two_processes("--no-python", sys.executable, "-c", FAILING, str(tmp_path))
    assert "Another process failed" in (tmp_path / "0").read_text()
    assert "the cause" in (tmp_path / "1").read_text()


UNEVEN = """
import sys, torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from examples import loader
from pyro_copula_guides import AutoGaussianCopula, fit

torch.distributed.init_process_group("gloo")
rank, data = torch.distributed.get_rank(), TensorDataset(*loader.simulate(600))
batches = DataLoader(data, [100, 150][rank], sampler=DistributedSampler(data))
fit(loader.model, guide := AutoGaussianCopula(loader.model), batches=batches, size=600)
torch.save(guide.state_dict(), f"{sys.argv[1]}/{rank}")
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_processes_with_three_batches_and_with_two_train_one_guide(tmp_path):
    done = in_two_processes("--no-python", sys.executable, "-c", UNEVEN, str(tmp_path))
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / str(rank)) for rank in range(2))
    assert_same(first, second, atol=0, rtol=0)
    guide, (x, y) = AutoGaussianCopula(example.model), example.simulate(600)
    guide.load_state_dict(first)
    guide(x, y, size=600)
    assert_near_closed_form(guide, x, y)
