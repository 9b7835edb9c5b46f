"""The worst marginal, the ELBO and the seconds of a tool on every small problem with a reference.

Give ``--set preconditioners._MAX_JITTER=1e9`` to see what one of the package's settings is worth.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from examples import datasets
from examples.hierarchies import HIERARCHIES
from pyro_copula_guides import (
    AutoGaussianCopula,
    AutoStructuredCopula,
    diagnose,
    fit,
    infer,
    refine,
)

from .common import SMALL, Problem, header, problem_for, row, start
from .minibatches import by_subject
from .references import reference_for, worst_margin


def problems() -> Iterator[tuple[Any, ...]]:
    for name in [*HIERARCHIES, *SMALL]:
        kind = AutoGaussianCopula if name in SMALL else AutoStructuredCopula
        yield name, problem_for(name), reference_for(name), kind
    x, _, y = datasets.polypharmacy()
    problem = Problem(by_subject, (x.reshape(-1, 7, 8), y.reshape(-1, 7)))
    yield "minibatched", problem, reference_for("polypharmacy"), AutoStructuredCopula


@contextmanager
def overridden(assignment: str) -> Iterator[None]:
    """Such as ``adaptation._FIRST_WINDOW=20`` for a module's constant, or ``SIZE.chains=8,8``."""
    group, field, text = assignment.replace("=", ".", 1).split(".", 2)
    modules = [x for name, x in sys.modules.items() if name.startswith("pyro_copula_guides.")]
    owners = [module for module in modules if module.__name__.endswith(f".{group}")]
    owners += [vars(module)[group] for module in modules if group in vars(module)]
    settings = next(owner for owner in owners if hasattr(owner, field))
    usual = getattr(settings, field)
    is_tuple = isinstance(usual, tuple)
    values = tuple(type(usual[0] if is_tuple else usual)(float(x)) for x in text.split(","))
    with mock.patch.dict(vars(settings), {field: values if is_tuple else values[0]}):
        yield


def run_with_settings(parser: argparse.ArgumentParser, study: Callable[[Any], None]) -> None:
    """Adds the options that the studies of a user's own loop share, and runs one."""
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set", action="append", default=[], metavar="OWNER.name=value")
    chosen = parser.parse_args()
    warnings.filterwarnings("ignore", "(?!.*no warm start)")
    with ExitStack() as stack:
        for each in chosen.set:
            stack.enter_context(overridden(each))
        study(chosen)


def by_fit(model: Any, args: Any, kind: Any) -> tuple[Any, Callable[[], Any]]:
    """The draws, and what gives the last column without being timed."""
    fit(model, guide := kind(model), *args, progress_bar=False)
    return guide.sample_posterior(8000), lambda: diagnose(model, guide, *args, num_starts=1).elbo


def by_refine(model: Any, args: Any, kind: Any) -> tuple[Any, Callable[[], Any]]:
    fit(model, guide := kind(model), *args, max_steps=300, progress_bar=False)
    result = refine(model, guide, *args, progress_bar=False)
    return result.samples, lambda: result.converged


def by_infer(model: Any, args: Any, kind: Any) -> tuple[Any, Callable[[], Any]]:
    result = infer(model, *args, progress_bar=False)
    return result.samples, lambda: result.converged


TOOLS = {"fit": by_fit, "refine": by_refine, "infer": by_infer}


def main(tool: str, names: list[str], seeds: int) -> None:
    last = "ELBO" if tool == "fit" else "converged"
    header(f"{tool}, with its defaults", ["problem", "seed", "worst marginal", last, "seconds"])
    for name, (model, args), reference, kind in problems():
        for seed in range(seeds if not names or name in names else 0):
            start(seed)
            began = time.process_time()
            draws, summary = TOOLS[tool](model, args, kind)
            seconds = time.process_time() - began
            row(name, seed, f"{worst_margin(draws, reference):.3f}", summary(), seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the problems to run; by default all")
    parser.add_argument("--tool", choices=TOOLS, default="fit")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set", action="append", default=[], metavar="OWNER.name=value")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with ExitStack() as stack:
        for each in options.set:
            stack.enter_context(overridden(each))
        main(options.tool, options.names, options.seeds)
