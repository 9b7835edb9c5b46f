"""Each guide's SVI steps and memory as the latents grow, in a fresh process each time."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from pyro.optim import Adam

from examples.hierarchies import nile
from examples.simulated import one_way, one_way_data
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula

from .common import Problem, header, row, start, train

STEPS = 10
CASES: dict[str, tuple[Callable[..., Any], Callable[..., None]]] = {
    "Pyro's low-rank guide, rank 10": (partial(AutoLowRankMultivariateNormal, rank=10), one_way),
    "AutoGaussianCopula, rank 10": (partial(AutoGaussianCopula, rank=10), one_way),
    "AutoStructuredCopula, groups": (AutoStructuredCopula, one_way),
    "AutoStructuredCopula, a walk": (AutoStructuredCopula, nile),
}


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(name: str, size: int) -> str:
    make, model = CASES[name]
    train(Problem(model, (one_way_data(20),)), make(model), 2)  # pays for torch's lazy imports
    start()
    problem, guide = Problem(model, (one_way_data(size),)), make(model)
    svi = SVI(model, guide, Adam({"lr": 0.001}), Trace_ELBO())
    memory, times = peak_megabytes(), [time.process_time()]
    for _ in range(STEPS):
        svi.step(*problem.args)
        times.append(time.process_time())
    first, *later = (after - before for before, after in pairwise(times))
    step = 1000 * statistics.median(later)
    return f"{first:.1f} s, {step:.0f} ms, {peak_megabytes() - memory:.0f} MB"


def main() -> None:
    sizes = [10**3, 10**4, 10**5]
    header(
        "The first step, a later one, and the added memory",
        ["guide", *(f"{size:,}" for size in sizes)],
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in CASES:
            row(name, *(pool.apply(measure, (name, size)) for size in sizes))


if __name__ == "__main__":
    main()
