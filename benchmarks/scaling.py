"""Time and peak memory from 1e4 to 1e6 latents, each case in a process of its own."""

import multiprocessing
import resource
import sys
import time

from examples.models import poisson_effects, simulate_counts
from pyro_copula_guides import diagnose

from .common import Problem, header, row, start, timed_fit, train
from .step_time import GUIDES


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def warm_up(name: str) -> None:
    """Pay for torch's lazy imports before anything is measured."""
    train(Problem(poisson_effects, (simulate_counts(10),)), GUIDES[name](poisson_effects), 2)
    start()


def training(name: str, size: int) -> tuple[float, int]:
    warm_up(name)
    problem = Problem(poisson_effects, (simulate_counts(size),))
    memory, began = peak_megabytes(), time.perf_counter()
    train(problem, GUIDES[name](poisson_effects, rank=10), 10, first_rate=0.001)
    return time.perf_counter() - began, round(peak_megabytes() - memory)


def whole_workflow(name: str) -> tuple[float, float, float, int]:
    warm_up(name)
    problem = Problem(poisson_effects, (simulate_counts(10**5),))
    memory, guide = peak_megabytes(), GUIDES[name](poisson_effects)
    fitting = timed_fit(problem, guide)
    began = time.perf_counter()
    guide.quantiles([0.05, 0.5, 0.95])
    middle = time.perf_counter()
    diagnose(poisson_effects, guide, *problem.args)
    return fitting, middle - began, time.perf_counter() - middle, round(peak_megabytes() - memory)


def main() -> None:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        names = ["peer", "Gaussian", "skew"]
        header("Set-up and 10 steps at rank 10: seconds, added peak MB", ["m", *names])
        for size in [10**4, 10**5, 10**6]:
            results = [pool.apply(training, (name, size)) for name in names]
            row(f"{size:,}", *(f"{seconds:.2f} s, {memory} MB" for seconds, memory in results))
        columns = ["guide", "fit, s", "3 quantiles, s", "diagnose, s", "added peak MB"]
        header("Every default at m = 100,000", columns)
        for name in names[1:]:
            row(name, *pool.apply(whole_workflow, (name,)))


if __name__ == "__main__":
    main()
