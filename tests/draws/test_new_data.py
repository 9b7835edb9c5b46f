"""Predictions and scores on other data, against closed forms."""

import math
import pickle
from functools import partial

import arviz_plots
import arviz_stats
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoDelta
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoStructuredCopula,
    Draws,
    InferResult,
    draw,
    infer,
    to_arviz,
    with_fixed_bounds,
)
from pyro_copula_guides.fitting.joining import JOINING

from ..guides.format_1 import write_stages as stages

QUIET = {"progress_bar": False, "num_starts": 1, "seed": 0}
OLD, NEW = 1 + 2 * torch.arange(12.0).sin(), 1 + 2 * torch.arange(12.0).cos()


def at(model, *args, count=300, **values):
    """Draws that all hold these values of the named latents, and of the others their median."""

    def start(site):
        return torch.as_tensor(values[site["name"]]) if site["name"] in values else site["fn"].mean

    return draw(model, AutoDelta(model, start), *args, num_samples=count)


def in_a_plate(x, y=None, size=1, noise=0.5):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", len(x)):
        z = pyro.sample("z", dist.Normal(mean, 2.0).expand([size]).to_event(1))
        pyro.sample("y", dist.Normal(x + z.sum(-1), noise), obs=y)


def without_a_plate(x, y=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    z = pyro.sample("z", dist.Normal(mean, 2.0).expand([len(x), 1]).to_event(2))
    pyro.sample("y", dist.Normal(x + z.sum(-1), 0.5).to_event(1), obs=y)


def in_a_plate_of_its_own(x, y=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    with pyro.plate("latents", len(x)):
        z = pyro.sample("z", dist.Normal(mean, 2.0).expand([1]).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(x + z.sum(-1), 0.5), obs=y)


@pytest.mark.parametrize("model", [in_a_plate, without_a_plate, in_a_plate_of_its_own])
def test_a_rows_latent_serves_only_the_rows_that_it_was_drawn_for(model):
    x = torch.zeros(12)
    draws = pickle.loads(pickle.dumps(at(model, x, OLD, mean=1.0, z=OLD[:, None])))
    for same in [(x, OLD), (x.clone(),), (x, None)]:
        assert draws.predict(*same)["y"].mean(0) == pytest.approx(OLD, abs=0.15)
    for other in [(x, NEW), (x + 1,)]:
        with pytest.raises(ValueError, match=r"same_rows=True.*from_prior=\['z'\]"):
            draws.predict(*other)
    assert draws.predict(x + 1, same_rows=True)["y"].mean(0) == pytest.approx(OLD + 1, abs=0.15)
    assert draws.predict(x + 1, from_prior=True)["y"].mean(0) == pytest.approx([2] * 12, abs=0.5)
    with pytest.raises(ValueError, match="Pass one of them"):
        draws.predict(x, same_rows=True, from_prior=True)


def test_other_inputs_are_noticed_however_they_reach_the_model():
    held = {"shift": torch.zeros(12)}

    def model(first, second, y=None):
        with pyro.plate("rows", 12):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Bernoulli(logits=z + first - second + held["shift"]), obs=y)

    draws = at(model, OLD, NEW, torch.ones(12), count=5)
    assert draws.predict(OLD, NEW, torch.ones(12)).keys() == draws.predict(OLD, NEW).keys()
    with pytest.raises(ValueError, match="same_rows=True"):
        draws.predict(NEW, OLD)
    held["shift"] = OLD
    with pytest.raises(ValueError, match="same_rows=True"):
        draws.predict(OLD, NEW)


def test_coefficients_stay_on_new_rows_that_each_show_one_of_them():
    def model(x, y=None):
        slopes = pyro.sample("slopes", dist.Normal(torch.zeros(3, 4), 1.0).to_event(2))
        pyro.factor("penalty", -slopes.abs())
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(x @ slopes, 0.01).to_event(1), obs=y)

    slopes = OLD.view(3, 4)
    draws = at(model, torch.randn(12, 3), torch.randn(12, 4), count=5, slopes=slopes)
    assert draws.predict(torch.eye(3))["y"][0].numpy() == pytest.approx(slopes.numpy(), abs=0.05)


@pytest.mark.parametrize("missing", [[1, 2, 3, 4], [0, 5, 9]])
def test_gaps_that_the_model_fills_by_itself_belong_to_their_rows(missing):
    def model(missing, y):
        with pyro.plate("gaps", len(missing)):
            filler = pyro.sample("filler", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 12):
            pyro.sample("y", dist.Normal(torch.zeros(12).index_put((missing,), filler), 1.0), obs=y)

    draws = at(model, torch.tensor([2, 3, 7, 11]), OLD, count=2000)
    with pytest.raises(ValueError, match=r"from_prior=\['filler'\]"):
        draws.log_predictive(torch.tensor(missing), NEW)
    scores = draws.log_predictive(torch.tensor(missing), NEW, from_prior=True)["y"]
    exact = stats.norm(0, 2**0.5).logpdf(NEW[missing])
    assert scores[missing].numpy() == pytest.approx(exact, abs=0.1)


def walk_in_a_loop(loop, is_centred, is_stacked, length, y=None):
    level, levels = torch.zeros(()), []
    for t in loop(range(length)):
        step = pyro.sample(f"x_{t}", dist.Normal(level * is_centred, 1.0))
        levels.append(level := step + level * (not is_centred))
        if not is_stacked:
            pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=None if y is None else y[t])
    if is_stacked:
        with pyro.plate("rows", length):
            pyro.sample("y", dist.Normal(torch.stack(levels), 1.0), obs=y)
    pyro.deterministic("last", level)


@pytest.mark.parametrize("is_stacked", [False, True])
@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize("loop", [iter, pyro.markov])
def test_states_in_a_loop_go_on_from_their_past_and_serve_no_other_series(
    loop, is_centred, is_stacked
):
    model, y = partial(walk_in_a_loop, loop, is_centred, is_stacked), OLD[:6]
    states = {f"x_{t}": t + 1.0 if is_centred else 1.0 for t in range(6)}
    draws = at(model, 6, y, count=1000, **states)
    for flags in ({}, {"new_groups": True}):
        assert draws.predict(8, **flags)["last"].mean() == pytest.approx(6, abs=0.2)
    if loop is iter:
        with pytest.raises(ValueError, match=r"same_rows=True.*from_prior"):
            draws.log_predictive(6, -y)
    anew = list(states) if loop is iter else False
    scores = torch.stack([*draws.log_predictive(6, -y, from_prior=anew).values()]).flatten()
    exact = stats.norm(0, np.arange(2, 8) ** 0.5).logpdf(y)
    assert scores.numpy() == pytest.approx(exact, abs=0.15)


def test_rows_in_a_sequential_plate_are_integrated_one_by_one():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        for i in pyro.plate("rows", 3):
            z = pyro.sample(f"z_{i}", dist.Normal(mean, 2.0))
            pyro.sample(f"y_{i}", dist.Normal(z, 0.1), obs=y[i])

    draws = Draws({name: torch.ones(20) for name in ("mean", "z_0", "z_1", "z_2")}, model=model)
    scores = draws.log_predictive(NEW, from_prior=True)
    exact = stats.norm(1, 4.01**0.5).logpdf(NEW[:3])
    assert [float(x) for x in scores.values()] == pytest.approx(exact, abs=0.03)


def test_a_rows_class_is_summed_out_with_its_continuous_latent():
    def model(y):
        share = pyro.sample("share", dist.Beta(2.0, 2.0))
        with pyro.plate("rows", 12):
            z = pyro.sample("z", dist.Bernoulli(share))
            pyro.sample(
                "y", dist.Normal(pyro.sample("value", dist.Normal(3 * z, 1.0)), 0.05), obs=y
            )

    def exact(y):
        return np.log(0.7 * stats.norm(0, 1.00125).pdf(y) + 0.3 * stats.norm(3, 1.00125).pdf(y))

    fitted = {"share": torch.tensor(0.3), "z": torch.zeros(12), "value": OLD}
    draws = Draws({name: torch.stack([x] * 20) for name, x in fitted.items()}, model=model)
    scores = draws.log_predictive(NEW, from_prior=True)["y"]
    assert scores.numpy() == pytest.approx(exact(NEW), abs=0.03)
    exported = to_arviz(model, draws, OLD)["log_likelihood"]["y"].values[0, 0]
    assert exported == pytest.approx(exact(OLD), abs=0.03)


@pytest.mark.parametrize(("size", "noise"), [(1, 0.5), (5, 0.1), (10, 0.1)])
def test_a_new_rows_latents_are_integrated_out(size, noise):
    x = torch.zeros(12)
    draws = at(in_a_plate, x, OLD, size, noise, count=100, mean=0.1)
    scores = draws.log_predictive(x, 3 * NEW, size, noise, from_prior=True)["y"]
    exact = stats.norm(0.1 * size, (4 * size + noise**2) ** 0.5).logpdf(3 * NEW)
    assert scores.numpy() == pytest.approx(exact, abs=0.03)


def test_a_skewed_and_bounded_latent_is_integrated_out():
    def model(counts):
        shape = pyro.sample("shape", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", len(counts)):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(shape, 0.02))), obs=counts)

    counts = torch.tensor([0.0, 1, 30, 400])
    scores = at(model, counts[:2], shape=0.7).log_predictive(counts, from_prior=["rate"])["y"]
    assert scores.numpy() == pytest.approx(stats.nbinom(0.7, 0.02 / 1.02).logpmf(counts), abs=0.03)


def test_a_second_peak_in_a_row_counts():
    def model(y):
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample(
                "y", dist.Normal(pyro.sample("z", dist.Normal(0.0, spread)) ** 2, 0.1), obs=y
            )

    y = torch.tensor([1.0, 2.0, 6.0])
    scores = at(model, y, count=1000, spread=2.0).log_predictive(y, from_prior=True)["y"]
    assert scores.numpy() == pytest.approx(stats.chi2(1, scale=4).logpdf(y), abs=0.1)


def test_too_many_latents_in_a_row_are_refused():
    draws = at(in_a_plate, torch.zeros(12), OLD, 40, 0.1, count=20)
    with pytest.raises(ValueError, match="cannot be scored"):
        draws.log_predictive(torch.zeros(12), NEW, 40, 0.1, from_prior=True)


def with_gaps(x, is_seen, y):
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", len(y)):
        x = pyro.sample("x", dist.Normal(0.0, 1.0), obs=x, obs_mask=is_seen)
        pyro.sample("y", dist.Normal(slope * x, 0.2), obs=y)


def test_imputations_are_integrated_out_of_other_rows_and_unused_ones_are_not_listed():
    is_seen = torch.arange(12) % 3 > 0
    draws = at(with_gaps, OLD, is_seen, 2 * OLD, slope=2.0, x_unobserved=OLD)
    scores = draws.log_predictive(NEW, ~is_seen, 2 * NEW)
    exact = stats.norm(2 * NEW * ~is_seen, np.where(is_seen, 4.04**0.5, 0.2)).logpdf(2 * NEW)
    assert scores["y"].numpy() == pytest.approx(exact, abs=0.03)
    assert scores["x"].numpy() == pytest.approx(stats.norm.logpdf(NEW) * ~is_seen.numpy(), abs=0.03)
    assert list(draws.summary().index) == ["slope", *(f"x_unobserved[{i}]" for i in (0, 3, 6, 9))]


@pytest.mark.slow
def test_infer_lists_no_unused_imputations_either():
    result = infer(with_gaps, OLD, torch.arange(12) % 6 > 0, 2 * OLD, **QUIET)
    assert list(result.summary().index) == ["slope", "x_unobserved[0]", "x_unobserved[6]"]


def groups(group, y=None):
    with pyro.plate("groups", int(group.max()) + 1):
        effect = pyro.sample("effect", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(group)):
        pyro.sample("y", dist.Normal(effect[group], 1.0), obs=y)


@pytest.mark.parametrize(
    ("size", "flag"), [(3, "new_groups"), (8, "new_groups"), (8, "from_prior")]
)
def test_a_flag_that_would_change_nothing_is_refused(size, flag):
    draws = at(groups, torch.arange(8), OLD[:8], count=5)
    with pytest.raises(ValueError, match=r"from_prior=\['effect'\]"):
        draws.log_predictive(torch.arange(size), NEW[:size], **{flag: True})


def test_the_first_groups_keep_their_draws_under_a_reparameteriser():
    model = poutine.reparam(groups, {"effect": LocScaleReparam(0.0)})
    draws = at(model, torch.arange(6), OLD[:6], effect=OLD[:6], effect_decentered=OLD[:6] / 2)
    assert draws.predict(torch.arange(3))["y"].mean(0) == pytest.approx(OLD[:3], abs=0.2)


def test_a_joint_normal_walk_goes_on_from_its_past():
    def model(length):
        times = torch.arange(1.0, length + 1)
        pyro.sample("walk", dist.MultivariateNormal(0 * times, times.minimum(times[:, None])))

    draws = at(model, 4, count=2000, walk=[0.0, 1, 2, 3])
    with pytest.raises(ValueError, match="new_groups=True"):
        draws.predict(7, from_prior=True)
    walk = draws.predict(7, new_groups=True)["walk"]
    assert walk.mean(0) == pytest.approx([0, 1, 2, 3, 3, 3, 3], abs=0.15)
    assert walk.var(0) == pytest.approx([0, 0, 0, 0, 1, 2, 3], abs=0.3)


def lifetimes(times, is_censored):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", len(times)):
        with poutine.mask(mask=~is_censored):
            pyro.sample("times", dist.Exponential(rate), obs=times)
        pyro.factor("censored", -rate * times * is_censored)


def test_a_factor_in_the_rows_plate_is_part_of_their_likelihood():
    times, is_censored = OLD.abs(), torch.arange(12) % 2 == 0
    draws = at(lifetimes, times, is_censored, count=5, rate=0.5)
    exact = (math.log(0.5) * ~is_censored - 0.5 * times).numpy()
    assert draws.log_predictive(times, is_censored)["times"].numpy() == pytest.approx(exact)
    tree = to_arviz(lifetimes, draws)
    assert tree["log_likelihood"]["times"].values[0, 0] == pytest.approx(exact)


def test_the_export_names_a_factor_that_it_cannot_place():
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("failures", 12):
            pyro.sample("times", dist.Exponential(rate), obs=OLD.abs())
        with pyro.plate("survivors", 12):
            pyro.factor("censored", -rate * NEW.abs())

    with pytest.warns(UserWarning, match=r"leaves out the factors \['censored'\]"):
        to_arviz(model, at(model, count=5))


@pytest.mark.slow
@pytest.mark.parametrize("model", [in_a_plate, in_a_plate_of_its_own])
def test_loo_leaves_out_a_rows_latent_with_the_row(model):
    result = infer(model, torch.zeros(12), OLD, **QUIET)
    variance = 4.25
    precision = 1 / 100 + 11 / variance
    exact = stats.norm((OLD.sum() - OLD) / variance / precision, (variance + 1 / precision) ** 0.5)
    found = arviz_stats.loo(to_arviz(model, result), pointwise=True).elpd_i.values
    assert found == pytest.approx(exact.logpdf(OLD), abs=0.03)


def test_arviz_works_on_masked_counts():
    is_seen = torch.arange(12) % 4 > 0

    def model(counts):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("rows", 12), poutine.mask(mask=is_seen):
            pyro.sample("y", dist.Poisson(rate), obs=counts)

    counts = OLD.abs().round().where(is_seen, 999)
    exact = dist.Gamma(2 + counts[is_seen].sum(), 1.0 + is_seen.sum())
    tree = to_arviz(model, Draws({"rate": exact.sample([1000])}), counts, prior=True)
    assert tree["observed_data"]["y"].values.tolist() == counts[is_seen].tolist()
    for group in ("observed_data", "posterior_predictive"):
        assert tree[group]["y"].dtype.kind == "i"
    assert arviz_stats.loo(tree).n_data_points == 9
    assert arviz_stats.loo_pit(tree)["y"].shape == (9,)
    assert arviz_stats.psense_summary(tree).loc["rate", "likelihood"] > 0.01
    for plot in (
        arviz_plots.plot_ppc_rootogram,
        arviz_plots.plot_ppc_pit,
        arviz_plots.plot_loo_pit,
    ):
        assert plot(tree, backend="none").viz["plot"].data_vars.keys() == {"y"}
    expected = stats.gamma(2).logpdf(tree["posterior"]["rate"])
    assert tree["log_prior"]["rate"].values == pytest.approx(expected, abs=1e-4)


def test_arviz_leaves_out_the_rows_that_nan_masks():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 12):
            pyro.sample("y", dist.NanMaskedNormal(mean, 1.0), obs=y)

    y = OLD.where(torch.arange(12) % 4 > 0, math.nan)
    tree = to_arviz(model, Draws({"mean": y.nanmean() + torch.randn(1000) / 3}), y)
    assert tree["observed_data"]["y"].values.tolist() == y[y.isfinite()].tolist()
    assert arviz_stats.loo(tree).n_data_points == arviz_stats.loo_pit(tree)["y"].size == 9


def noisy(y=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    noise = pyro.sample("noise", dist.HalfNormal(20.0))
    with pyro.plate("rows", 12):
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


@pytest.mark.slow
def test_a_result_keeps_its_handlers_in_memory_in_a_pickle_and_in_its_file(tmp_path):
    with poutine.condition(data={"noise": torch.tensor(0.5)}):
        result = infer(noisy, OLD, **QUIET)
    result.save(tmp_path / "result.pt")
    for each in (
        pickle.loads(pickle.dumps(result)),
        InferResult.load(tmp_path / "result.pt", noisy),
    ):
        assert each.predict()["y"].std().item() == pytest.approx(0.5 * (13 / 12) ** 0.5, rel=0.03)
    table = result.summary(sites=["mean"], interval=0.5)
    assert table.loc["mean", "75%"] - table.loc["mean", "25%"] == pytest.approx(0.195, rel=0.1)
    tail = arviz_stats.ess(to_arviz(noisy, result), method="tail", prob=(0.25, 0.75))["mean"]
    assert table.loc["mean", "tail ESS"] == pytest.approx(min(float(tail), 4000), rel=0.25)
    with pytest.raises(ValueError, match=r"sites has \['typo'\]"):
        result.summary(sites=["typo"])


def test_a_file_that_version_0_5_wrote_under_a_condition_opens():
    with pytest.warns(UserWarning, match=r"\['noise'\] were fixed"):
        result = InferResult.load(stages.FOLDER / "conditioned.result", stages.model)
    assert result.samples.keys() == {"level"}


def scaled(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    with poutine.scale(scale=3.0):
        pyro.sample("y", dist.Normal(mean, 1.0).expand(y.shape).to_event(1), obs=y)


@pytest.mark.slow
def test_the_file_of_a_scaled_loader_opens_and_resuming_leaves_the_store_alone(tmp_path):
    result = infer(scaled, batches=OLD.split(4), **QUIET)
    result.save(path := tmp_path / "result.pt")
    assert InferResult.load(path, scaled).converged
    contents = torch.load(path)  # as version 0.5 wrote it
    del contents["handlers"]
    torch.save(contents | {"fingerprint": result.fingerprint}, path)
    assert InferResult.load(path, scaled).converged
    local = infer(lambda y: scaled(y), OLD, resume=result, **QUIET)
    assert not pyro.get_param_store().keys()
    assert pickle.loads(pickle.dumps(local)).model is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:infer has not converged")
def test_moving_bounds_are_rewritten_on_a_stream(monkeypatch):
    def model(y):
        low = pyro.sample("low", dist.Uniform(-1.0, 0.0))
        mean = pyro.sample("mean", dist.Uniform(low, 5.0))
        with pyro.plate("rows", 12, subsample=y):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    monkeypatch.setitem(vars(JOINING), "max_numbers", 1)
    monkeypatch.setitem(vars(JOINING), "max_batches", 2)
    result = infer(with_fixed_bounds(model), batches=OLD.split(4), progress_bar=False)
    assert result.approximate and result.samples.keys() == {"low", "mean"}
    assert result.samples["mean"].mean().item() == pytest.approx(OLD.mean().item(), abs=0.1)


def test_names_change_nothing():
    def model(y=None):
        signal = pyro.deterministic("signal", 2 * pyro.sample("x", dist.Normal(0.0, 1.0)))
        pyro.sample("signal_observed", dist.Normal(signal, 5.0), obs=y)

    draws = draw(model, None, torch.tensor(1.0), num_samples=50)
    assert torch.equal(draws.predict(torch.tensor(1.0))["signal"], 2 * draws.samples["x"])
    assert draws.log_predictive(torch.tensor(1.0)).keys() == {"signal_observed"}
    assert "signal" in draws.summary().index


@pytest.mark.parametrize("is_overdispersed", [False, True])
def test_multinomial_replicates_have_their_rows_own_totals(is_overdispersed):
    counts = torch.tensor([[5.0, 5, 10], [100, 100, 200]])

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        overdispersed = dist.DirichletMultinomial(398 * shares, counts.sum(-1))
        fn = overdispersed if is_overdispersed else dist.Multinomial(400, shares)
        with pyro.plate("rows", 2):
            pyro.sample("y", fn, obs=counts)

    replicates = at(model, count=2000, shares=[0.2, 0.3, 0.5]).predict()["y"]
    assert (replicates.sum(-1) == counts.sum(-1)).all()
    assert replicates.mean(0)[1] == pytest.approx([80, 120, 200], abs=1)
    variances = replicates.var(0)[1] / (1 + is_overdispersed)
    assert variances == pytest.approx([64, 84, 100], rel=0.15)


def test_a_prior_check_names_a_factor_and_draws_correlations_all_at_once():
    runs = []

    def model():
        runs.append(None)
        root = pyro.sample("root", dist.LKJCholesky(3, 2.0))
        slopes = pyro.sample("slopes", dist.MultivariateNormal(torch.zeros(3), scale_tril=root))
        pyro.factor("smooth", -slopes.diff().square().sum())

    with pytest.warns(UserWarning, match=r"factors \['smooth'\]"):
        draws = draw(model, None)
    assert len(runs) < 100
    assert draws.samples["root"][:, 1, 0].var().item() == pytest.approx(1 / 6, rel=0.1)
    assert "root[0, 1]" not in draws.summary().index


def test_a_hidden_forecast_is_simulated():
    def model(x):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("later", dist.Normal(mean + x, 0.1))

    guide = AutoDelta(poutine.block(model, hide=["later"]), lambda site: torch.tensor(3.0))
    draws = draw(model, guide, 1.0, num_samples=100)
    assert draws.samples["later"].mean().item() == pytest.approx(4, abs=0.05)
    assert draws.predict(2.0)["later"].mean().item() == pytest.approx(5, abs=0.05)


def test_predictive_is_refused_rows_that_are_picked_at_random():
    def model():
        with pyro.plate("rows", 12, subsample_size=4):
            pyro.sample("z", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="latents of other rows"):
        Predictive(model, guide=AutoStructuredCopula(model), num_samples=2)()


def test_draws_far_beyond_memory_are_refused_at_once():
    guide = AutoGaussianCopula(noisy)
    with pytest.raises(ValueError, match="too much memory"):
        guide.sample_posterior(10**9, OLD)
    draws = at(groups, torch.arange(2), OLD[:2], count=5)
    with pytest.raises(ValueError, match="too much memory"):
        draws.predict(torch.zeros(10**5, dtype=torch.long), num_samples=10**5)
