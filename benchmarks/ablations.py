"""What each mechanism is worth: one row for each setting that switches one off or moves it far.

All rows share their seeds and their fitted guides. The cost is relative to the first row's.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple
from unittest import mock

from examples.hierarchies import HIERARCHIES
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, diagnose, refine
from pyro_copula_guides.sampling import chains

from .common import SMALL, Problem, header, problem_for, row, start, timed_fit
from .quick import overridden
from .references import reference_for, worst_margin

CHAINS = [
    "SIZE.chains=8,8",
    "ADAPTATION.max_step=1.5",
    "chains._STEP_JITTER=0.84,0.86",
    "adaptation._FIRST_WINDOW=20",
    "adaptation._POOLED_WINDOWS=1",
    "LIMITS.max_dense=0",
    "metric._DIRECTIONS=8",
    "metric._MIN_STRETCH=1",
    "metric._MIN_STRETCH=1e9",
    "adaptation._ENOUGH_JUMP=2",
    "adaptation._WORTHWHILE_GAIN=1",
    "ADAPTATION.warm_up_share=0",
    "ADAPTATION.trial_windows=4",
    "ADAPTATION.costly=1e9",
    "rounds._COST_OF_SAFETY=0",
    "adaptation._RESCUE_WINDOWS=0",
    "ADAPTATION.max_depth=0",
    "ADAPTATION.min_periods=0",
    "convergence._CLOSELY_CHECKED=1e6",
    "CHECKS.blocked=1,1",
    "rounds._MAX_SHORTFALL=1",
    "rounds._EXTENSION_MARGIN=1",
    "rounds._HOPELESS_EXCESS=1e9",
    "rounds._STALLED_SHARE=0",
]
FIT = ["preconditioners._HIDDEN_MIXING=0", "objective._FAR_OFF=1e9", "no pool"]
VERDICT = [
    "VERDICT.max_shift=0.2",
    "VERDICT.max_divergence=1e9",
    "VERDICT.nearly_exact=2",
    "VERDICT.min_effective_to_pass=0",
]


class Result(NamedTuple):
    error: float
    passed: bool
    cost: float


Case = Callable[[], Result]


def fitted(name: str, kind: Any, steps: int) -> tuple[Problem, Any]:
    start()
    problem = problem_for(name)
    timed_fit(problem, guide := kind(problem.model), max_steps=steps)
    return problem, guide


def chain_cases() -> Iterator[Case]:
    """Fair guides, and poor ones that leave the chains a funnel. The cost is in gradients."""
    fair = ["schools", "radon", "radon_noncentred", "batting", "nile", "pilots", "polypharmacy"]
    poor = ["schools", "eight_schools", "earnings", "batting", "nile", "pilots"]
    plans = [(name, AutoStructuredCopula, 300) for name in fair]
    for name, kind, steps in plans + [(name, AutoGaussianCopula, 60) for name in poor]:
        case = fitted(name, kind, steps)

        def run(name: str = name, case: Any = case) -> Result:
            ((model, args), guide), spend = case, chains.Budget.spend
            with mock.patch.object(chains.Budget, "spend", autospec=True, side_effect=spend) as spy:
                found = refine(model, guide, *args, num_starts=1, progress_bar=False)
            cost = sum(call.args[-1] for call in spy.call_args_list)
            return Result(worst_margin(found.samples, reference_for(name)), found.converged, cost)

        yield run


def fit_cases() -> Iterator[Case]:
    """The cost is in seconds."""
    for name in ["schools", "radon", "nile", "volatility", "drivers", "sparse", "motorcycle"]:

        def run(name: str = name) -> Result:
            problem, began = problem_for(name), time.process_time()
            timed_fit(problem, guide := AutoStructuredCopula(problem.model))
            seconds = time.process_time() - began
            error = worst_margin(guide.sample_posterior(8000), reference_for(name))
            return Result(error, guide.is_settled, seconds)

        yield run


def verdict_cases() -> Iterator[Case]:
    """Fits that are cut short, so that they are of every quality."""
    for name in [*HIERARCHIES, *SMALL]:
        for kind in [AutoGaussianCopula, AutoStructuredCopula]:
            for steps in [60, 300]:
                problem, guide = fitted(name, kind, steps)
                error = worst_margin(guide.sample_posterior(8000), reference_for(name))

                def run(problem: Any = problem, guide: Any = guide, error: float = error) -> Result:
                    report = diagnose(problem.model, guide, *problem.args, num_starts=1)
                    return Result(error, bool(report.reliable), 1.0)

                yield run


def changed(setting: str) -> Any:
    if setting == "no pool":
        return mock.patch("pyro_copula_guides.recording.recorded.share_memory")
    return overridden(setting) if setting else nullcontext()


def compare(cases: list[Case], settings: list[str]) -> None:
    columns = ["setting", "passed", "of those, over 0.2", "worst that passed", "mean error"]
    header(f"{len(cases)} cases", [*columns, "cost", "worst cost", "cases changed"])
    usual: list[Result] = []
    for setting in ["", *settings]:
        results = []
        for seed, case in enumerate(cases):
            start(seed)
            with changed(setting):
                results.append(case())
        usual = usual or results
        pairs = list(zip(results, usual, strict=True))
        errors = [result.error for result in results if result.passed]
        ratios = [now.cost / before.cost for now, before in pairs]
        passes = len(errors), sum(error > 0.2 for error in errors), max(errors)
        costs = statistics.geometric_mean(ratios), max(ratios)
        changes = sum(now[:2] != before[:2] for now, before in pairs)
        row(setting or "as it is", *passes, f"{statistics.fmean(errors):.3f}", *costs, changes)


STUDIES = {
    "chains": (chain_cases, CHAINS),
    "fit": (fit_cases, FIT),
    "verdict": (verdict_cases, VERDICT),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument(
        "settings", nargs="*", help="such as whitening._RIDGE=0; by default the usual"
    )
    parser.add_argument("--base", default="", help="a setting that all rows share")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    make_cases, settings = STUDIES[options.study]
    with changed(options.base):
        compare(list(make_cases()), options.settings or settings)
