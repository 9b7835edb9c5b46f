"""Each guide under the plainest loop: Adam at a constant rate, with one draw a step.

``accuracy`` scores the worst marginal on real posteriors, and says when it came within 0.2.
``losses`` gives the final loss on the models of ``examples/own_loop.py``.
"""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.infer import SVI, Trace_ELBO, autoguide
from pyro.optim import Adam

from examples import own_loop
from examples.hierarchies import HIERARCHIES
from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
    init_to_typical,
)

from .common import SMALL, header, row, start
from .compare import as_written, draws_of, for_a_guide
from .quick import run_with_settings
from .references import reference_for, worst_margin, worst_tail

#: Pyro's guides get our default start, since theirs fails on improper priors.
GUIDES: dict[str, Callable[..., Any]] = {
    "normal": partial(autoguide.AutoNormal, init_loc_fn=init_to_typical),
    "low-rank": partial(autoguide.AutoLowRankMultivariateNormal, init_loc_fn=init_to_typical),
    "normal-margins": partial(AutoGaussianCopula, transform="identity"),
    "gaussian": AutoGaussianCopula,
    "skew": AutoSkewNormalCopula,
    "structured": AutoStructuredCopula,
    "gaussian-cold": partial(AutoGaussianCopula, warm_start=False),
    "structured-cold": partial(AutoStructuredCopula, warm_start=False),
}
GOOD, LOSS_DRAWS = 0.2, 320


def accuracy_run(name: str, kind: str, rate: float, steps: int) -> tuple[float, ...]:
    """Give the first and last errors, the tails' error, and the seconds to those and to 0.2."""
    model, args = problem = for_a_guide(name)
    guide = GUIDES[kind](model)
    svi, errors, seconds = SVI(model, guide, Adam({"lr": rate}), Trace_ELBO()), [], [0.0]
    for count in [1, steps // 4 - 1, *[steps // 4] * 3]:
        began = time.process_time()
        for _ in range(count):
            svi.step(*args)
        seconds.append(seconds[-1] + time.process_time() - began)
        errors.append(
            worst_margin(draws := as_written(draws_of(problem, guide)), reference_for(name))
        )
    good = [spent for spent, error in zip(seconds[1:], errors, strict=True) if error < GOOD]
    tail = worst_tail(draws, reference_for(name))
    return errors[0], errors[-1], tail, seconds[1], seconds[-1], min(good, default=math.inf)


def accuracy(options: argparse.Namespace) -> None:
    columns = ["first step", "last step, by seed", "tails", "seconds: first step", "all", "to 0.2"]
    header("Worst marginal", ["model", "guide", "rate", *columns])
    for name in options.models or [*SMALL, *HIERARCHIES]:
        ours = ["normal-margins", "gaussian"] if name in SMALL else ["structured"]
        for kind in options.guides or ["low-rank", *ours]:
            for rate in options.rates:
                runs = []
                for seed in range(options.seeds):
                    start(seed)
                    try:
                        runs.append(accuracy_run(name, kind, rate, options.steps))
                    except (ValueError, torch.linalg.LinAlgError):
                        runs.append((math.nan,) * 6)
                first, last, tails, *seconds = zip(*runs, strict=True)
                each = " ".join(f"{error:.2f}" for error in last)
                row(
                    name,
                    kind,
                    str(rate),
                    max(first),
                    each,
                    max(tails),
                    *map(statistics.median, seconds),
                )


def final_loss(name: str, kind: str, rate: float, steps: int, seed: int) -> float:
    start()
    model, arguments = own_loop.CASES[name]()
    start(seed)
    svi = SVI(model, GUIDES[kind](model), Adam({"lr": rate}), Trace_ELBO())
    try:
        for step in range(steps):
            svi.step(*arguments(step))
        return statistics.fmean(svi.evaluate_loss(*arguments(steps + i)) for i in range(LOSS_DRAWS))
    except (ValueError, torch.linalg.LinAlgError):
        return math.nan


def losses(options: argparse.Namespace) -> None:
    kinds, seeds = options.guides or list(GUIDES), range(options.seeds)
    header("Final loss, mean over the seeds", ["model", "rate", *kinds])
    for name in options.models or own_loop.CASES:
        for rate in options.rates:
            runs = ([final_loss(name, k, rate, options.steps, s) for s in seeds] for k in kinds)
            row(name, str(rate), *map(statistics.fmean, runs))


if __name__ == "__main__":
    studies = {study.__name__: study for study in (accuracy, losses)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--models", nargs="+")
    parser.add_argument("--guides", nargs="+", choices=GUIDES)
    parser.add_argument("--rates", nargs="+", type=float, default=[0.003, 0.01, 0.05])
    parser.add_argument("--steps", type=int, default=1000)
    run_with_settings(parser, lambda chosen: studies[chosen.study](chosen))
