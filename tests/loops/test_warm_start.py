"""What the warm start fits, what it may cost, and when it is kept."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, autoguide
from pyro.optim import Adam
from scipy import stats
from torch.distributions import constraints

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, fit, infer
from pyro_copula_guides.fitting.settings import WARM_START
from pyro_copula_guides.util import work

from ..guides.test_own_loop import WARMTH, steps, trend
from ..helpers import assert_recovers


@pytest.mark.slow
def test_a_model_that_branches_gets_a_warm_start_draw_by_draw(Guide):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1e4))
        noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
        if (noise < 0).any():
            raise ValueError("The noise must be positive.")
        pyro.sample("y", dist.Normal(mean, noise).expand([60]).to_event(1), obs=500 + WARMTH)

    steps(model, guide := Guide(model), 1)
    assert guide.warm_started
    level = stats.norm(500 + WARMTH.mean(), WARMTH.std() / 60**0.5)
    assert_recovers(guide, {"mean": level}, tolerance=0.5)


def test_a_model_that_is_too_dear_is_run_only_a_few_times(Guide, monkeypatch):
    runs = []

    def model():
        runs.append(None)
        trend()

    monkeypatch.setitem(vars(WARM_START), "max_seconds", 0.01)
    with pytest.warns(UserWarning, match="too large for one within its budget"):
        steps(model, guide := Guide(model), 1)
    assert len(runs) < 20 and guide.training_state == "trained"


def test_a_budget_counts_work_and_shows_progress_only_once_it_is_slow(capsys, monkeypatch):
    with work.Counter() as counter:
        (torch.zeros(1000) + 1).sum()
    assert counter.cost == (3, 3000)
    with work.Budget(1.0, "quick") as budget, budget.stopping_at(0.5):
        work.spend(0.4)
        with pytest.raises(work.OutOfWork):
            work.spend(0.2)
    assert not capsys.readouterr().err
    monkeypatch.setattr(work, "_PATIENCE", 1e-9)
    with work.Budget(1.0, "slow"):
        work.spend(0.4)
    assert "slow:  40%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("operation", "multiplications"),
    [
        (lambda x: x @ x, 256**3),
        (torch.linalg.cholesky, 256**3),
        (torch.logdet, 256**3),
        (lambda x: torch.conv2d(x[None], x[None, None, :32, :32]), 225**2 * 32**2),
        (lambda x: ~(x > 0), 0),
        (lambda x: x @ x[0], 0),
    ],
)
def test_the_work_inside_large_products_counts(operation, multiplications):
    matrix = torch.eye(256)
    with work.Counter() as counter:
        operation(matrix)
    assert multiplications / 16 <= counter.cost.numbers <= multiplications / 8 + 2 * 256**2


def test_a_warm_start_that_is_no_better_is_not_kept(monkeypatch):
    def spoil(objective, guide):
        guide.loc.data += 100

    monkeypatch.setattr("pyro_copula_guides.loops.warm_start.train_briefly", spoil)
    with pytest.warns(UserWarning, match="where the loop had"):
        steps(trend, guide := AutoGaussianCopula(trend), 1)
    assert not guide.warm_started and guide.loc.abs().max() < 0.02


EFFECTS = 3 + 0.3 * torch.arange(30.0).sin()


def with_an_intercept(layer=None):
    intercept = pyro.param("intercept", torch.zeros(()))
    extra = 0 if layer is None else pyro.module("layer", layer)(torch.zeros(1))
    with pyro.plate("groups", 30):
        effect = pyro.sample("effect", dist.Normal(0.0, 0.3))
        pyro.sample("y", dist.Normal(intercept + effect + extra, 0.1), obs=EFFECTS)


def test_small_parameters_are_fitted_and_a_network_is_not(Guide):
    layer = torch.nn.Linear(1, 1)
    bias = layer.bias.item()
    steps(with_an_intercept, Guide(with_an_intercept), 1, layer)
    assert layer.bias.item() == bias
    assert pyro.param("intercept").item() + bias == pytest.approx(EFFECTS.mean().item(), abs=0.05)


def test_a_parameter_that_the_optimiser_does_not_train_stays():
    rates = Adam(lambda name: {"lr": 0.0 if name == "intercept" else 0.01})
    guide = AutoGaussianCopula(with_an_intercept)
    SVI(with_an_intercept, guide, rates, Trace_ELBO()).step()
    assert guide.warm_started and pyro.param("intercept") == 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Adamax", "RMSprop", "Adagrad"])
def test_no_optimiser_remembers_the_gradients_of_the_first_pass(kind):
    y = 50 + 0.1 * torch.randn(200)

    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        noise = pyro.param("noise", torch.ones(()), constraint=constraints.positive)
        with pyro.plate("rows", 200, subsample=y):
            pyro.sample("y", dist.Normal(mean, noise), obs=y)

    optimizer = getattr(pyro.optim, kind)({"lr": 0.02})
    svi = SVI(model, AutoGaussianCopula(model), optimizer, Trace_ELBO())
    for batch in y.split(50):
        svi.step(batch)
    assert pyro.param("noise").item() == pytest.approx(y.std().item(), rel=0.05)
    for batch in (50 + 2 * (y - 50)).split(50) * 15:
        svi.step(batch)
    assert pyro.param("noise") > 1.15 * y.std()


@pytest.mark.slow
def test_a_list_with_a_handwritten_guide_starts_together_and_repeats():
    y = 0.02 * torch.randn(40, 1) + 0.01 * torch.randn(40, 8)

    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 2.0))
        with pyro.plate("groups", 40):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal((spread * z).unsqueeze(-1), 0.01).to_event(1), obs=y)

    def by_hand():
        loc = pyro.param("loc", torch.zeros(40))
        scale = pyro.param("scale", torch.ones(40), constraint=constraints.positive)
        with guide.plates["groups"]:
            pyro.sample("z", dist.Normal(loc, scale))

    runs = []
    for _ in range(3):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = autoguide.AutoGuideList(model)
        guide.append(AutoGaussianCopula(poutine.block(model, hide=["z"])))
        guide.append(by_hand)
        runs.append(steps(model, guide, 5))
    assert runs[0] == runs[1] == runs[2]
    assert guide[0].median()["spread"].item() == pytest.approx(y.mean(1).std().item(), rel=0.25)


ORDERED = torch.linspace(0, 10, 1000) + torch.arange(1000.0).sin()


def by_number(number):
    mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
    rows = ORDERED[100 * number : 100 * (number + 1)]
    with pyro.plate("rows", 1000, subsample=rows):
        pyro.sample("y", dist.Normal(mean, 5.0), obs=rows)


def one_at_a_time(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
    with poutine.scale(scale=200):
        pyro.sample("y", dist.Normal(mean, 5.0), obs=torch.as_tensor(y))


def with_names(names, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
    with pyro.plate("rows", 1000, subsample=y):
        pyro.sample("y", dist.Normal(mean, 5.0), obs=y)


FEEDS = {
    "by number": (by_number, [(number,) for number in range(10)], ORDERED),
    "scalar tensors": (one_at_a_time, [(y,) for y in ORDERED[::5]], ORDERED[::5]),
    "floats": (one_at_a_time, [(y,) for y in ORDERED[::5].tolist()], ORDERED[::5]),
    "names": (with_names, [([f"{y}" for y in x], x) for x in ORDERED.split(300)], ORDERED),
    "an id": (with_names, [(f"{i}", x) for i, x in enumerate(ORDERED.split(300))], ORDERED),
}


@pytest.mark.parametrize("way", FEEDS)
def test_ordered_rows_are_all_joined(way):
    model, calls, y = FEEDS[way]
    svi = SVI(model, guide := AutoGaussianCopula(model), Adam({"lr": 0.01}), Trace_ELBO())
    for call in calls:
        assert not guide.warm_started
        svi.step(*call)
    assert_recovers(guide, {"mean": stats.norm(y.mean(), 5 / len(y) ** 0.5)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_sparse_batches_are_joined(layout):
    x = torch.randn(200, 3) * (torch.rand(200, 3) < 0.5)
    y = x.sum(-1) + torch.randn(200)

    def model(x, y):
        weights = pyro.sample("weights", dist.Normal(torch.zeros(3), 10.0).to_event(1))
        with pyro.plate("rows", 200, subsample=y):
            pyro.sample("y", dist.Normal(x @ weights, 1.0), obs=y)

    batches = [(x[i].to_sparse(layout=layout), y[i]) for i in torch.arange(200).split(60)]
    fit(model, guide := AutoGaussianCopula(model), batches=batches, progress_bar=False)
    covariance = (x.T @ x + torch.eye(3) / 100).inverse()
    assert_recovers(guide, {"weights": stats.norm(covariance @ x.T @ y, covariance.diag().sqrt())})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("Kind", "kind", "rate"),
    [(AutoGaussianCopula, "RMSprop", 0.01), (AutoStructuredCopula, "Adam", 0.05)],
)
def test_a_rare_event_keeps_its_rate_in_small_batches(Kind, kind, rate):
    events = (torch.arange(20_000) < 20).float()

    def model(y):
        chance = pyro.sample("chance", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", 20_000, subsample=y):
            pyro.sample("y", dist.Bernoulli(chance), obs=y)

    guide, optimizer = Kind(model), getattr(pyro.optim, kind)({"lr": rate})
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    for _ in range(3):
        for rows in torch.randperm(20_000).split(16):
            svi.step(events[rows])
    posterior = stats.beta(21, 19_981)
    assert abs(guide.median()["chance"].item() - posterior.median()) < 0.5 * posterior.std()


def ordinal():
    prior = dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
    cutpoints = pyro.sample("cutpoints", prior)
    with pyro.plate("rows", 120):
        pyro.sample(
            "y", dist.OrderedLogistic(torch.zeros(()), cutpoints), obs=torch.arange(120) % 3
        )


@pytest.mark.parametrize("tool", ["SVI", "fit", pytest.param("infer", marks=pytest.mark.slow)])
def test_an_endless_shelf_of_clamped_probabilities_is_no_mode(tool):
    guide = AutoGaussianCopula(ordinal)
    if tool == "infer":
        guide = infer(ordinal, progress_bar=False).guide
    elif tool == "fit":
        fit(ordinal, guide, progress_bar=False)
    else:
        steps(ordinal, guide, 1)
    assert guide.median()["cutpoints"].tolist() == pytest.approx(
        [-math.log(2), math.log(2)], abs=0.05
    )


def test_a_structured_guides_quantiles_are_in_order():
    def model():
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        pyro.sample("z", dist.Normal(torch.zeros(100), spread).to_event(1))

    guide = AutoStructuredCopula(model)
    guide()
    guide.weights.data.normal_()
    assert (guide.quantiles([0.499, 0.5, 0.501])["z"].diff(dim=0) >= 0).all()
