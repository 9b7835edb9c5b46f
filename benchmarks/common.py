"""The problems, the plain SVI recipe and the output format that the benchmarks share."""

import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch import Tensor

from examples import datasets, models
from examples.field import FIELD, SIMULATED_FIELD
from examples.hierarchies import HIERARCHIES
from examples.reference_models import REFERENCE_MODELS
from pyro_copula_guides import fit

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
#: posteriordb's small posteriors, by the names of their data.
SMALL = {name.partition("-")[0]: name for name in REFERENCE_MODELS}
CASES = HIERARCHIES | FIELD | SIMULATED_FIELD


class Problem(NamedTuple):
    model: Callable[..., Any]
    args: tuple[Any, ...]


def problem_for(name: str) -> Problem:
    if name in SMALL:
        return Problem(REFERENCE_MODELS[SMALL[name]], datasets.reference_posterior(SMALL[name])[:1])
    model, load = CASES[name]
    return Problem(model, load())


def logistic_problem(name: str) -> Problem:
    if name == "polypharmacy":
        return Problem(models.mixed_logistic, datasets.polypharmacy())
    return Problem(models.logistic, datasets.regression(name))


def start(seed: int = 0) -> None:
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)


def svi_steps(
    problem: Problem, guide: Any, steps: int, first_rate: float = 0.05, decay: float = 1 / 50
) -> Iterator[int]:
    """Adam with a geometrically falling rate and no clipping; yields the count of steps taken."""
    options = {"lr": first_rate, "lrd": decay ** (1 / steps), "clip_norm": float("inf")}
    svi = SVI(problem.model, guide, ClippedAdam(options), Trace_ELBO())
    for step in range(1, steps + 1):
        svi.step(*problem.args)
        yield step


def train(problem: Problem, guide: Any, steps: int, **schedule: float) -> Any:
    for _ in svi_steps(problem, guide, steps, **schedule):
        pass
    return guide


def timed_fit(problem: Problem, guide: Any, **options: Any) -> float:
    """The seconds that ``fit`` takes, set-up included."""
    began = time.perf_counter()
    fit(problem.model, guide, *problem.args, progress_bar=False, **options)
    return time.perf_counter() - began


def elbo(problem: Problem, guide: Any, draws: int = 10_000) -> float:
    """By Pyro's own estimator, so that one judge serves all guides."""
    loss = Trace_ELBO(num_particles=500, vectorize_particles=True, max_plate_nesting=1)
    with torch.random.fork_rng(devices=[]):
        losses = [loss.loss(problem.model, guide, *problem.args) for _ in range(draws // 500)]
    return -sum(losses) / len(losses)


def moments(draws: Tensor) -> dict[str, Tensor]:
    """Each column's first three moments."""
    mean, sd = draws.mean(0), draws.std(0)
    return {"mean": mean, "sd": sd, "skew": ((draws - mean) / sd).pow(3).mean(0)}


def rmse(estimate: Tensor, reference: Tensor) -> float:
    return float((estimate - reference).square().mean().sqrt())


def header(title: str, columns: Sequence[str]) -> None:
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    """One line of a Markdown table."""
    texts = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print(f"| {' | '.join(texts)} |", flush=True)
