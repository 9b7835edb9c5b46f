"""Whether the search finds the best mode, whether it sees false ones, and what it costs."""

import argparse
import statistics
import time
import warnings
from typing import Any

import torch
from pyro.infer.autoguide import init_to_value

from examples.datasets import REGRESSIONS
from examples.false_modes import FALSE_MODES
from examples.hierarchies import HIERARCHIES
from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
    diagnose,
    refine,
)
from pyro_copula_guides.fitting.objective import checked_objective
from pyro_copula_guides.fitting.start import start_in_best_mode

from .common import Problem, header, logistic_problem, problem_for, row, start, timed_fit
from .references import Reference, reference_for, summarize, worst_margin

GUIDES = [AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula]
SEEDS = range(3)


def simulated(name: str) -> tuple[Problem, Reference]:
    """The reference comes from chains that start at the values which made the data."""
    model, load, truth = FALSE_MODES[name]
    start()
    values = {site: torch.tensor(value) for site, value in truth.items()}
    problem, guide = Problem(model, load()), AutoGaussianCopula(model, init_to_value(values=values))
    timed_fit(problem, guide)
    exact = refine(model, guide, *problem.args, num_samples=20_000, progress_bar=False)
    return problem, summarize({site: exact.samples[site] for site in truth})


def error(problem: Problem, reference: Reference, kind: Any, seed: int, **options: Any) -> float:
    start(seed)
    guide = kind(problem.model)
    timed_fit(problem, guide, **options)
    return worst_margin(guide.sample_posterior(8000), reference)


def accuracy() -> None:
    header("Worst marginal of three seeds", ["model", "no search", *(k.__name__ for k in GUIDES)])
    for name in ["lynx", *FALSE_MODES]:
        case = (problem_for(name), reference_for(name)) if name == "lynx" else simulated(name)
        worst = [max(error(*case, kind, seed) for seed in SEEDS) for kind in GUIDES]
        row(name, error(*case, AutoGaussianCopula, 0, num_starts=1), *worst)


def cost() -> None:
    header("The search in a structured fit", ["model", "median seconds"])
    for name in HIERARCHIES:
        (model, args), seconds = problem_for(name), []
        for seed in SEEDS:
            start(seed)
            guide = AutoStructuredCopula(model)
            objective, began = checked_objective(model, guide, args, {}), time.process_time()
            with torch.no_grad():
                start_in_best_mode(objective, guide, None, lambda: None)
            seconds.append(time.process_time() - began)
        row(name, statistics.median(seconds))


def alarms() -> None:
    header("The paper's regressions, which have one mode", ["data", "searches that saw another"])
    for name in REGRESSIONS:
        start()
        model, args = problem = logistic_problem(name)
        timed_fit(problem, guide := AutoGaussianCopula(model))
        reports = (diagnose(model, guide, *args, num_samples=1000) for _ in SEEDS)
        row(name, sum("Another mode" in str(report) for report in reports))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (accuracy, cost, alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    warnings.simplefilter("ignore")
    studies[parser.parse_args().study]()
