"""The time of ``SVI.step`` over that of ``AutoLowRankMultivariateNormal`` at the same rank."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from pyro.optim import Adam
from torch import Tensor, nn

from examples.models import poisson_effects, simulate_counts
from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula

from .common import Problem, header, logistic_problem, row, start

GUIDES: dict[str, Callable[..., Any]] = {
    "peer": AutoLowRankMultivariateNormal,
    "Gaussian": AutoGaussianCopula,
    "Gaussian, G&H": partial(AutoGaussianCopula, transform="g_and_h"),
    "skew": AutoSkewNormalCopula,
    "skew, G&H": partial(AutoSkewNormalCopula, transform="g_and_h"),
}


def many_sites(y: Tensor) -> None:
    """200 separate sites, every other one positive."""
    priors = [dist.Normal(0.0, 1.0), dist.LogNormal(0.0, 1.0)]
    values = [pyro.sample(f"z{i}", priors[i % 2]) for i in range(len(y))]
    pyro.sample("y", dist.Normal(torch.stack(values), 1.0).to_event(1), obs=y)


def cases() -> Iterator[tuple[str, Problem, int, int, int]]:
    """Each case's name, problem, rank, particles and number of rounds."""
    polypharmacy = logistic_problem("polypharmacy")
    yield "m = 10, rank 3", Problem(poisson_effects, (simulate_counts(10),)), 3, 1, 1000
    yield "polypharmacy, rank 5", polypharmacy, 5, 1, 1000
    yield "m = 1e5, rank 10", Problem(poisson_effects, (simulate_counts(10**5),)), 10, 1, 100
    yield "m = 1e6, rank 10", Problem(poisson_effects, (simulate_counts(10**6),)), 10, 1, 15
    yield "200 sites, rank 5", Problem(many_sites, (torch.ones(200),)), 5, 1, 40
    yield "polypharmacy, 16 particles", polypharmacy, 5, 16, 300


def step_times(problem: Problem, rank: int, particles: int, rounds: int) -> list[list[float]]:
    """For each guide, the time of one step in each round."""
    start()
    engines = []
    for index, make in enumerate(GUIDES.values()):
        guide: nn.Module = make(problem.model, rank=rank)
        guide._pyro_name = f"guide_{index}"  # type: ignore[assignment]  # they share a param store
        loss = Trace_ELBO(particles, max_plate_nesting=1, vectorize_particles=particles > 1)
        engines.append(SVI(problem.model, guide, Adam({"lr": 0.001}), loss))
    times: list[list[float]] = [[] for _ in engines]
    for _ in range(rounds + 3):
        for index in torch.randperm(len(engines)).tolist():
            began = time.perf_counter()
            engines[index].step(*problem.args)
            times[index].append(time.perf_counter() - began)
    return [each[3:] for each in times]


def main() -> None:
    header("Step time over the peer's, median of pairs", ["model", "peer, ms", *list(GUIDES)[1:]])
    for name, *case in cases():
        peer, *ours = step_times(*case)  # type: ignore[arg-type]
        ratios = [statistics.median(a / b for a, b in zip(own, peer, strict=True)) for own in ours]
        row(name, f"{1000 * statistics.median(peer):.1f}", *ratios)


if __name__ == "__main__":
    main()
