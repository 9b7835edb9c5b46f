"""Latents in a subsampled plate: accuracy, time and memory, beside Pyro's ``AutoNormal``."""

import argparse
import time
import warnings
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoNormal
from torch import Tensor

from examples import datasets
from examples.simulated import one_way, one_way_data
from pyro_copula_guides import AutoStructuredCopula, fit

from .common import Problem, header, rmse, row, start, timed_fit, train
from .references import reference_for, worst_margin
from .scaling import peak_megabytes


def errors(guide: Any, y: Tensor) -> list[str]:
    """The worst median in sd and the range of widths, for globals and rows, by the normal limit."""
    count, mean, total = len(y), y.double().mean(), y.double().var()
    share, tau = 1 - 1 / total, (total - 1).sqrt()
    exact = {
        "mu": (mean, (total / count).sqrt()),
        "tau": (tau, total / (2 * count) ** 0.5 / tau),
        "z": (mean + share * (y - mean), share.sqrt()),
    }
    quantiles, cells = guide.quantiles([0.1587, 0.5, 0.8413]), []
    for name, (centre, sd) in exact.items():
        low, median, high = quantiles[name].detach()
        off, width = ((median - centre) / sd).abs().max(), (high - low) / 2 / sd
        cells.append(f"{off:.2f}, {width.min():.2f} to {width.max():.2f}")
    return cells


def one_way_fit(size: int, batch_size: int) -> None:
    header(
        "Median's error in sd, and width over the true one",
        ["guide", "steps", "s", "mu", "tau", "z"],
    )
    problem = Problem(one_way, (one_way_data(size), batch_size))
    start()
    guide, began = AutoStructuredCopula(one_way), time.perf_counter()
    result = fit(one_way, guide, *problem.args, progress_bar=False)
    seconds, steps = time.perf_counter() - began, len(result.history)
    row(f"ours, converged {result.converged}", steps, seconds, *errors(guide, problem.args[0]))
    print(f"peak memory {peak_megabytes():.0f} MB", flush=True)
    if size < 10**5:  # its dense update makes each step cost as much as all the rows
        began = time.perf_counter()
        peer = train(problem, AutoNormal(one_way), steps)
        row("AutoNormal", steps, time.perf_counter() - began, *errors(peer, problem.args[0]))


def by_subject(x: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(torch.zeros(8), 10.0).to_event(1))
    zeta = pyro.sample("zeta", dist.Normal(0.0, 10.0))
    with pyro.plate("subjects", len(y), subsample_size=50) as rows:
        logits = x[rows] @ beta + pyro.sample("u", dist.Normal(0.0, zeta.exp())).unsqueeze(-1)
        pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y[rows])


def polypharmacy_in_batches(seed: int) -> tuple[float, float]:
    x, _, y = datasets.polypharmacy()
    start(seed)
    guide = AutoStructuredCopula(by_subject)
    seconds = timed_fit(Problem(by_subject, (x.reshape(-1, 7, 8), y.reshape(-1, 7))), guide)
    return worst_margin(guide.sample_posterior(8000), reference_for("polypharmacy")), seconds


def low_rank(y: Tensor, seen: Tensor) -> None:
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    rows = pyro.plate("rows", y.shape[0], subsample_size=200, dim=-2)
    columns = pyro.plate("columns", y.shape[1], subsample_size=200, dim=-1)
    with rows as i:
        u = pyro.sample("u", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    with columns as j:
        v = pyro.sample("v", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    with rows, columns, pyro.poutine.mask(mask=seen[i.unsqueeze(-1), j]):
        pyro.sample("y", dist.Normal(u[:, 0] @ v.mT, noise), obs=y[i.unsqueeze(-1), j])


def factorisation() -> None:
    """The noise is 0.5, so no guide's error can be lower. A fifth of the entries are held out."""
    start()
    y = torch.randn(2000, 3) @ torch.randn(3, 1000) + 0.5 * torch.randn(2000, 1000)
    problem = Problem(low_rank, (y, torch.rand(y.shape) < 0.8))

    def error(guide: Any) -> str:
        median = guide.median()
        return f"{rmse((median['u'][:, 0] @ median['v'].mT)[held_out], y[held_out]):.4f}"

    header("A rank-3 factorisation of 2,000 by 1,000", ["guide", "seconds", "held-out error"])
    held_out = ~problem.args[1]
    for steps in [500, 650, 800, None]:
        start()
        seconds = timed_fit(problem, ours := AutoStructuredCopula(low_rank), max_steps=steps)
        row(f"fit, max_steps={steps}, converged {ours.is_settled}", seconds, error(ours))
    for steps in [1000, 2000, 4000]:
        start()
        began = time.perf_counter()
        peer = train(problem, AutoNormal(low_rank), steps)
        row(f"AutoNormal, {steps} steps", time.perf_counter() - began, error(peer))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["one-way", "polypharmacy", "factorisation"])
    parser.add_argument("sizes", nargs="*", type=int, help="for one-way: groups and batch size")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.study == "one-way":
        one_way_fit(*options.sizes)
    elif options.study == "factorisation":
        factorisation()
    else:
        header("Batches of 50 subjects", ["seed", "worst marginal", "seconds"])
        for seed in range(3):
            row(seed, *polypharmacy_in_batches(seed))
