"""How often ``diagnose`` and ``refine`` pass a fit, against how far off it really is."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from examples.datasets import reference_posterior
from examples.hierarchies import HIERARCHIES
from examples.reference_models import REFERENCE_MODELS
from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
    diagnose,
    refine,
)

from .common import Problem, header, row, start, timed_fit
from .fit_accuracy import by_stan_name
from .hierarchies import problem_for
from .references import Reference, reference_for, summarize, worst_margin

GUIDES = [AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula]
#: ``fit`` is stopped after this many steps, and then run to its end.
BUDGETS = [60, 200, None]
REFINE_STEPS = 1500
BANDS = {"within 0.07": (0.0, 0.07), "0.07 to 0.2": (0.07, 0.2), "over 0.2": (0.2, float("inf"))}
Draws = dict[str, Tensor]


def cases() -> Iterator[tuple[str, Problem, Reference, Callable[[Draws], Draws]]]:
    for name in HIERARCHIES:
        yield name, problem_for(name), reference_for(name), dict
    for name, model in REFERENCE_MODELS.items():
        data, draws = reference_posterior(name)
        yield name, Problem(model, (data,)), summarize(draws), by_stan_name


def rates(title: str, results: list[tuple[float, bool]]) -> None:
    header(title, ["worst margin", "fits", "passed"])
    for band, (low, high) in BANDS.items():
        passed = [verdict for error, verdict in results if low < error <= high]
        row(band, len(passed), sum(passed))


def main(tool: str, show_each: bool) -> None:
    warnings.simplefilter("ignore")
    results: list[tuple[float, bool]] = []
    report: Any
    for name, problem, reference, rename in cases():
        for kind in GUIDES:
            for budget in BUDGETS if tool == "diagnose" else BUDGETS[:1]:
                start()
                guide: Any = kind(problem.model)
                timed_fit(problem, guide, max_steps=budget)
                if tool == "diagnose":
                    report = diagnose(problem.model, guide, *problem.args)
                    draws, passed = guide.sample_posterior(8000), bool(report.reliable)
                else:
                    options: dict[str, Any] = {"max_steps": REFINE_STEPS, "progress_bar": False}
                    report = refine(problem.model, guide, *problem.args, **options)
                    draws, passed = report.samples, report.converged
                results.append((worst_margin(rename(draws), reference), passed))
                if show_each:
                    lines = (" ".join(line.split()) for line in str(report).splitlines()[:5])
                    row(name, kind.__name__, budget, f"{results[-1][0]:.3f}", passed, *lines)
    rates(f"What {tool} passes", results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tool", choices=["diagnose", "refine"])
    parser.add_argument("--each", action="store_true", help="show every fit")
    options = parser.parse_args()
    main(options.tool, options.each)
