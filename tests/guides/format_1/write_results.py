"""Wrote ``later_structured`` and ``results`` with commit 9c2ad4f's package. Do not rerun it."""

from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, fit, infer, refine

GUIDES, RESULTS = (Path(__file__).with_name(name) for name in ("later_structured", "results"))
HOURS = torch.tensor([3.0, 5, 7, 18, 43, 85])


def rotated():
    step = pyro.sample("step", dist.HalfNormal(1.0))
    shocks = pyro.sample("shocks", dist.Normal(torch.zeros(12), step).to_event(1))
    pyro.sample("y", dist.Normal(shocks.cumsum(-1), 0.3).to_event(1), obs=torch.arange(12.0).sin())


def followed():
    x = (torch.arange(1.0, 31).unsqueeze(-1) * torch.arange(1.0, 11)).sin() + 0.5
    overall = pyro.sample("overall", dist.HalfCauchy(0.2))
    with pyro.plate("columns", 10):
        own = pyro.sample("own", dist.HalfCauchy(1.0))
        beta = pyro.sample("beta", dist.Normal(0.0, overall * own))
    pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=2 * x[:, 0])


def two_plates():
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("rows", 6, subsample_size=3):
        pyro.sample("row", dist.Normal(0.0, spread))
    with pyro.plate("columns", 5, subsample_size=2):
        pyro.sample("column", dist.Normal(0.0, spread))


def failures(hours):
    rate = pyro.sample("rate", dist.Exponential(10.0))
    with pyro.plate("failures", len(hours)):
        pyro.sample("hours", dist.Exponential(rate), obs=hours)


def bounded_with_a_switch(hours):
    least = pyro.sample("least", dist.Uniform(0.0, 0.02))
    rate = pyro.sample("rate", dist.Uniform(least, 0.1))
    worn = pyro.sample("worn", dist.Bernoulli(0.5))
    with pyro.plate("failures", len(hours)):
        pyro.sample("hours", dist.Exponential(rate * (1 + worn)), obs=hours)


MODELS = {model.__name__: model for model in (rotated, followed, two_plates)}


def write_guides():
    expected = {}
    for stem, model in MODELS.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = AutoStructuredCopula(model)
        guide()
        print(guide.structure)
        with torch.no_grad():
            for parameter in guide.parameters():
                parameter.add_(0.1 * torch.randn_like(parameter))
            points = guide.get_posterior().sample([5])
            expected[stem] = (points, guide.get_posterior().log_prob(points), guide.median())
        torch.save(guide.state_dict(), GUIDES / f"{stem}.state_dict")
        torch.save(guide, GUIDES / f"{stem}.pickle")
        pyro.get_param_store().save(GUIDES / f"{stem}.store")
    torch.save(expected, GUIDES / "expected.pt")


def write_results():
    guide, options = AutoGaussianCopula(failures), {"num_samples": 64, "num_chains": 8}
    results = {
        "fit": fit(failures, guide, HOURS),
        "refine": refine(failures, guide, HOURS, **options),
        "infer": infer(failures, HOURS, **options),
        "infer_rewritten": infer(bounded_with_a_switch, HOURS, **options),
    }
    for stem, result in results.items():
        for name, draws in getattr(result, "samples", {}).items():
            result.samples[name] = draws.clone()  # or the file holds all that they are a view of
            result.sample_stats.update({n: x.clone() for n, x in result.sample_stats.items()})
        torch.save(result, RESULTS / f"{stem}.pickle")
        (RESULTS / f"{stem}.txt").write_text(repr(result))
