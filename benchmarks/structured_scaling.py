"""The structured guide's set-up and step, from 1e3 to 1e5 latents, each in a fresh process."""

import multiprocessing
import time

from examples.hierarchies import nile
from examples.simulated import one_way, one_way_data
from pyro_copula_guides import AutoStructuredCopula

from .common import Problem, header, row, start, svi_steps, train
from .scaling import peak_megabytes

MODELS = {"groups": one_way, "walk": nile}
STEPS = 20


def measure(name: str, size: int) -> tuple[float, float, int]:
    model = MODELS[name]
    train(Problem(model, (one_way_data(10),)), AutoStructuredCopula(model), 2)  # lazy imports
    start()
    problem, guide = Problem(model, (one_way_data(size),)), AutoStructuredCopula(model)
    memory, began = peak_megabytes(), time.perf_counter()
    guide(*problem.args)
    ready = time.perf_counter()
    list(svi_steps(problem, guide, STEPS, first_rate=0.001))
    step = 1000 * (time.perf_counter() - ready) / STEPS
    return ready - began, step, round(peak_megabytes() - memory)


def main() -> None:
    header("AutoStructuredCopula", ["model", "latents", "set-up, s", "SVI step, ms", "added MB"])
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name in MODELS:
            for size in [10**3, 10**4, 10**5]:
                row(name, f"{size:,}", *pool.apply(measure, (name, size)))


if __name__ == "__main__":
    main()
