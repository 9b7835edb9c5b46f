"""Posteriors with several modes, whose shares are known by formula or by quadrature."""

import functools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyro import poutine

from pyro_copula_guides import AutoGaussianCopula, diagnose, fit, infer

quiet_infer = functools.partial(infer, progress_bar=False)
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 3))]
GENERATOR = torch.Generator().manual_seed(0)
TIMES, NOISE = 100 * torch.rand(40, generator=GENERATOR), torch.randn(100, generator=GENERATOR)
COUNTS = torch.poisson(torch.where(torch.arange(100) < 40, 4.0, 1.0), GENERATOR)


def observe(mean, sd, value):
    mean, value = torch.broadcast_tensors(mean, torch.as_tensor(value))
    pyro.sample("y", dist.Normal(mean, sd).to_event(mean.dim()), obs=value)


def mixture(weights, centres, scales):
    parts = dist.Normal(centres, scales).to_event(centres.dim() - 1)
    return dist.MixtureSameFamily(dist.Categorical(weights), parts)


def three_peaks():
    pyro.sample("x", mixture(torch.tensor([1, 1.1, 1.2]), torch.tensor([2, 9.3, 16.6]), 0.3))


def spike_and_slab():
    z = pyro.sample("z", dist.Bernoulli(0.5))
    observe(pyro.sample("b", dist.Normal(0.0, torch.where(z > 0, 1.0, 0.001))), 0.2, 0.4)


def ridges():
    a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
    observe((a - b - 0.2) ** 2, 0.05, 1.0)


def absorption():
    ke, ka = (pyro.sample(n, dist.LogNormal(m, 1.0)) for n, m in [("ke", -0.8), ("ka", -0.4)])
    t = torch.linspace(0.5, 10, 10)
    truth = ((-0.2 * t).exp() - (-1.5 * t).exp()) / 1.3 + 0.01 * NOISE[:10]
    observe(((-ke * t).exp() - (-ka * t).exp()) / (ka - ke), 0.01, truth)


def seam():
    t = torch.arange(20.0)
    observe((t + pyro.sample("phase", dist.Uniform(0.0, 2 * math.pi))).cos(), 0.3, t.cos())


def period():
    angles = 2 * math.pi * TIMES
    truth = (0.37 * angles).sin() + 0.5 * NOISE[:40]
    observe((pyro.sample("frequency", dist.Uniform(0.0, 1.0)) * angles).sin(), 0.5, truth)


def change_point():
    switch = pyro.sample("switch", dist.Uniform(0.0, 100.0))
    early, late = (pyro.sample(name, dist.Exponential(0.5)) for name in ["early", "late"])
    with pyro.plate("years", 100):
        rate = torch.where(torch.arange(100.0) < switch, early, late)
        pyro.sample("counts", dist.Poisson(rate), obs=COUNTS)


def share_after_year_40():
    years, total = torch.arange(1.0, 101).double(), COUNTS.double().cumsum(0)

    def log_mass(count, length):
        return (count + 1).lgamma() - (count + 1) * (length + 0.5).log()

    masses = (log_mass(total, years) + log_mass(total[-1] - total, 100 - years)).softmax(0)
    return float(masses[40:].sum())


def ring():
    x = pyro.sample("x", dist.Normal(torch.tensor([0.3, 0.0]), 2.0).to_event(1))
    observe(x.norm(), 0.03, 3.0)


def comb():
    """It has a mode at each of twenty whole numbers."""
    observe((math.pi * pyro.sample("x", dist.Uniform(0.5, 20.5))).sin(), 0.05, 0.0)


def two_signs():
    """Each of 120 effects follows a mean whose sign the data cannot tell, but the prior can."""
    mean = pyro.sample("mean", dist.Normal(0.2, 1.0))
    effects = pyro.sample("effects", dist.Normal(mean.square().expand(120), 1.0).to_event(1))
    observe(effects, 1.0, 4.0)


#: An event, its probability, and the log evidence where that is known.
CASES = {
    three_peaks: (lambda s: s["x"] < 5, 1 / 3.3, 0.0),
    spike_and_slab: (lambda s: s["z"] > 0, 0.573, -1.15),
    ridges: (lambda s: s["a"] > s["b"], 0.45, None),
    absorption: (lambda s: s["ke"] > s["ka"], 0.31, None),
    seam: (lambda s: s["phase"] < 3, 0.5, None),
    period: (lambda s: (s["frequency"] - 0.37).abs() < 0.002, 1.0, None),
    change_point: (lambda s: s["switch"] > 40, share_after_year_40(), None),
    ring: (lambda s: s["x"][:, 1] > 0, 0.5, -1.41),
    comb: (lambda s: s["x"] < 7.5, 0.35, None),
    two_signs: (lambda s: s["mean"] > 0, 1 / (1 + math.exp(-0.8)), None),
}


QUICK_CASES = list(CASES)[:2]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "model",
    [pytest.param(m, marks=[pytest.mark.slow] * (m not in QUICK_CASES)) for m in CASES],
    ids=lambda model: model.__name__,
)
def test_infer_gives_each_mode_its_share(model, seed):
    (event, share, evidence), result = CASES[model], quiet_infer(model, seed=seed)
    assert result.converged
    assert model is ring or "copies" not in str(result)  # its halves do mirror each other
    assert float(event(result.samples).float().mean()) == pytest.approx(share, abs=0.04)
    if evidence is not None:
        assert result.log_evidence == pytest.approx(evidence, abs=0.06)
    if model is comb:
        assert [mode.share for mode in result.modes] == pytest.approx([0.05] * 20, abs=0.01)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("model", [period, absorption, two_signs], ids=lambda m: m.__name__)
@pytest.mark.slow
def test_fit_starts_in_the_heaviest_mode_and_diagnose_says_what_is_left(model, seed):
    pyro.set_rng_seed(seed)
    (event, share, _), guide = CASES[model], AutoGaussianCopula(model, rank=1)
    fit(model, guide, progress_bar=False)
    assert bool(event(guide.median())) is (share > 0.5)
    assert ("Another mode" in str(diagnose(model, guide, num_samples=1000))) is (share < 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_copula_guides.ConvergenceWarning")
@settings(max_examples=25, phases=[Phase.generate])
@given(st.integers(2, 6), st.integers(1, 3), st.booleans(), st.integers(0, 10**6))
def test_a_converged_mixture_has_every_share_right(count, size, is_prior, seed):
    # The next test shows the limit: no prior points to such a needle, and hardly any slope does.
    narrowest = 0.03 if is_prior or size < 3 else 0.3
    assert_no_wrong_share_passes(count, size, is_prior, seed, narrowest)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_copula_guides.ConvergenceWarning")
@pytest.mark.xfail(reason="a needle in three dimensions can escape the search", strict=False)
def test_a_needle_under_a_flat_prior_is_found():
    assert_no_wrong_share_passes(2, 3, False, 181, narrowest=0.03)


def assert_no_wrong_share_passes(count, size, is_prior, seed, narrowest):
    pyro.set_rng_seed(seed)
    scales = narrowest * (0.9 / narrowest) ** torch.rand(count, 1)
    target = mixture(0.3 + torch.rand(count), 4 * torch.randn(count, size), scales)

    def model():
        prior = dist.Normal(torch.zeros(size), 5.0).to_event(1)
        x = pyro.sample("x", target if is_prior else prior.mask(False))
        with poutine.mask(mask=not is_prior):
            pyro.factor("mixture", target.log_prob(x))

    result = quiet_infer(model, seed=seed)
    weights = target.mixture_distribution
    terms = target.component_distribution.log_prob(result.samples["x"].unsqueeze(-2))
    errors = (terms + weights.logits).softmax(-1).mean(0) - weights.probs
    assert not result.converged or errors.abs().max() < 0.06


def test_the_population_stands_in_for_chains_that_ran_out_while_tuning(monkeypatch):
    monkeypatch.setattr("pyro_copula_guides.refining.rounds.MAX_GRADIENTS", 20 * 30)
    result = quiet_infer(lambda: pyro.sample("x", dist.Normal(2.0, 3.0)), seed=0)
    assert result.converged and "tempered" in str(result)
    assert result.samples["x"].shape == (4000,)
    assert float(result.samples["x"].std()) == pytest.approx(3, abs=0.2)
