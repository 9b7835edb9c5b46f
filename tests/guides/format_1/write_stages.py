"""Wrote ``stages`` with commit 150aabf's package on the path. Do not rerun it.

It holds each guide at each stage of a loop over batches, and each kind of result.
"""

from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam

from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
    diagnose,
    draw,
    fit,
    infer,
    refine,
)

FOLDER = Path(__file__).with_name("stages")
PAYS = 50_000 + 1000 * torch.arange(24.0).sin()
BATCHES = PAYS.split(6)
GUIDES = {
    "gaussian": AutoGaussianCopula,
    "skew_normal": AutoSkewNormalCopula,
    "structured": AutoStructuredCopula,
}
#: How many steps each stage has taken. A pass has four.
STAGES = {"untrained": 0, "waiting": 2, "trained": 40}


def model(pays=PAYS):
    level = pyro.sample("level", dist.Normal(0.0, 1e5))
    noise = pyro.sample("noise", dist.LogNormal(7.0, 1.0))
    pyro.deterministic("ratio", noise / level)
    with pyro.plate("people", len(PAYS), subsample=pays):
        pyro.sample("pay", dist.Normal(level, noise), obs=pays)


def write_guide(stem, kind, steps):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide, optimizer = kind(model), Adam({"lr": 0.01})
    guide(BATCHES[0])
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    for step in range(steps):
        svi.step(BATCHES[step % len(BATCHES)])
    torch.save(guide.state_dict(), FOLDER / f"{stem}.state_dict")
    pyro.get_param_store().save(FOLDER / f"{stem}.store")
    optimizer.save(FOLDER / f"{stem}.optimizer")
    torch.save(guide, FOLDER / f"{stem}.pickle")
    with torch.no_grad():
        points = guide.get_posterior().sample([5])
        return points, guide.get_posterior().log_prob(points), guide.median()


def write_results():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide, chains = AutoGaussianCopula(model), {"num_samples": 64, "num_chains": 8}
    results = {
        "fit": fit(model, guide, PAYS),
        "diagnose": diagnose(model, guide, PAYS),
        "draw": draw(model, guide, PAYS, num_samples=64),
        "prior": draw(model, None, PAYS, num_samples=64),
        "refine": refine(model, guide, PAYS, **chains),
        "infer": infer(model, PAYS, **chains),
    }
    for stem, result in results.items():
        for field in ("samples", "sample_stats"):  # or the file holds all that they are a view of
            draws = getattr(result, field, {})
            draws.update({name: x.clone() for name, x in draws.items()})
        torch.save(result, FOLDER / f"{stem}.pickle")
    results["infer"].save(FOLDER / "infer.result")
    with pyro.poutine.condition(data={"noise": torch.tensor(700.0)}):
        infer(model, PAYS, **chains).save(FOLDER / "conditioned.result")
    return {stem: plain_fields(result) for stem, result in results.items()}


def plain_fields(result):
    """Those that ``torch.load`` opens without any class of ours."""
    skipped = ("model", "guide", "modes", "stop_reason", "arguments")
    return {name: value for name, value in vars(result).items() if name not in skipped}


def main():
    FOLDER.mkdir()
    expected = {
        f"{name}_{stage}": write_guide(f"{name}_{stage}", kind, steps)
        for name, kind in GUIDES.items()
        for stage, steps in STAGES.items()
    }
    torch.save(expected | write_results(), FOLDER / "expected.pt")
