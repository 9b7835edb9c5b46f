"""The worst error of a 2.5% or 97.5% quantile on small skewed posteriors, in standard deviations.

Each guide is trained by 1,000 steps of Adam, and by ``fit``. A cell has the worst seed of both.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam
from torch import Tensor

from examples.skewed import SKEWED
from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula

from .common import Problem, header, row, start, timed_fit
from .optimum import TAILS, Posterior
from .quick import run_with_settings

#: Each guide, and the margins of the Gaussian copula whose optimum it should reach.
GUIDES: dict[str, tuple[Callable[..., Any], str | None]] = {
    "normal": (partial(AutoGaussianCopula, transform="identity"), None),
    "gaussian": (AutoGaussianCopula, "yeo_johnson"),
    "g_and_h": (partial(AutoGaussianCopula, transform="g_and_h"), "g_and_h"),
    "skew": (AutoSkewNormalCopula, None),
    "structured": (AutoStructuredCopula, None),
}


def by_svi(problem: Problem, guide: Any, rate: float) -> None:
    svi = SVI(problem.model, guide, Adam({"lr": rate}), Trace_ELBO())
    for _ in range(1000):
        svi.step(*problem.args)


def cells(problem: Problem, posterior: Posterior, name: str, options: Any) -> list[str]:
    """The guide's errors. Where its family's optimum is known, that one's and the gap follow."""
    kind, margins = GUIDES[name]
    runs: list[list[Tensor]] = []
    for train in (partial(by_svi, rate=options.rate), timed_fit):
        runs.append([])
        for seed in range(options.seeds):
            start(seed)
            train(problem, guide := kind(problem.model))
            runs[-1].append(posterior.columns(guide.quantiles(TAILS)))

    def worst(goal: Tensor) -> str:
        return ", ".join(f"{max(posterior.distance(x, goal) for x in way):.2f}" for way in runs)

    if margins is None:
        return [worst(posterior.exact)]
    best = posterior.optimum(margins)
    return [worst(posterior.exact), f"{posterior.distance(best, posterior.exact):.2f}", worst(best)]


def main(options: argparse.Namespace) -> None:
    columns = ["model"]
    for name in options.guides:
        columns += [name, "its optimum", "from that"] if GUIDES[name][1] else [name]
    header("The worst tail, under SVI and by fit", columns)
    for name in options.models or SKEWED:
        model, load = SKEWED[name]
        problem, posterior = Problem(model, load()), Posterior(model, load())
        row(name, *(x for kind in options.guides for x in cells(problem, posterior, kind, options)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    usual = [name for name in GUIDES if name != "g_and_h"]
    parser.add_argument("--guides", nargs="+", choices=GUIDES, default=usual)
    parser.add_argument("--rate", type=float, default=0.01)
    run_with_settings(parser, main)
