"""Every method on the eight hierarchies: the worst margin, and the seconds it takes."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Predictive, autoguide
from pyro.infer.reparam import LocScaleReparam
from torch import Tensor

from examples.hierarchies import HIERARCHIES
from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoStructuredCopula,
    diagnose,
    init_to_typical,
    refine,
)
from pyro_copula_guides.density.vectorized import concatenate
from pyro_copula_guides.guides.sampler import Sampler

from .common import Problem, header, row, start, timed_fit, train
from .references import reference_for, worst_margin

DRAWS, SVI_STEPS, NUTS_SECONDS = 8000, 5000, 240
#: The sites to non-centre by hand. Walks are rewritten; batting's Beta has no such form.
CENTRED_SITES = {
    "schools": ["theta"],
    "radon": ["alpha", "beta"],
    "polypharmacy": ["u"],
    "irt": ["theta", "log_a", "b"],
}
WALKS = {"nile": "level", "volatility": "h"}


class Run(NamedTuple):
    draws: dict[str, Tensor] | None
    seconds: float
    elbo: float | None = None
    converged: bool = True


def problem_for(name: str) -> Problem:
    model, load = HIERARCHIES[name]
    return Problem(model, load())


def by_fit(kind: Any, name: str) -> dict[str, Run]:
    problem = problem_for(name)
    guide = kind(problem.model)
    seconds = timed_fit(problem, guide)
    elbo = diagnose(problem.model, guide, *problem.args).elbo
    runs = {"": Run(guide.sample_posterior(DRAWS), seconds, elbo)}
    if kind is AutoStructuredCopula:
        began = time.perf_counter()
        result = refine(problem.model, guide, *problem.args, num_samples=DRAWS, progress_bar=False)
        seconds += time.perf_counter() - began
        runs[", then refine"] = Run(result.samples, seconds, None, result.converged)
    return runs


def by_svi(make: Any, name: str, problem: Problem | None = None) -> dict[str, Run]:
    problem = problem or problem_for(name)
    began = time.perf_counter()
    guide = train(problem, make(problem.model), SVI_STEPS)
    seconds = time.perf_counter() - began
    with torch.no_grad():
        sampler = Sampler(guide, *problem.args)
        chunks = [values for values, _ in sampler.chunks(DRAWS if sampler.parts else DRAWS // 4)]
    elbo = diagnose(problem.model, guide, *problem.args).elbo if sampler.parts else None
    return {"": Run(concatenate(chunks), seconds, elbo)}


def by_hand(make: Any, name: str) -> dict[str, Run]:
    model, args = problem_for(name)
    sites = CENTRED_SITES.get(name, [])
    if name in WALKS:
        model = partial(model, centred=False)
    model = poutine.reparam(model, {site: LocScaleReparam(0.0) for site in sites})
    run = by_svi(make, name, Problem(model, args))[""]
    assert run.draws is not None
    if sites:
        run.draws.update(Predictive(model, run.draws, return_sites=sites)(*args))
    if walk := WALKS.get(name):
        run.draws[walk] = run.draws["step"].unsqueeze(-1) * run.draws[f"{walk}_steps"].cumsum(-1)
    return {"": run}


def by_messenger(name: str) -> dict[str, Run]:
    # By default every site follows its prior's mean, which is infinite for a half-Cauchy.
    options = {"init_loc_fn": init_to_typical, "hierarchical_sites": CENTRED_SITES.get(name)}
    return by_svi(partial(autoguide.AutoHierarchicalNormalMessenger, **options), name)


def by_pyro_nuts(name: str) -> dict[str, Run]:
    (model, args), began = problem_for(name), time.perf_counter()

    def watch(*_: Any) -> None:
        if time.perf_counter() - began > NUTS_SECONDS:
            raise TimeoutError

    kernel = NUTS(model, init_strategy=init_to_typical)
    mcmc = MCMC(kernel, 1000, 1000, disable_progbar=True, hook_fn=watch)
    with suppress(TimeoutError):
        mcmc.run(*args)
        return {"": Run(mcmc.get_samples(), time.perf_counter() - began)}
    return {"": Run(None, NUTS_SECONDS)}


def by_numpyro(name: str) -> dict[str, Run]:
    from .numpyro_nuts import default_nuts  # JAX is slow to import

    return {"": Run(*default_nuts(name, 0)[::2])}


LOW_RANK = partial(autoguide.AutoLowRankMultivariateNormal, init_loc_fn=init_to_typical)
#: Each method, and its number of seeds.
METHODS: dict[str, tuple[Callable[[str], dict[str, Run]], int]] = {
    "structured": (partial(by_fit, AutoStructuredCopula), 3),
    "flat": (partial(by_fit, AutoGaussianCopula), 3),
    "structured-svi": (partial(by_svi, AutoStructuredCopula), 1),
    "flat-svi": (partial(by_svi, AutoGaussianCopula), 1),
    "low-rank": (partial(by_svi, LOW_RANK), 1),
    "non-centred": (partial(by_hand, LOW_RANK), 1),
    "messenger": (by_messenger, 1),
    "pyro-nuts": (by_pyro_nuts, 1),
    "numpyro-nuts": (by_numpyro, 1),
}


def cell(name: str, runs: list[Run]) -> str:
    """The worst margin of any seed, the median seconds, and the lowest ELBO if it is known."""
    if not all(run.draws for run in runs):
        return f"unfinished ({runs[0].seconds:.0f})" if runs[0].seconds else "diverged"
    worst = max(worst_margin(run.draws or {}, reference_for(name)) for run in runs)
    text = f"{worst:.3f}{'' if all(run.converged for run in runs) else '*'}"
    text += f" ({statistics.median(run.seconds for run in runs):.1f})"
    elbos = [run.elbo for run in runs if run.elbo is not None]
    return f"{text} {min(elbos):.2f}" if elbos else text


def main(methods: list[str]) -> None:
    warnings.simplefilter("ignore")
    header("Worst margin (seconds) ELBO; * did not converge", ["method", *HIERARCHIES])
    for method in methods:
        run, seeds = METHODS[method]
        cells: dict[str, list[str]] = {}
        for name in HIERARCHIES:
            results = []
            for seed in range(seeds):
                start(seed)
                try:
                    results.append(run(name))
                except (ValueError, torch.linalg.LinAlgError):
                    results.append({"": Run(None, 0.0)})
            for suffix in results[0]:
                cells.setdefault(suffix, []).append(cell(name, [r[suffix] for r in results]))
        for suffix, texts in cells.items():
            row(method + suffix, *texts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(METHODS), help=", ".join(METHODS))
    main(parser.parse_args().methods)
