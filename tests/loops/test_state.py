"""A guide knows whether it has been trained, however it is saved, copied or called."""

import copy
import io
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.nn import PyroModule, PyroSample
from pyro.optim import Adam
from scipy import stats

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, fit

from ..guides.format_1 import write_stages as stages
from ..guides.test_format_1 import opened
from ..guides.test_loaded_guides import WAYS
from ..guides.test_own_loop import steps
from ..helpers import assert_recovers, assert_same, conjugate, scrambled

PAYS = 50_000 + 1000 * torch.arange(20.0).sin()
EXACT = {"mean": stats.norm(PAYS.mean(), 1000 / 20**0.5)}


def pays(y=PAYS):
    mean = pyro.sample("mean", dist.Normal(0.0, 1e5))
    with pyro.plate("people", 20, subsample=y):
        pyro.sample("y", dist.Normal(mean, 1000.0), obs=y)


def feed(guide, batches):
    svi = SVI(pays, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for batch in batches:
        svi.step(batch)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("count", "state"), [(0, "untrained"), (2, "waiting"), (4, "warm")])
def test_the_state_goes_wherever_the_guide_does(Guide, count, state, way):
    guide, batches = Guide(pays), PAYS.split(5)
    guide(batches[0])
    feed(guide, batches[:count])
    twin = WAYS[way](guide, Guide(pays))
    twin(batches[0])
    assert twin.training_state == guide.training_state == state
    assert twin.cold_start_reason == guide.cold_start_reason
    feed(twin, batches)
    assert twin.warm_started
    assert_recovers(twin, EXACT)


@pytest.mark.parametrize("way", ["state_dict", "store", "pickle"])
@pytest.mark.parametrize("stage", stages.STAGES)
@pytest.mark.parametrize("name", stages.GUIDES)
def test_a_file_without_a_state_gets_one(name, stage, way):
    """Only a pickle said why its guide had moved."""
    guide = opened(f"{name}_{stage}", way)
    moved = {"waiting": "waiting", "trained": "warm"} if way == "pickle" else {}
    assert guide.training_state == (stage if stage == "untrained" else moved.get(stage, "trained"))
    if name == "gaussian" and guide.training_state.is_fresh:
        steps(stages.model, guide, 1)
        assert guide.median()["level"].item() == pytest.approx(stages.PAYS.mean().item(), abs=30)


@pytest.mark.slow
def test_an_untrained_state_that_comes_back_gets_a_new_warm_start(Guide):
    guide = Guide(pays)
    guide()
    untrained = copy.deepcopy(guide.state_dict())
    steps(pays, guide, 2, PAYS + 9000)
    guide.load_state_dict(untrained)
    assert not guide.warm_started
    steps(pays, guide, 2)
    assert guide.warm_started
    assert_recovers(guide, EXACT)


@pytest.mark.slow
def test_two_guides_that_were_both_called_first_both_fit(Guide):
    guides = [Guide(pays), Guide(pays)]
    for guide in guides:
        guide()
    for guide in guides:
        steps(pays, guide, 2)
        assert_recovers(guide, EXACT)


def test_a_loss_that_was_pickled_after_its_first_call_gets_its_warm_start(Guide):
    loss = Trace_ELBO()(pays, Guide(pays))
    loss()
    loss = pickle.loads(pickle.dumps(loss))
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.01)
    loss().backward()
    optimizer.step()
    assert_recovers(loss.guide, EXACT)


@pytest.mark.slow
def test_a_fit_that_hardly_moves_a_large_latent_still_counts_as_one():
    def model():
        pyro.sample("pressure", dist.Normal(101325.0, 1.0))
        small = pyro.sample("small", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(small, 1e-4), obs=torch.tensor(0.3))

    fit(model, guide := AutoGaussianCopula(model), progress_bar=False)
    assert guide.training_state == "trained"
    steps(model, guide, 20)
    assert_recovers(guide, {"small": stats.norm(0.3, 1e-4)}, tolerance=0.3)


def test_values_that_are_set_by_hand_count_as_training_and_a_cast_does_not():
    guide = AutoGaussianCopula(conjugate)
    guide()
    assert guide.double().training_state == "untrained"
    assert scrambled(guide).training_state == "trained"


class Owner(PyroModule):
    """It holds its guide, as TyXe's networks do."""

    def __init__(self, kind):
        super().__init__()
        self.prior = PyroModule()
        self.prior.mean = PyroSample(dist.Uniform(0.0, 1e5))
        self.guide = kind(self.model)

    def model(self):
        with self._pyro_context:
            pyro.sample(
                "y", dist.Normal(self.prior.mean, 1000.0).expand([20]).to_event(1), obs=PAYS
            )


def test_a_module_may_hold_both_its_model_and_its_guide(Guide):
    owner = Owner(Guide)
    steps(owner.model, owner.guide, 20)
    assert_recovers(owner.guide, {"prior.mean": EXACT["mean"]})
    twin = copy.deepcopy(owner)
    assert twin.guide.model.__self__ is twin
    torch.save(owner, file := io.BytesIO())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for each in (twin, loaded):
        assert_same(each.guide.median(), owner.guide.median())


def test_other_tensors_may_stand_in_for_the_parameters(Guide, float64):
    loss = Trace_ELBO()(conjugate, guide := scrambled(Guide(conjugate)))
    for _ in range(5):  # so that the guide has recorded its draw
        pyro.set_rng_seed(1)
        expected = torch.autograd.grad(loss(), list(loss.parameters()))

    def at(values):
        pyro.set_rng_seed(1)
        return torch.func.functional_call(loss, values)

    values = {name: x.detach().requires_grad_() for name, x in loss.named_parameters()}
    assert_same(torch.autograd.grad(at(values), list(values.values())), expected)
    assert_same(tuple(torch.func.grad(at)(values).values()), expected)
    guide.load_state_dict(guide.state_dict(), assign=True)
    assert_same(torch.autograd.grad(at({}), list(loss.parameters())), expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AutoGaussianCopula, AutoStructuredCopula])
def test_second_derivatives_of_a_large_guide_are_exact(kind, float64):
    """Each draw's gradient in a location is linear in it, with the prior's precision as slope."""

    def model():
        pyro.sample("z", dist.Normal(torch.zeros(70_000), 8**0.5).to_event(1))

    guide = kind(model, rank=0, transform="identity", init_scale=1.0)
    (slope,) = torch.autograd.grad(
        Trace_ELBO().differentiable_loss(model, guide), guide.loc, create_graph=True
    )
    assert_same(torch.autograd.grad(slope.sum(), guide.loc)[0], torch.full((70_000,), 0.125))


@pytest.mark.filterwarnings("ignore:Found vars in model but not guide")
def test_a_forecast_may_be_hidden_from_the_guide(Guide):
    def model():
        pays()
        later = pyro.sample("later", dist.Normal(0.0, 1.0))
        pyro.sample("last", dist.Poisson(later.exp()))

    steps(model, guide := Guide(poutine.block(model, hide=["later", "last"])), 1)
    assert_recovers(guide, EXACT)


def test_a_density_without_data_gets_a_warm_start_from_any_start(Guide):
    def model():
        pyro.sample("x", dist.Normal(300.0, 20.0))

    steps(model, guide := Guide(model, init_scale=0.05), 1)
    assert_recovers(guide, {"x": stats.norm(300, 20)})


def test_the_warm_start_has_the_default_dtype_of_the_forward_pass():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(torch.zeros(2), 1e5).to_event(1))
        pyro.sample("y", dist.Normal(mean @ torch.eye(2), 1.0).to_event(1), obs=y)

    guide = AutoGaussianCopula(model)
    torch.set_default_dtype(torch.float64)
    try:
        loss = Trace_ELBO().differentiable_loss(model, guide, torch.tensor([500.0, -70]))
    finally:
        torch.set_default_dtype(torch.float32)
    loss.backward()
    torch.optim.Adam(guide.parameters(), lr=0.01).step()
    assert_recovers(guide, {"mean": stats.norm([500, -70])})
    assert torch.get_default_dtype() == torch.float32
