"""The warm start and the units, under loops that users write."""

import copy
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import infer, poutine
from pyro.infer import SVI, Trace_ELBO, autoguide
from pyro.optim import Adam
from scipy import stats

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, fit

from ..helpers import assert_recovers, assert_same, conjugate, particles, scrambled
from .format_1.write_results import followed
from .test_loaded_guides import WAYS

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
YEARS = torch.arange(1950.0, 2010)
WARMTH = 0.02 * (YEARS - 1900) + 0.1 * torch.randn(60, generator=torch.Generator().manual_seed(0))


def trend(warmth=WARMTH):
    """The two latents differ in scale by 2,000, and their correlation is -0.99996."""
    intercept = pyro.sample("intercept", dist.Normal(0.0, 1e4))
    slope = pyro.sample("slope", dist.Normal(0.0, 1e4))
    with pyro.plate("years", 60):
        pyro.sample("warmth", dist.Normal(intercept + slope * YEARS, 0.1), obs=warmth)


def exact(warmth=WARMTH):
    x = torch.stack([torch.ones(60), YEARS], -1).double()
    covariance = (x.T @ x / 0.01 + 1e-8 * torch.eye(2)).inverse()
    means, sds = covariance @ x.T @ warmth.double() / 0.01, covariance.diag().sqrt()
    return {n: stats.norm(means[i], sds[i]) for i, n in enumerate(["intercept", "slope"])}


def steps(model, guide, count, *args, rate=0.01, loss=None):
    svi = SVI(model, guide, Adam({"lr": rate}), loss or Trace_ELBO())
    return [svi.step(*args) for _ in range(count)]


LOSSES = {
    "plain": Trace_ELBO,
    "jit": infer.JitTrace_ELBO,
    "particles": lambda: Trace_ELBO(4, vectorize_particles=True),
}


@pytest.mark.parametrize(("rate", "loss"), [(0.05, "plain"), (0.01, "jit"), (0.003, "particles")])
def test_the_plainest_loop_gets_an_unscaled_regression_right(Guide, rate, loss):
    guide = Guide(trend)
    steps(trend, guide, 120, rate=rate, loss=LOSSES[loss]())
    assert guide.warm_started and not guide.cold_start_reason
    assert_recovers(guide, exact())


@pytest.mark.parametrize("local", [False, True])
def test_a_torch_optimiser_that_was_made_before_the_warm_start(Guide, local):
    with pyro.settings.context(module_local_params=local):
        guide = Guide(trend)
        guide()
        optimizer = torch.optim.Adam(guide.parameters(), lr=0.01)
        for _ in range(30):
            optimizer.zero_grad()
            Trace_ELBO().differentiable_loss(trend, guide).backward()
            optimizer.step()
        assert_recovers(guide, exact())


def test_a_list_starts_together(Guide):
    def model():
        conjugate()
        pyro.factor("pull", -0.5 * (pyro.sample("other", dist.Normal(0.0, 1e3)) - 300) ** 2)

    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoNormal(poutine.block(model, expose=["other"])))
    guide.append(Guide(poutine.block(model, hide=["other"])))
    steps(model, guide, 30)
    assert guide[1].warm_started
    assert_recovers(guide[1])
    assert guide.median()["other"].item() == pytest.approx(300, abs=0.5)


def test_enumeration_keeps_its_dimensions_after_a_warm_start():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1e3))
        with pyro.plate("rows", 50):
            k = pyro.sample("k", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(mean + k, 0.1), obs=200.0 + torch.arange(50) % 2)

    guide = AutoGaussianCopula(poutine.block(model, hide=["k"]))
    loss = infer.TraceEnum_ELBO(4, max_plate_nesting=1, vectorize_particles=True)
    steps(infer.config_enumerate(model), guide, 20, loss=loss)
    assert_recovers(guide, {"mean": stats.norm(200, 0.1 / 50**0.5)})


def test_it_repeats_for_a_seed_and_leaves_only_its_own_parameters(Guide):
    runs = []
    for _ in range(2):
        pyro.clear_param_store()
        pyro.set_rng_seed(3)
        guide = Guide(trend)
        runs.append(steps(trend, guide, 5))
    assert runs[0] == runs[1]
    names = {f"{Guide.__name__}.{name}" for name, _ in guide.named_parameters()}
    assert set(pyro.get_param_store()) == names


def with_a_parameter():
    z = pyro.sample("z", dist.Normal(pyro.param("centre", torch.zeros(())), 1.0))
    pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor(2.0))


def with_a_torch_parameter(centre=torch.zeros((), requires_grad=True)):  # noqa: B008
    pyro.sample("z", dist.Normal(centre, 1.0))


def on_a_batch():
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 100, subsample=torch.arange(3)):
        pyro.sample("y", dist.Normal(z, 1.0), obs=torch.ones(3))


def annealed():
    with poutine.scale(scale=0.01):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor(2.0))


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (conjugate, {"warm_start": False}, "warm_start=False"),
        (conjugate, {"init_scale": 0.1}, "init_scale"),
        (conjugate, {"init_loc_fn": autoguide.init_to_mean}, "init_loc_fn"),
        (with_a_parameter, {}, "parameters of its own"),
        (with_a_torch_parameter, {}, "parameters of its own"),
        (on_a_batch, {}, "plate 'rows'"),
        (annealed, {}, "site 'z' is scaled"),
    ],
)
def test_a_guide_says_why_it_had_no_warm_start(Guide, model, options, reason):
    guide = Guide(model, **options)
    guide()
    before = guide.median()
    steps(model, guide, 1, rate=0.0)
    assert not guide.warm_started and reason in guide.cold_start_reason
    assert_same(guide.median(), before)
    assert pyro.param("centre", torch.zeros(())) == 0


def test_true_overrides_a_chosen_start_and_other_values_are_refused(Guide):
    guide = Guide(trend, autoguide.init_to_uniform, warm_start=True)
    steps(trend, guide, 1)
    assert_recovers(guide, exact())
    with pytest.raises(ValueError, match="warm_start must be"):
        Guide(trend, warm_start="yes")


def test_no_warm_start_in_a_prediction_or_after_loading_or_training():
    guide = AutoGaussianCopula(trend)
    infer.Predictive(trend, guide=guide, num_samples=2)()
    assert "no training call" in guide.cold_start_reason
    loaded = AutoGaussianCopula(trend)
    loaded.load_state_dict(guide.state_dict())
    for each, reason in [(loaded, "loaded"), (scrambled(guide), "trained")]:
        steps(trend, each, 1)
        assert reason in each.cold_start_reason


def test_a_failed_warm_start_leaves_the_plain_one(Guide, monkeypatch):
    def fail(self):
        yield 0.0
        raise RuntimeError("out of memory")

    monkeypatch.setattr("pyro_copula_guides.fitting.trainer.Trainer.run", fail)
    guide = Guide(trend)
    steps(trend, guide, 1, rate=0.0)
    assert "out of memory" in guide.cold_start_reason
    assert_same(guide.median(), {"intercept": torch.zeros(()), "slope": torch.zeros(())})


def test_a_scale_around_model_and_guide_is_only_a_unit():
    guide = AutoGaussianCopula(model := poutine.scale(trend, 1 / 60))
    steps(model, poutine.scale(guide, 1 / 60), 20)
    assert_recovers(guide, exact())


def test_svi_keeps_what_fit_found_even_under_a_loss_that_was_compiled_before(Guide):
    guide = Guide(conjugate, warm_start=False)
    svi = SVI(conjugate, guide, Adam({"lr": 0.003}), infer.JitTrace_ELBO())
    svi.step()
    fit(conjugate, guide, progress_bar=False)
    for _ in range(100):
        svi.step()
    assert_recovers(guide)


def test_svi_keeps_what_fit_found(Guide):
    guide = Guide(trend)
    fit(trend, guide, progress_bar=False)
    steps(trend, guide, 100, rate=0.05)
    assert_recovers(guide, exact())


def test_other_data_at_the_second_step_get_another_warm_start_and_ever_new_data_none():
    guide = AutoGaussianCopula(trend)
    svi = SVI(trend, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for warmth in [WARMTH + 50, *[WARMTH] * 5]:
        svi.step(warmth)
    assert_recovers(guide, exact())
    pyro.clear_param_store()
    guide = AutoGaussianCopula(trend)
    for shift in range(3):
        steps(trend, guide, 1, WARMTH + shift)
    assert "change from step to step" in guide.cold_start_reason


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["plain", "jit"])
def test_the_units_do_not_trap_a_guide_whose_data_jump_later(Guide, loss):
    guide = Guide(trend)
    svi = SVI(trend, guide, Adam({"lr": 0.01}), LOSSES[loss]())
    for step in range(2000):
        svi.step(WARMTH + (step >= 20))  # by 77 standard deviations of the level
    assert_recovers(guide, exact(WARMTH + 1), tolerance=0.3)


def test_released_attributes_hold_values_and_not_offsets():
    guide = AutoGaussianCopula(trend)
    steps(trend, guide, 5)
    median = torch.stack(list(guide.median().values()))
    for loc in (guide.loc, pyro.param("AutoGaussianCopula.loc"), guide.state_dict()["loc"]):
        assert_same(loc, median)
    guide.loc.data += 1
    assert_same(torch.stack(list(guide.median().values())), median + 1)
    pyro.get_param_store()["AutoGaussianCopula.loc"] = median
    assert_same(guide.double().median()["slope"], median[1].double(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("way", WAYS)
def test_a_warm_guide_resumes_in_its_units(Guide, way):
    original = Guide(trend)
    steps(trend, original, 5)
    loaded = WAYS[way](original, Guide(trend))
    assert_same(loaded.median(WARMTH), original.median())
    steps(trend, loaded, 30, rate=0.05)
    assert_recovers(loaded, exact())


@settings(max_examples=8)
@given(st.sampled_from([0, 2, "full"]), st.booleans(), st.integers(0, 99))
def test_going_to_offsets_and_back_changes_no_value(rank, is_structured, seed):
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    guide = (AutoStructuredCopula if is_structured else AutoGaussianCopula)(followed, rank=rank)
    state = scrambled(guide, size=0.1).state_dict()
    values = {name: state[name].clone() for name, _ in guide.named_parameters()}
    anchors = {f"{name}_anchor": x + 0.03 * torch.randn_like(x) for name, x in values.items()}
    if rank == "full":
        values["factor"] = values["factor"].tril(-1) + anchors["factor_anchor"].triu()
    guide.load_state_dict(state | anchors)
    steps(followed, guide, 1, rate=0.0)
    assert_same({name: guide.state_dict()[name] for name in values}, values, atol=1e-4, rtol=0)


def test_replayed_gradients_are_those_of_plain_autograd(Guide, monkeypatch, float64):
    guide, gradients = scrambled(Guide(conjugate, rank=1)), []
    for size in (2**16, 0):
        monkeypatch.setattr("pyro_copula_guides.guides.base._MAX_REPLAYED", size)
        pyro.set_rng_seed(1)
        twin, losses = copy.deepcopy(guide), [Trace_ELBO()] * 8 + [Trace_ELBO(3), particles(4)]
        for loss in losses:
            loss.differentiable_loss(conjugate, twin).backward()
        gradients.append([parameter.grad for parameter in twin.parameters()])
    assert_same(*gradients)


def overflowing(is_bad):
    z = pyro.sample("z", dist.Normal(pyro.param("centre", torch.zeros(())), 1.0))
    pyro.factor("rest", (z - pyro.param("centre")).square() * (-math.inf if is_bad else 0.0))


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_an_overflow_costs_one_step_and_a_lasting_one_gets_an_error(Guide):
    guide = Guide(overflowing)
    svi = SVI(overflowing, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for step in range(30):
        svi.step(step % 5 == 4)
    with pytest.raises(ValueError, match="NaN or infinite at most"):
        for _ in range(30):
            svi.step(True)
    assert all(value.isfinite().all() for value in pyro.get_param_store().values())


def test_a_subclass_of_a_plain_elbo_gets_the_total_gradient(Guide, float64):
    class Tempered(Trace_ELBO):
        def _differentiable_loss_particle(self, *traces):
            return [term**2 for term in super()._differentiable_loss_particle(*traces)]

    guide, gradients = scrambled(Guide(conjugate)), []
    for guide.gradient in ["path", "total"]:
        pyro.set_rng_seed(1)
        loss = Tempered().differentiable_loss(conjugate, guide)
        gradients.append(torch.autograd.grad(loss, list(guide.parameters())))
    assert_same(*gradients)


def rows_plate(y, rows):
    return pyro.plate("rows", len(y), subsample=rows)


def by_rows(y, rows):
    with rows_plate(y, rows):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y[rows])


def test_a_flat_guide_takes_all_rows_in_any_order_and_refuses_fewer(FlatGuide):
    y, guide = 10 * torch.arange(6.0), FlatGuide(by_rows, create_plates=rows_plate)
    svi = SVI(by_rows, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for _ in range(30):
        svi.step(y, torch.randperm(6))
    assert guide.warm_started
    assert_recovers(guide, {"z": stats.norm(y / 2, 0.5**0.5)})
    with pytest.raises(ValueError, match="AutoStructuredCopula"):
        svi.step(y, torch.arange(3))
    with pytest.raises(ValueError, match="each row number once"):
        svi.step(y, torch.zeros(6, dtype=torch.long))
