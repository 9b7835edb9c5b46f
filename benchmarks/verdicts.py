"""How often ``diagnose`` and ``refine`` pass a fit, against how far off it really is."""

import argparse
import warnings
from typing import Any

from examples.hierarchies import HIERARCHIES
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, diagnose, refine

from .common import SMALL, header, problem_for, row, start, timed_fit
from .references import reference_for, worst_margin

GUIDES = [AutoGaussianCopula, AutoStructuredCopula]
#: The fits are cut short, so that they are of every quality, and so are the chains.
FIT_STEPS, REFINE_STEPS = {"diagnose": [60, 300], "refine": [60]}, 3000
BANDS = {"within 0.1": (0.0, 0.1), "0.1 to 0.2": (0.1, 0.2), "over 0.2": (0.2, float("inf"))}


def judged(tool: str, name: str, kind: Any, steps: int) -> tuple[float, bool, bool]:
    """The worst marginal, whether the tool passed it, and whether it saw another mode."""
    start()
    model, args = problem = problem_for(name)
    guide = kind(model)
    timed_fit(problem, guide, max_steps=steps)
    report: Any
    if tool == "diagnose":
        report = diagnose(model, guide, *args)
        draws, passed = guide.sample_posterior(8000), bool(report.reliable)
    else:
        report = refine(model, guide, *args, max_steps=REFINE_STEPS, progress_bar=False)
        draws, passed = report.samples, report.converged
    return worst_margin(draws, reference_for(name)), passed, "Another mode" in str(report)


def main(tool: str) -> None:
    warnings.simplefilter("ignore")
    header("Each fit", ["model", "guide", "steps", "worst marginal", "passed", "another mode"])
    results = []
    for name in [*HIERARCHIES, *SMALL]:
        for kind in GUIDES:
            for steps in FIT_STEPS[tool]:
                results.append(judged(tool, name, kind, steps))
                row(name, kind.__name__, steps, *results[-1])
    header(f"What {tool} passes", ["worst marginal", "runs", "passed"])
    for band, (low, high) in BANDS.items():
        passed = [verdict for error, verdict, _ in results if low < error <= high]
        row(band, len(passed), sum(passed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tool", choices=list(FIT_STEPS))
    main(parser.parse_args().tool)
