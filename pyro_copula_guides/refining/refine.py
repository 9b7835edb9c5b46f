"""The public entry point."""

import numbers
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from tqdm.auto import tqdm

from ..arguments import (
    check_count,
    check_memory,
    check_optional_counts,
    model_keywords,
    shares_keywords,
)
from ..context import inside_handlers
from ..density.survey import InspectedModel
from ..density.target import ModelTarget
from ..devices import seeded
from ..discrete.posterior import draw_discrete
from ..draws.describe import describe, kept_arguments
from ..fitting import ConvergenceWarning
from ..fitting.parts import Sampler, copula_parts, prepare
from ..model.sites import Values
from ..modes.missing import Findings, check_for_missing_mass
from ..modes.search import plan_search, search_bar
from ..sampling.chains import Budget
from .ladder import Run, sample
from .plan import Plan
from .report import report
from .result import RefineResult

_REMEDY = " Fit the guide further, try AutoStructuredCopula, or raise max_steps."


@shares_keywords("num_starts", "num_chains", "target_accept", "record")
@torch.no_grad()
def refine(
    model: Callable[..., Any],
    guide: Any,
    *args: Any,
    num_samples: int = 4000,
    max_steps: int | None = None,
    progress_bar: bool = True,
    num_starts: int | None = None,
    num_chains: int | None = None,
    target_accept: float = 0.8,
    record: bool = True,
    **kwargs: Any,
) -> RefineResult:
    """Draw from the exact posterior, with many short Hamiltonian chains that start from a guide.

    The chains run in the guide's noise, or leave the guide behind if it is too poor to help. They
    go on until their diagnostics pass. If they cannot pass, or after Ctrl-C, you get a
    :class:`ConvergenceWarning` and the draws so far. The guide is left as it was. There is also a
    search for modes that the chains have missed, and the run does not converge if one matters.

    :param model: A Pyro model. If Pyro subsamples its data, all of the data are used here.
    :param guide: A copula guide, or an ``AutoGuideList`` of them. A better fit is quicker.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws, over all chains.
    :param max_steps: The most gradient evaluations for each chain. By default the chains share
        about two million.
    :param progress_bar: Whether to show progress.
    :param num_starts: As in :func:`fit`.
    :param num_chains: By default there are up to 80 chains, and as few as 8 on a large model.
    :param target_accept: The share of transitions that should be accepted. A higher one means
        shorter steps. Chains that diverge also mix in far shorter ones by themselves.
    :param record: As in :func:`fit`. A model that declares this or any of the three options
        before it gets the keyword instead.
    """
    kwargs = model_keywords(kwargs)
    check_count("num_samples", num_samples)
    check_optional_counts(max_steps=max_steps, num_starts=num_starts, num_chains=num_chains)
    check_target_accept(target_accept)
    if not copula_parts(guide):
        raise TypeError(
            "guide must be a copula guide that does not override how it draws, or an "
            f"AutoGuideList of only those, but got {type(guide).__name__}."
        )
    with inside_handlers(model, guide) as handled:
        sampler = Sampler(guide, *args, **kwargs)
        check_memory(num_samples, sum(value.numel() for value in sampler.example.values()))
        with prepare(handled, args, kwargs, guide, sampler.example, record=record) as target:
            _check_exact(target)
            plan_search(target, num_starts)  # which refuses too many before the chains have run
            plan = Plan.for_model(target, num_samples, num_chains, max_steps, target_accept)
            with tqdm(desc="refine", unit=" steps", disable=not progress_bar) as bar:
                budget = Budget(plan.max_steps, bar.update)
                last = sample(Run(target, plan.warmup(target, sampler.parts, budget)))
            result = report(target, sampler.parts, last, num_samples)
            remedy = _REMEDY if result.problems else ""
            if not last.was_interrupted:
                findings = Findings(problems=("The search for other modes was stopped early.",))
                with search_bar(progress_bar) as bar, suppress(KeyboardInterrupt):
                    findings = check_for_missing_mass(
                        target, last.with_evidence, num_starts, bar.update
                    )
                result = result.with_findings(*findings)
            result = replace(result, **_about(model, result.samples, target))
    result = replace(result, arguments=kept_arguments(args, kwargs))
    warn_unless_converged("refine", result, remedy)
    return result


def _about(model: Any, samples: Values, inspected: InspectedModel) -> dict[str, Any]:
    """What tables and predictions need."""
    enumerated = {}
    # The chains' draws must not be lost. Without these, a prediction would use the prior.
    try:
        with seeded(0):
            enumerated = draw_discrete(inspected, samples) if inspected.enumerated else {}
    except (ValueError, RuntimeError, IndexError, KeyError):
        return {}
    fields = {"model": model, "enumerated": enumerated, "parameters": inspected.parameter_values()}
    return fields | describe(samples | enumerated, inspected, inspected.run_model)


def warn_unless_converged(tool: str, result: RefineResult, remedy: str = "") -> None:
    if result.problems:
        message = f"{tool} has not converged. {' '.join(result.problems)}{remedy}"
        warnings.warn(message, ConvergenceWarning, stacklevel=5)


def check_target_accept(value: float) -> None:
    if not (isinstance(value, numbers.Real) and 0 < value < 1):
        raise ValueError(f"target_accept must be a number between 0 and 1, but got {value!r}.")


def _check_exact(target: ModelTarget) -> None:
    target.check_usable()
    if noise := target.why_inexact():
        raise ValueError(
            f"refine needs an exact log density, but {noise}. Pass all of the data, and make any "
            "noise in the model a latent site."
        )
