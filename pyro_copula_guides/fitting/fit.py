"""The public entry point."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from pyro import poutine
from tqdm.auto import tqdm

from ..arguments import check_count, warns_of_shared_keywords
from ..guides.sampler import centre, copula_parts, survey_for
from ..model.log_joint import LogJoint
from ..model.validity import MovingSupportError
from .objective import Objective
from .runaway import find_runaway
from .schedule import StopReason
from .trainer import Trainer

_RECENT_STEPS, _MAX_RECENT_FAILURES = 100, 10


class ConvergenceWarning(UserWarning):
    """``fit`` stopped before the ELBO had settled."""


@dataclass(frozen=True)
class FitResult:
    """What :func:`fit` returns. The fit itself is in the guide."""

    #: A quick estimate of the final ELBO; :func:`diagnose` gives a precise one.
    elbo: float
    #: Whether the ELBO stopped rising. That does not say how close the guide is to the posterior.
    converged: bool
    #: The ELBO estimate at each gradient step; NaN where the step was skipped.
    history: list[float] = field(repr=False)
    #: Why it stopped.
    stop_reason: StopReason | None = None
    #: Whether the model ran at many draws at once. If not, ``loop_reason`` says why.
    vectorized: bool = True
    loop_reason: str = field(default="", repr=False)


@warns_of_shared_keywords
def fit(
    model: Callable[..., Any],
    guide: Any,
    *args: Any,
    max_steps: int = 10_000,
    progress_bar: bool = True,
    **kwargs: Any,
) -> FitResult:
    """Train a copula guide in place, with the model's own parameters, until the ELBO settles.

    If it does not settle, you get a :class:`ConvergenceWarning` and the best fit found. After
    Ctrl-C or an error in the model, the guide holds its last good state.

    :param model: A Pyro model. It need not broadcast, and may subsample its data or enumerate
        discrete sites.
    :param guide: A copula guide, or an ``AutoGuideList`` of them; fresh or already trained.
    :param args: Passed to the model, as are ``kwargs``.
    :param max_steps: The most gradient steps to take.
    :param progress_bar: Whether to show progress.
    """
    check_count("max_steps", max_steps)
    objective = _checked_objective(model, guide, args, kwargs)
    many, history = objective.log_joint.many, []
    with torch.no_grad(), tqdm(desc="fit", unit=" steps", disable=not progress_bar) as bar:
        trainer = Trainer(objective, max_steps)
        try:
            for elbo in trainer.run():
                history.append(elbo)
                note = ", draw by draw" if many.loop_reason else ""
                bar.set_postfix_str(f"ELBO {elbo:.6g}{note}", refresh=False)
                bar.update()
        finally:
            trainer.restore()
        elbo, stop, detail = _final_verdict(objective, trainer.stop, history)
    if stop is not StopReason.CONVERGED:
        message = f"fit stopped after {len(history)} steps: {stop.value}. {detail}".rstrip()
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    converged = stop is StopReason.CONVERGED
    return FitResult(elbo, converged, history, stop, not many.loop_reason, many.loop_reason)


def _checked_objective(model: Any, guide: Any, args: Any, kwargs: Any) -> Objective:
    parts = copula_parts(guide)
    if not parts:
        raise TypeError(
            "guide must be a copula guide that does not override how it draws, or an "
            f"AutoGuideList of those, but got {type(guide).__name__}. Train other guides with SVI."
        )
    with poutine.block(), torch.no_grad():
        guide(*args, **kwargs)
    if not all(parameter.requires_grad for parameter in guide.parameters()):
        raise ValueError("guide has frozen parameters. Call guide.requires_grad_() to train it.")
    start = centre(parts)
    survey = survey_for(guide, partial(model, *args, **kwargs), start)
    survey.check_usable()
    return Objective(LogJoint(survey, start), parts)


def _final_verdict(
    objective: Objective, stop: StopReason, history: list[float]
) -> tuple[float, StopReason, str]:
    """The ELBO and the reason to stop, once the fit has been checked, and any detail."""
    log_joint = objective.log_joint
    values, weights = objective.final_draws()
    elbo, fault = float(weights.mean()), log_joint.find_fault(values, weights)
    # Skipped steps bias the fit towards the region in which the model can be evaluated.
    failures = sum(map(math.isnan, history[-_RECENT_STEPS:]))
    if fault or failures > _MAX_RECENT_FAILURES or not math.isfinite(elbo):
        stop = StopReason.ERRATIC
    if stop is StopReason.ERRATIC:
        fault = fault or objective.last_fault()
        if fault and (isinstance(fault, MovingSupportError) or log_joint.raised(fault)):
            raise fault
        return elbo, stop, str(fault or "")
    if site := find_runaway(objective.parts, log_joint, values):
        return elbo, StopReason.RUNAWAY, f"It is in site {site!r}."
    return elbo, stop, ""
