"""The warm start on batches that the caller picks."""

from dataclasses import dataclass
from itertools import count, islice

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, JitTrace_ELBO, Trace_ELBO
from pyro.optim import Adam
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

from examples import loader as example
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula
from pyro_copula_guides.fitting.joining import JOINING

from ..helpers import assert_recovers

ROWS = 1030
X, Y = example.simulate(ROWS)
EXACT = {"weight": stats.norm(*example.exact_posterior(X, Y))}


@dataclass(frozen=True)
class Table:
    x: torch.Tensor
    y: torch.Tensor


def mean_of(x):
    return x @ pyro.sample("weight", dist.Normal(0.0, 10.0).expand([3]).to_event(1))


def in_a_plate(x, y, **options):
    mean = mean_of(x)
    with pyro.plate("rows", ROWS, **(options or {"subsample": y})):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def by_hand(x, y, scale):
    mean = mean_of(x)
    with poutine.scale(scale=scale):
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)


#: For each way to write it, the model, and its arguments for some rows.
WAYS = {
    "a plate": (in_a_plate, lambda rows: ((X[rows], Y[rows]), {})),
    "keywords": (in_a_plate, lambda rows: ((), {"x": X[rows], "y": Y[rows]})),
    "a dictionary": (lambda d: in_a_plate(**d), lambda i: (({"x": X[i], "y": Y[i]},), {})),
    "a dataclass": (lambda t: in_a_plate(t.x, t.y), lambda i: ((Table(X[i], Y[i]),), {})),
    "row numbers": (lambda x, y, i: in_a_plate(x[i], y[i]), lambda i: ((X, Y, i.tolist()), {})),
    "rows last": (lambda x, y: in_a_plate(x.T, y), lambda i: ((X[i].T, Y[i]), {})),
    "a given scale": (by_hand, lambda rows: ((X[rows], Y[rows], ROWS / len(rows)), {})),
    "a fixed size": (
        lambda x, y: in_a_plate(x, y, subsample_size=103),
        lambda rows: ((X[rows], Y[rows]), {}),
    ),
}


def shuffled(size, drop_last=False):
    batches = (rows for _ in count() for rows in torch.randperm(ROWS).split(size))
    return (rows for rows in batches if len(rows) == size or not drop_last)


def trained(model, arguments, batches, steps, loss=Trace_ELBO):
    guide = AutoGaussianCopula(model)
    svi = SVI(model, guide, Adam({"lr": 0.01}), loss())
    for args, kwargs in map(arguments, islice(batches, steps)):
        svi.step(*args, **kwargs)
    return guide


@pytest.mark.parametrize("way", WAYS)
def test_one_pass_is_joined_however_it_is_written(way):
    """The optimum of one batch lies three standard deviations away."""
    assert_recovers(trained(*WAYS[way], shuffled(103), 10), EXACT, tolerance=0.1)


def test_the_guide_says_that_it_waits_and_takes_a_short_last_batch():
    assert "one pass" in trained(*WAYS["a plate"], shuffled(100), 10).cold_start_reason
    pyro.clear_param_store()
    assert_recovers(trained(*WAYS["a plate"], shuffled(100), 11), EXACT, tolerance=0.1)


@pytest.mark.parametrize(
    ("batches", "steps"),
    [
        (lambda: shuffled(100, drop_last=True), 35),
        (lambda: (torch.randint(ROWS, [103]) for _ in count()), 35),
    ],
    ids=["a pass that drops rows", "rows drawn at random"],
)
def test_batches_that_do_not_make_up_a_pass(batches, steps):
    assert_recovers(trained(*WAYS["a plate"], batches(), steps), EXACT, tolerance=0.5)


@pytest.mark.slow
def test_a_models_parameter_is_not_frozen_by_the_gradients_of_the_first_pass():
    def model(x, y):
        mean, noise = mean_of(x), pyro.param("log_noise", torch.tensor(-0.7)).exp()
        with pyro.plate("rows", ROWS, subsample=y):
            pyro.sample("y", dist.Normal(mean, noise), obs=y)

    trained(model, WAYS["a plate"][1], shuffled(103), 200)
    assert pyro.param("log_noise").item() == pytest.approx(0, abs=0.1)


def test_a_buffer_that_is_filled_anew_for_each_batch():
    x, y = X[:103].clone(), Y[:103].clone()
    guide = trained(in_a_plate, lambda i: ((x.copy_(X[i]), y.copy_(Y[i])), {}), shuffled(103), 10)
    assert_recovers(guide, EXACT, tolerance=0.1)


def test_a_weight_on_data_that_stay_the_same_is_no_batch():
    guide = trained(by_hand, lambda rows: ((X, Y, 4.0), {}), shuffled(103), 2)
    posterior = stats.norm(*example.exact_posterior(X.repeat(4, 1), Y.repeat(4)))
    assert_recovers(guide, {"weight": posterior}, tolerance=0.1)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
@pytest.mark.parametrize("obstacle", ["memory", "compiled"])
def test_a_part_with_many_rows_for_each_latent_will_do(obstacle, monkeypatch):
    monkeypatch.setitem(vars(JOINING), "max_numbers", 500)
    loss = JitTrace_ELBO if obstacle == "compiled" else Trace_ELBO
    guide = trained(*WAYS["a plate"], shuffled(103), 4, loss)
    draws = guide.sample_posterior(4000)["weight"].double().numpy()
    assert draws.std(0) == pytest.approx(EXACT["weight"].std(), rel=0.25)
    assert (abs(draws.mean(0) - EXACT["weight"].mean()) < 10 * EXACT["weight"].std()).all()


def test_batches_that_do_not_add_up_are_taken_in_turn():
    def centred(x, y):
        in_a_plate(x, y - y.mean())

    batches = torch.arange(ROWS).split(206)
    guide = trained(centred, WAYS["a plate"][1], batches, 5)
    as_shown = torch.cat([Y[rows] - Y[rows].mean() for rows in batches])
    assert guide.warm_started
    assert_recovers(guide, {"weight": stats.norm(*example.exact_posterior(X, as_shown))})


def test_a_model_that_takes_only_one_size_of_batch_starts_from_all_of_them():
    def model(x, y):
        mean = mean_of(x)
        with pyro.plate("rows", 206), poutine.scale(scale=5.0):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    guide = trained(model, WAYS["a plate"][1], Y.argsort().split(206), 5)
    assert guide.warm_started
    assert_recovers(guide, EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"shuffle": True}, {"drop_last": True}])
def test_latents_in_the_rows_start_from_the_rows_that_were_shown(options):
    def create_plates(rows, y):
        return pyro.plate("rows", 50, subsample=rows)

    def model(rows, y):
        with create_plates(rows, y):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 100.0)), 1.0), obs=y)

    y = 100 * torch.randn(50)
    loader = DataLoader(TensorDataset(torch.arange(50), y), batch_size=16, **options)
    guide = AutoStructuredCopula(model, create_plates=create_plates)
    svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for batch in [*loader, *loader, *loader]:
        svi.step(*batch)
    is_shown = torch.arange(50) < (48 if "drop_last" in options else 50)
    assert_recovers(guide, {"z": stats.norm(y * is_shown, torch.where(is_shown, 1.0, 100.0))})
