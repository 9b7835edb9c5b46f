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
from pyro.infer.reparam import LocScaleReparam
from pyro.optim import Adam
from scipy import stats

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, fit
from pyro_copula_guides.loops.steps import step_sizes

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


@pytest.mark.slow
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


def pays():
    level = pyro.sample("level", dist.Normal(0.0, 1000.0))
    with pyro.plate("firms", 8):
        effect = pyro.sample("effect", dist.Normal(0.0, 10.0))
        pyro.sample("pay", dist.Normal(level + effect, 30.0), obs=422 + 10 * torch.arange(8.0))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (pays, {"init_loc_fn": autoguide.init_to_median, "init_scale": 0.01}),
        (poutine.reparam(pays, {"effect": LocScaleReparam()}), {}),
    ],
    ids=["own start", "a reparameteriser's parameter"],
)
def test_a_warm_start_comes_whatever_the_start(Guide, model, options):
    guide = Guide(model, **options)
    steps(model, guide, 3)
    assert_recovers(guide, {"level": stats.norm(457, (1000 / 8) ** 0.5)})


@pytest.mark.parametrize("side", [-1, 1])
def test_a_chosen_start_keeps_its_mode_and_may_leave_sites_to_the_default(Guide, side):
    def model():
        root = pyro.sample("root", dist.Normal(0.5, 1.0))
        pyro.sample("square", dist.Normal(root**2, 0.2), obs=torch.tensor(9.0))
        conjugate()

    guide = Guide(model, lambda site: torch.tensor(side * 1.0) if site["name"] == "root" else None)
    steps(model, guide, 1)
    assert guide.median()["root"].item() == pytest.approx(3 * side, abs=0.05)
    assert_recovers(guide)


@pytest.mark.slow
@pytest.mark.parametrize("is_known_to_pyro", [True, False])
def test_the_warm_start_fits_the_models_parameters_and_does_not_freeze_them(is_known_to_pyro):
    """Their first gradient is from the plain start, and a million times the later ones."""
    log_noise = torch.tensor(-1.5, requires_grad=True)

    def model():
        noise = (pyro.param("log_noise", log_noise) if is_known_to_pyro else log_noise).exp()
        level = pyro.sample("level", dist.Normal(0.0, 1e4))
        with pyro.plate("years", 60):
            pyro.sample("y", dist.Normal(level, noise), obs=500 + WARMTH)

    guide = AutoGaussianCopula(model)
    guide()
    optimizer = torch.optim.Adam([log_noise, *guide.parameters()], lr=0.02)
    for step in range(200):
        optimizer.zero_grad()
        Trace_ELBO().differentiable_loss(model, guide).backward()
        optimizer.step()
        assert step or (guide.warm_started and abs(log_noise - WARMTH.std().log()) < 0.05)
    assert log_noise.exp().item() == pytest.approx(WARMTH.std().item(), rel=0.05)
    assert_recovers(guide, {"level": stats.norm(500 + WARMTH.mean(), WARMTH.std() / 60**0.5)})


@pytest.mark.parametrize("part", ["all", "priors", "data"])
def test_the_warm_start_looks_past_annealing(part):
    class Anneal(poutine.messenger.Messenger):
        def _pyro_sample(self, msg):
            if part == "all" or msg["is_observed"] == (part == "data"):
                msg["scale"] = 0.05 * msg["scale"]

    guide = AutoGaussianCopula(model := Anneal()(trend))
    steps(model, guide, 1)
    assert_recovers(guide, exact())


@pytest.mark.slow
def test_a_guide_that_was_built_on_the_priors_alone_follows_the_losss_model(Guide):
    def priors():
        return pyro.sample("weight", dist.Normal(0.0, 1.0))

    def model():
        pyro.sample("y", dist.Normal(priors(), 0.1), obs=torch.tensor(3.0))

    def own_loss(model, guide):
        drawn = poutine.trace(guide).get_trace()
        scored = poutine.trace(poutine.replay(model, drawn)).get_trace()
        return drawn.log_prob_sum() - scored.log_prob_sum()

    steps(model, guide := Guide(priors), 1)
    assert_recovers(guide, {"weight": stats.norm(300 / 101, 101**-0.5)})
    pyro.clear_param_store()
    guide = Guide(priors)
    with pytest.warns(UserWarning, match="observes nothing") as caught:
        steps(model, guide, 150, rate=0.05, loss=own_loss)
    assert len(caught) == 1 and not guide.warm_started
    assert_recovers(guide, {"weight": stats.norm(300 / 101, 101**-0.5)}, tolerance=0.5)
    pyro.clear_param_store()
    steps(priors, guide := Guide(priors), 1)
    assert_recovers(guide, {"weight": stats.norm()})


def test_a_model_that_reads_its_own_batches_is_soon_left_alone(Guide):
    batches = iter(torch.randn(100, 5))

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean, 1.0).expand([5]).to_event(1), obs=next(batches))

    with pytest.warns(UserWarning, match="another result on each run"):
        steps(model, Guide(model), 30)
    assert len(list(batches)) > 50


def test_there_is_no_warm_start_if_it_is_declined_or_until_the_rate_rises(Guide):
    with pytest.raises(ValueError, match="warm_start must be"):
        Guide(trend, warm_start="yes")
    for options, rate, reason in [({"warm_start": False}, 0.01, "=False"), ({}, 1e-5, "rate")]:
        pyro.clear_param_store()
        guide = Guide(trend, **options)
        steps(trend, guide, 3, rate=rate)
        assert reason in guide.cold_start_reason
        assert all(x.abs() < 3.1 * rate for x in guide.median().values())
    steps(trend, guide, 1)
    assert_recovers(guide, exact())


def test_a_loss_that_is_only_logged_changes_nothing():
    guide, elbo = AutoGaussianCopula(trend), Trace_ELBO()
    elbo.loss(trend, guide, WARMTH + 50)
    optimizer = torch.optim.Adam(guide.parameters(), lr=0.01)
    for _ in range(3):
        optimizer.zero_grad()
        elbo.differentiable_loss(trend, guide, WARMTH).backward()
        elbo.loss(trend, guide, WARMTH + 50)
        optimizer.step()
    assert guide.warm_started
    assert_recovers(guide, exact())


def test_no_warm_start_in_a_prediction_or_after_loading_or_training():
    guide = AutoGaussianCopula(trend)
    infer.Predictive(trend, guide=guide, num_samples=2)()
    assert "no training call" in guide.cold_start_reason
    loaded = AutoGaussianCopula(trend)
    loaded.load_state_dict(scrambled(guide).state_dict())
    for each in (loaded, guide):
        steps(trend, each, 1)
        assert "trained" in each.cold_start_reason


def test_a_failed_warm_start_leaves_the_plain_one(Guide, monkeypatch):
    def fail(*args, **kwargs):
        raise RuntimeError("out of memory")

    monkeypatch.setattr("pyro_copula_guides.fitting.trainer.Stepper.step", fail)
    guide = Guide(trend)
    with pytest.warns(UserWarning, match="out of memory"):
        steps(trend, guide, 1)
    assert "out of memory" in guide.cold_start_reason
    assert all(x.abs() < 0.0105 for x in guide.median().values())


def test_a_scale_around_model_and_guide_is_only_a_unit():
    guide = AutoGaussianCopula(model := poutine.scale(trend, 1 / 60))
    steps(model, poutine.scale(guide, 1 / 60), 20)
    assert_recovers(guide, exact())


@pytest.mark.slow
def test_svi_keeps_what_fit_found_even_under_a_loss_that_was_compiled_before(Guide):
    guide = Guide(conjugate, warm_start=False)
    svi = SVI(conjugate, guide, Adam({"lr": 0.003}), infer.JitTrace_ELBO())
    svi.step()
    fit(conjugate, guide, progress_bar=False)
    for _ in range(100):
        svi.step()
    assert_recovers(guide)


@pytest.mark.slow
def test_svi_keeps_what_fit_found(Guide):
    guide = Guide(trend)
    fit(trend, guide, progress_bar=False)
    steps(trend, guide, 100, rate=0.05)
    assert_recovers(guide, exact())


def growing(x, y):
    weights = pyro.sample("weights", dist.Normal(torch.zeros(3), 10.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ weights, 0.5), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 0.05])
def test_a_guide_narrows_as_the_data_grow(Guide, rate):
    x = torch.randn(300, 3)
    y, guide = x @ torch.tensor([1.0, 2.0, -1.0]) + 0.5 * torch.randn(300), Guide(growing)
    svi = SVI(growing, guide, Adam({"lr": rate}), Trace_ELBO())
    for rows in [1, 3, 10, 30, 100, 300, 300, 300]:
        for _ in range(100):
            svi.step(x[:rows], y[:rows])
    covariance = (4 * x.T @ x + torch.eye(3) / 100).inverse()
    posterior = stats.norm(covariance @ (4 * x.T @ y), covariance.diag().sqrt())
    assert_recovers(guide, {"weights": posterior}, tolerance=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 0.05])
def test_small_groups_keep_their_data_under_minibatches(Guide, rate):
    group = torch.cat([torch.arange(4).repeat_interleave(150), torch.arange(4, 8)])
    y = torch.tensor([0.5, -1, 1, 0, 2, -2, 2, -2])[group] + 0.3 * torch.randn(604) * (group < 4)

    def model():
        effect = pyro.sample("effect", dist.Normal(torch.zeros(8), 1.0).to_event(1))
        with pyro.plate("rows", 604, subsample_size=12) as rows:
            pyro.sample("y", dist.Normal(effect[group[rows]], 0.3), obs=y[rows])

    # A constant rate makes each state jitter, so a bias shows only over several.
    svi, draws = SVI(model, guide := Guide(model), Adam({"lr": rate}), Trace_ELBO()), []
    for step in range(1, 1501):
        svi.step()
        if step > 750 and step % 50 == 0:
            draws.append(guide.sample_posterior(1000)["effect"])
    precision = 1 + group.bincount() / 0.09
    mean = torch.zeros(8).index_add(0, group, y) / 0.09 / precision
    by_state = torch.stack(draws)
    assert ((by_state.mean((0, 1)) - mean) * precision.sqrt()).abs().max() < 0.5
    widths = by_state.std(1).mean(0) * precision.sqrt()  # the prior's is 3.5 for a small group
    assert 0.5 < widths.min() <= widths.max() < (1.5 if rate == 0.01 else 2)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "jump"), [("plain", 50), ("jit", 1)])
def test_the_units_do_not_trap_a_guide_whose_data_jump_later(Guide, loss, jump):
    guide = Guide(trend)
    svi = SVI(trend, guide, Adam({"lr": 0.01}), LOSSES[loss]())
    for step in range(1000):
        svi.step(WARMTH + jump * (step >= 20))  # a jump of 1 is 77 standard deviations of the level
    assert_recovers(guide, exact(WARMTH + jump), tolerance=0.3)


def test_every_way_to_a_parameter_gives_its_value():
    guide = AutoGaussianCopula(trend)
    steps(trend, guide, 5)
    median = torch.stack(list(guide.median().values()))
    for loc in (guide.loc, pyro.param("AutoGaussianCopula.loc"), guide.state_dict()["loc"]):
        assert_same(loc, median)
    guide.loc.data += 1
    assert_same(torch.stack(list(guide.median().values())), median + 1)
    pyro.get_param_store()["AutoGaussianCopula.loc"] = median
    assert_same(guide.double().median()["slope"], median[1].double(), atol=1e-5, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_a_warm_guide_resumes_in_its_units(Guide, way):
    original = Guide(trend)
    steps(trend, original, 5)
    loaded = WAYS[way](original, Guide(trend))
    assert_same(loaded.median(WARMTH), original.median())
    steps(trend, loaded, 30, rate=0.05)
    assert_recovers(loaded, exact())


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from([0, 2, "full"]), st.booleans(), st.integers(0, 99))
def test_a_whitened_gradient_is_the_gradient_in_the_step(float64, rank, is_structured, seed):
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    guide = (AutoStructuredCopula if is_structured else AutoGaussianCopula)(followed, rank=rank)
    scrambled(guide, size=0.4)
    with torch.no_grad():
        units = {name: size.units for name, size in step_sizes(guide, True).items()}
    for parameter in guide.parameters():
        parameter.grad = torch.randn_like(parameter)

    def height():
        return sum((parameter.detach() * parameter.grad).sum() for parameter in guide.parameters())

    for name, parameter in guide.named_parameters():
        before, step = height(), 1e-6 * torch.randn_like(parameter)
        expected = (units[name].whiten(parameter.grad) * step).sum()
        units[name].move(parameter.detach(), step)
        assert_same(height() - before, expected, rtol=1e-3, atol=1e-11)


def test_second_derivatives_are_those_of_the_gradient(Guide, float64):
    guide = scrambled(Guide(conjugate, rank=1))
    parameters = list(guide.parameters())
    direction = [torch.randn_like(parameter) for parameter in parameters]

    def slope(**options):
        pyro.set_rng_seed(1)
        loss = Trace_ELBO().differentiable_loss(conjugate, guide)
        return torch.autograd.grad(loss, parameters, **options)

    before = slope(create_graph=True)
    bends = torch.autograd.grad(before, parameters, direction, materialize_grads=True)
    for parameter, each in zip(parameters, direction, strict=True):
        parameter.data += 1e-7 * each
    differences = [(a - b) / 1e-7 for a, b in zip(slope(), before, strict=True)]
    along = (sum(map(torch.sum, map(torch.mul, x, direction))) for x in (bends, differences))
    assert_same(*along, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "prior", [dist.LKJCholesky(3, 1.0), dist.Dirichlet(torch.ones(3)), dist.Uniform(1.0, 2.0)]
)
def test_matrix_simplex_and_interval_sites_train_under_the_jit(prior):
    def model():
        pyro.factor("pull", pyro.sample("x", prior).flatten()[-1])

    guide = AutoGaussianCopula(model, warm_start=False)
    before = guide.median()["x"]
    steps(model, guide, 3, loss=infer.JitTrace_ELBO())
    assert 0 < (guide.median()["x"] - before).abs().max() < 0.1


@pytest.mark.slow
def test_compiling_a_guide_leaves_its_warm_start_out(Guide):
    graphs, guide = [], Guide(trend)
    compiled = torch.compile(guide, backend=lambda graph, inputs: graphs.append(graph) or graph)
    steps(trend, compiled, 5)
    assert len(graphs) < 12  # as many as Pyro's low-rank guide has
    assert_recovers(guide, exact())


def test_replayed_gradients_are_those_of_plain_autograd(Guide, monkeypatch, float64):
    guide, gradients = scrambled(Guide(conjugate, rank=1)), []
    for size in (2**16, 0):
        monkeypatch.setattr("pyro_copula_guides.loops.training._MAX_REPLAYED", size)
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


@pytest.mark.slow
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
