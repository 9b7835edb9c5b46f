"""``infer`` reads masks, bounds, discrete latents and rounding as Pyro means them."""

import functools
import itertools
import math
from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from scipy import integrate, stats

from pyro_copula_guides import AutoGaussianCopula, fit, infer, with_fixed_bounds

from ..helpers import assert_recovers

quiet_infer = functools.partial(infer, progress_bar=False, seed=0, num_starts=4)


def share(draws):
    return float(draws.float().mean())


def hidden_reading(scale=1.0):
    top = pyro.sample("top", dist.Uniform(1.0, 5.0))
    y = torch.tensor([0.2, 0.5, 1.0, 0.7, 0.3, 0.1])
    with pyro.plate("rows", 6), poutine.scale(scale=scale):
        pyro.sample("y", dist.Uniform(0.0, top + 1e-4), obs=y, obs_mask=torch.arange(6) < 5)


@pytest.mark.parametrize("scale", [1.0, torch.tensor([2.0, 1, 1, 1, 1, 1])])
@pytest.mark.slow
def test_a_hidden_observation_with_moving_bounds_leaves_the_others_their_say(scale):
    power = 5 if isinstance(scale, float) else 6
    moments = [integrate.quad(lambda x, k=k: x ** (k - power), 1, 5)[0] for k in (0, 1)]
    result = quiet_infer(hidden_reading, scale)
    assert float(result.samples["top"].mean()) == pytest.approx(moments[1] / moments[0], abs=0.03)
    guide = AutoGaussianCopula(model := with_fixed_bounds(hidden_reading))
    fit(model, guide, scale, progress_bar=False, num_starts=1)
    assert guide.median()["top"].item() == pytest.approx(2 ** (1 / (power - 1)), abs=0.05)


def test_a_bound_that_moves_only_in_a_tail():
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 2.0))
        pyro.sample("b", dist.Uniform(0.0, torch.where(a > 2, 5.0, 1.0)))

    assert share(quiet_infer(model).samples["b"] > 1) == pytest.approx(0.127, abs=0.025)
    with pytest.raises(ValueError, match="with_fixed_bounds"):
        AutoGaussianCopula(model)()


def test_a_bound_that_moves_only_where_the_data_take_a_latent_fails_the_verdict():
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Uniform(0.0, torch.where(a > 50, 5.0, 1.0)))
        pyro.sample("y", dist.Normal(a, 0.1), obs=torch.tensor(80.0))

    with pytest.warns(UserWarning, match="bounds of latent site 'b'"):
        assert not quiet_infer(model).converged


def test_moving_bounds_after_a_product_in_float64():
    def model(x):
        mean = x @ pyro.sample("beta", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=x[:, 0])
        pyro.sample("b", dist.Uniform(0.0, 1 - pyro.sample("a", dist.Beta(1.0, 2.0))))

    result = quiet_infer(model, torch.eye(2).double())
    assert_recovers(result.samples, {"b": stats.beta(1, 2)}, tolerance=0.08)


@pytest.mark.slow
def test_a_support_that_a_transform_hides_is_kept_to():
    def model():
        shift = dist.transforms.AffineTransform(pyro.sample("s", dist.Normal(0.0, 1.0)), 1.0)
        shifted = dist.TransformedDistribution(dist.Exponential(1.0), shift)
        pyro.sample("y", shifted, obs=torch.tensor(2.4))

    with pytest.raises(ValueError, match="support of observed site 'y'"):
        quiet_infer(model)


@pytest.mark.parametrize("spelling", ["handler", "method"])
def test_masked_entries_that_nothing_uses_are_drawn_from_their_prior(spelling):
    def model():
        used, prior = torch.tensor([False, True]), dist.Gamma(torch.full((2,), 3.0), 1.0)
        if spelling == "method":
            x = pyro.sample("x", prior.mask(used).to_event(1))
        else:
            with pyro.plate("worlds", 2), poutine.mask(mask=used):
                x = pyro.sample("x", prior)
        pyro.sample("y", dist.Poisson(x[1]), obs=torch.tensor(2.0))

    result = quiet_infer(model)
    assert result.converged
    assert_recovers(result.samples, {"x": stats.gamma([3, 5], scale=[1, 0.5])}, tolerance=0.08)
    assert result.log_evidence == pytest.approx(stats.nbinom(3, 0.5).logpmf(2), abs=0.03)


def test_a_masked_entry_that_is_used_has_a_flat_prior():
    def model():
        prior = dist.Normal(torch.zeros(2), 1.0).mask(torch.tensor([False, True]))
        x = pyro.sample("x", prior.to_event(1))
        pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=torch.full((2,), 4.0))

    assert_recovers(quiet_infer(model).samples, {"x": stats.norm([4, 2], [1, 0.5**0.5])})


def masked_switch():
    with poutine.mask(mask=torch.tensor(False)):
        pyro.sample("z", dist.Bernoulli(0.1))


def impossible_label():
    z = pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Pareto(1 + 2 * z, 3.0), obs=torch.tensor(1.2))


def one_way_chain():
    moves, state = torch.tensor([[-0.7, -0.7], [-math.inf, 0.0]]), 0
    for t, y in enumerate(pyro.markov([2.0, 2, 2, 2, 0, 0, 0])):
        state = pyro.sample("z" if t == 6 else f"z_{t}", dist.Categorical(logits=moves[state]))
        pyro.sample(f"y_{t}", dist.Normal(2.0 * state, 0.2), obs=torch.tensor(y))


def switch_over_minibatches():
    z = pyro.sample("z", dist.Bernoulli(0.5))
    with pyro.plate("rows", 10, subsample_size=3) as rows:
        pyro.sample("y", dist.Normal(z, 1.0), obs=torch.linspace(0.0, 1.2, 10)[rows])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (masked_switch, 0.1),
        (impossible_label, 0.0),
        (one_way_chain, 1.0),
        (switch_over_minibatches, 1 / (1 + math.exp(-1))),
    ],
)
@pytest.mark.slow
def test_a_discrete_latent_gets_its_exact_probability(model, expected):
    assert share(quiet_infer(model).samples["z"]) == pytest.approx(expected, abs=0.025)


def test_a_count_whose_first_values_are_impossible():
    def model():
        n, p = pyro.sample("n", dist.Binomial(10, 0.5)), pyro.sample("p", dist.Uniform(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Binomial(n, p), obs=torch.tensor([2.0, 3, 1]))

    def mass(n):
        likelihood = integrate.quad(lambda p: stats.binom(n, p).pmf([2, 3, 1]).prod(), 0, 1)[0]
        return stats.binom(10, 0.5).pmf(n) * likelihood

    masses, result = [mass(n) for n in range(11)], quiet_infer(model)
    assert result.converged and result.samples["n"].min() == 3
    assert share(result.samples["n"] == 4) == pytest.approx(masses[4] / sum(masses), abs=0.03)


def test_a_branch_without_weight_gives_no_gradient():
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 0.2))
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Poisson(z * rate), obs=torch.tensor([0.0, 12, 9, 0]))

    result = quiet_infer(model)
    assert result.converged
    assert_recovers(result.samples, {"rate": stats.gamma(23, scale=1 / 2.2)})


@pytest.mark.parametrize("spelling", ["plate", "event"])
def test_joined_indicators_get_advice_that_works(spelling):
    x, slab = torch.eye(3), torch.full((3,), 2.0)

    def model(is_advised):
        if is_advised:
            on = [pyro.sample(f"on_{i}", dist.Bernoulli(0.5)) for i in range(3)]
            mean = sum(on[i] * slab[i] * x[:, i] for i in range(3))
        else:
            with pyro.plate("columns", 3) if spelling == "plate" else nullcontext():
                prior = dist.Bernoulli(torch.full((3,), 0.5))
                on = pyro.sample("on", prior.to_event(int(spelling == "event")))
            mean = (on * slab) @ x.T
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor([0.0, 1, 2]))

    with pytest.raises(ValueError, match="give each a site of its own"):
        quiet_infer(model, False)
    assert share(quiet_infer(model, True).samples["on_2"]) == pytest.approx(0.881, abs=0.025)


def test_large_counts_run_in_float64_and_come_back_in_float32():
    counts = torch.poisson(torch.full((200,), 2e5))

    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1e-5))
        with pyro.plate("rows", 200):
            pyro.sample("y", dist.Poisson(rate), obs=counts)

    result = quiet_infer(model)
    assert result.converged and result.samples["rate"].dtype == torch.float32
    assert_recovers(result.samples, {"rate": stats.gamma(2 + counts.double().sum(), scale=1 / 200)})


@pytest.mark.parametrize("successes", [310_000.0, 30.0])
@pytest.mark.slow
def test_the_evidence_of_a_huge_binomial(successes):
    def model():
        p = pyro.sample("p", dist.Uniform(0.0, 1.0))
        pyro.sample("y", dist.Binomial(10**7, p), obs=torch.tensor(successes))

    assert quiet_infer(model).log_evidence == pytest.approx(-math.log(10**7), abs=0.03)


def test_a_model_that_must_stay_in_float32_is_told_of_its_rounding():
    def model():
        p = pyro.sample("p", dist.Uniform(0.0, 1.0))
        assert p.dtype == torch.float32
        pyro.sample("y", dist.Binomial(10**7, p), obs=torch.tensor(30.0))

    with pytest.warns(UserWarning, match="Rounding changes"):
        result = quiet_infer(model)
    assert abs(result.log_evidence + math.log(10**7)) < 2 * result.log_evidence_se


Y, GRID = torch.tensor([0.4, 0.9, 1.3]), (torch.arange(60) + 0.5) / 60


@pytest.mark.slow
@settings(max_examples=20)
@given(
    seen=st.lists(st.booleans(), min_size=3, max_size=3),
    hiding=st.sampled_from(["mask", "obs_mask"]),
    scale=st.sampled_from([1.0, 0.5, 2.0]),
    moves=st.booleans(),
    rules_out=st.booleans(),
    handler=st.sampled_from([None, poutine.condition, poutine.do]),
)
def test_any_mix_of_these_agrees_with_a_grid(seen, hiding, scale, moves, rules_out, handler):
    """The grid goes through Pyro's own trace, on the rows that are seen."""
    seen = torch.tensor(seen)

    def model(hiding):
        a = pyro.sample("a", dist.Uniform(0.0, 1.0))
        b = pyro.sample("b", dist.Uniform(0.0, 1 - a / 2 if moves else 1.0))
        z = pyro.sample("z", dist.Bernoulli(0.4))
        shift = pyro.sample("shift", dist.Bernoulli(0.5))
        if rules_out:
            with poutine.mask(mask=seen[0]):
                pyro.sample("w", dist.Uniform(z, 3.0, validate_args=False), obs=Y[0])
        fn, rows = dist.Normal(a + b + z - shift, 0.5), pyro.plate("rows", 3, dim=-1)
        with rows, poutine.scale(scale=scale), poutine.mask(mask=seen | (hiding == "obs_mask")):
            # Pyro cannot enumerate above an obs_mask, so that hides a site of its own.
            if hiding == "obs_mask":
                pyro.sample("v", dist.Uniform(0.0, 2 + a), obs=Y, obs_mask=seen)
            if hiding == "v":
                pyro.sample("v", dist.Uniform(0.0, 2 + a).mask(seen), obs=Y)
            pyro.sample("y", fn.mask(seen), obs=Y)

    fixed = {"shift": torch.ones(())}
    a, b = (x.reshape(-1, 1) for x in torch.meshgrid(GRID, GRID, indexing="ij"))
    b, logs = b * (width := 1 - a / 2 * moves), {}
    for z, shift in itertools.product([0.0, 1.0], [1.0] if handler else [0.0, 1.0]):
        values = {"a": a, "b": b, "z": torch.tensor(z), "shift": torch.tensor(shift)}
        trace = poutine.trace(poutine.condition(model, values)).get_trace(
            "v" if hiding == "obs_mask" else "mask"
        )
        trace.compute_log_prob()
        sites = poutine.util.prune_subsample_sites(trace).nodes.values()
        terms = [s["log_prob"] for s in sites if s["type"] == "sample"]
        logs[z, shift] = sum(x.sum(-1, keepdim=True) if x.dim() else x for x in terms) + width.log()
    weights = torch.cat(list(logs.values())).softmax(0).reshape(len(logs), -1, 1)
    z, shift = torch.tensor(list(logs)).T[..., None, None]

    with handler(data=fixed) if handler else nullcontext():
        result = quiet_infer(model, hiding)
        predicted = result.predict(hiding)["y"]
    found = [result.samples[name].mean() for name in "abz"] + [predicted.mean()]
    expected = [float((weights * x).sum()) for x in (a, b, z, a + b + z - shift)]
    assert result.converged
    assert found == pytest.approx(expected, abs=0.04)
