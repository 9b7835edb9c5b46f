"""Each way to a posterior on each model: its worst marginal, and the seconds that it takes.

Each call runs in a new process, and all of them take about an hour. Name some methods or models
to run only those. For two cores, pass ``--threads 2``, and for NumPyro set
``JAX_NUM_CPU_DEVICES=2``.
"""

import argparse
import multiprocessing
import pickle
import pkgutil
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from pyro.infer import autoguide
from torch import Tensor

from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoStructuredCopula,
    diagnose,
    fit,
    infer,
    init_to_typical,
    refine,
    with_fixed_bounds,
)
from pyro_copula_guides.sampling.convergence import mixing

from .common import CASES, SMALL, Problem, header, problem_for, row, start, train
from .references import reference_for, worst_margin

DRAWS, SVI_STEPS, _PEERS_CHAINS = 4000, 3000, 4
Draws = dict[str, Tensor]


class Run(NamedTuple):
    draws: Draws
    seconds: float
    elbo: float | None = None
    #: Whether ``diagnose``, ``refine`` or ``infer`` vouched for it.
    passed: bool | None = None
    effective_size: float | None = None
    divergences: int | None = None


def for_a_guide(name: str) -> Problem:
    model, args = problem_for(name)
    return Problem(with_fixed_bounds(model) if name == "garch" else model, args)


def as_written(draws: Draws) -> Draws:
    if "beta1_unit" in draws:
        return draws | {"beta1": draws["beta1_unit"] * (1 - draws["alpha1"])}
    return draws


@torch.no_grad()
def draws_of(problem: Problem, guide: Any) -> Draws:
    # One call in a plate of draws is far quicker than many calls.
    with torch.random.fork_rng(devices=[]), pyro.plate("draws", DRAWS, dim=-3):
        draws = guide(*problem.args)
    return {name: value.reshape(DRAWS, -1) for name, value in draws.items()}


def by_svi(make: Callable[..., Any], name: str, seed: int) -> dict[str, Run]:
    problem, began = for_a_guide(name), time.perf_counter()
    guide = train(problem, make(problem.model, init_loc_fn=init_to_typical), SVI_STEPS)
    seconds = time.perf_counter() - began
    elbo = diagnose(problem.model, guide, *problem.args, num_samples=500, num_starts=1).elbo
    return {"": Run(as_written(draws_of(problem, guide)), seconds, elbo)}


def by_fit(kind: Any, name: str, seed: int, *, then_refine: bool = False) -> dict[str, Run]:
    (model, args), began = for_a_guide(name), time.perf_counter()
    guide = kind(model)
    fit(model, guide, *args, progress_bar=False)
    seconds = time.perf_counter() - began
    report = diagnose(model, guide, *args, num_starts=1 if then_refine else None)
    runs = {
        "": Run(
            as_written(guide.sample_posterior(2 * DRAWS)), seconds, report.elbo, report.reliable
        )
    }
    if then_refine:
        began = time.perf_counter()
        result = refine(model, guide, *args, progress_bar=False)
        runs[", then refine"] = _from_chains(result, seconds + time.perf_counter() - began)
    return runs


def by_infer(name: str, seed: int) -> dict[str, Run]:
    (model, args), began = problem_for(name), time.perf_counter()
    result = infer(model, *args, progress_bar=False)
    return {"": _from_chains(result, time.perf_counter() - began)}


def _from_chains(result: Any, seconds: float) -> Run:
    figures = result.converged, result.effective_sample_size, result.divergences
    return Run(as_written(result.samples), seconds, None, *figures)


def by_nuts(sampler: str, name: str, seed: int) -> dict[str, Run]:
    """:param sampler: The name of a function, which is imported only now as JAX is slow to."""
    draws, divergences, seconds, running = pkgutil.resolve_name(sampler)(name, seed)
    sizes = [mixing(x.unflatten(0, (-1, _PEERS_CHAINS)), 1)[1].flatten() for x in draws.values()]
    size = float(torch.cat(sizes).nan_to_num(DRAWS).min())
    run = Run(draws, seconds, None, None, size, divergences)
    return {"": run, ", without compiling": run._replace(seconds=running)}


METHODS: dict[str, Callable[[str, int], dict[str, Run]]] = {
    "normal-svi": partial(by_svi, autoguide.AutoNormal),
    "low-rank-svi": partial(by_svi, autoguide.AutoLowRankMultivariateNormal),
    "copula-svi": partial(by_svi, AutoGaussianCopula),
    "structured-svi": partial(by_svi, AutoStructuredCopula),
    "copula-fit": partial(by_fit, AutoGaussianCopula),
    "structured-fit": partial(by_fit, AutoStructuredCopula, then_refine=True),
    "infer": by_infer,
    "numpyro": partial(by_nuts, "benchmarks.numpyro_nuts:default_nuts"),
    "nutpie": partial(by_nuts, "benchmarks.nutpie_nuts:default_nutpie"),
}
#: They are slow, and run on the first seed only.
PEERS = ["normal-svi", "low-rank-svi", "numpyro", "nutpie"]


def report(name: str, method: str, runs: list[Run]) -> None:
    """Each seed's worst marginal, the lowest ELBO, and the medians of the rest."""
    errors = [worst_margin(run.draws, reference_for(name)) for run in runs]
    first, seconds = runs[0], statistics.median(run.seconds for run in runs)
    elbo = "" if first.elbo is None else min(run.elbo or 0.0 for run in runs)
    passed = "" if first.passed is None else f"{sum(bool(r.passed) for r in runs)} of {len(runs)}"
    chains: list[Any] = ["", ""]
    if first.effective_size is not None:
        rate = statistics.median((run.effective_size or 0) / run.seconds for run in runs)
        chains = [f"{rate:.1f}", round(statistics.median(run.divergences or 0 for run in runs))]
    each = " ".join(f"{error:.3f}" for error in errors)
    row(name, method, each, f"{seconds:.1f}", elbo, passed, *chains)


def run_once(method: str, name: str, seed: int, threads: int) -> bytes:
    """Give the runs as a pickle, as torch would share their tensors with a process that ends."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(threads)
    start(seed)
    return pickle.dumps(METHODS[method](name, seed))


def in_a_new_process(method: str, name: str, seed: int) -> dict[str, Run]:
    """Run it so that compiling and lazy imports count every time."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        job = pool.submit(run_once, method, name, seed, torch.get_num_threads())
        return pickle.loads(job.result())


def main(methods: list[str], names: list[str], seeds: int) -> None:
    warnings.simplefilter("ignore")
    columns = ["model", "method", "worst marginal by seed", "seconds", "ELBO", "passed"]
    header("Every default", [*columns, "effective draws a second", "divergences"])
    for name in names:
        for method in methods:
            results = []
            try:
                for seed in range(1 if method in PEERS else seeds):
                    results.append(in_a_new_process(method, name, seed))
            except (ValueError, torch.linalg.LinAlgError):
                row(name, method, "diverged")
                continue
            for suffix in results[0]:
                report(name, method + suffix, [each[suffix] for each in results])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--models", nargs="+", choices=[*CASES, *SMALL], default=list(CASES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    main(options.methods, options.models, options.seeds)
