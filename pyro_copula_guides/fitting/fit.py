"""The public entry point."""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from tqdm.auto import tqdm

from ..arguments import check_optional_counts, model_keywords, shares_keywords
from ..density.validity import MovingSupportError
from ..modes.search import search_bar
from .loader import Loader
from .loader_trainer import LoaderTrainer
from .objective import Objective
from .parts import is_plain_copula, members
from .runaway import find_pinned, find_runaway
from .schedule import StopReason
from .set_up import check_trainable, checked_objective
from .settings import STEPS
from .start import start_in_best_mode
from .trainer import Trainer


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
    #: Whether the model's operations were recorded and replayed. If not, the next field says why.
    recorded: bool = field(default=False, repr=False)
    unrecorded_reason: str = field(default="", repr=False)


@shares_keywords("num_starts", "record", "batches")
def fit(
    model: Callable[..., Any],
    guide: Any,
    *args: Any,
    max_steps: int | None = None,
    progress_bar: bool = True,
    num_starts: int | None = None,
    record: bool = True,
    batches: Iterable[Any] | None = None,
    **kwargs: Any,
) -> FitResult:
    """Train a copula guide in place, with the model's own parameters, until the ELBO settles.

    A fresh guide with the default start is first put in the best mode that a search can find.
    If it does not settle, you get a :class:`ConvergenceWarning` and the best fit found. After
    Ctrl-C or an error in the model, the guide holds its last good state.

    :param model: A Pyro model. It need not broadcast, and may subsample its data or enumerate
        discrete sites.
    :param guide: A copula guide, or an ``AutoGuideList``, which may hold Pyro's guides too; fresh
        or already trained.
    :param args: Passed to the model, as are ``kwargs``.
    :param max_steps: The most gradient steps to take. By default 10,000, or with latents in a
        subsampled plate, enough to visit each 2,000 times.
    :param progress_bar: Whether to show progress.
    :param num_starts: The number of starts from which to search for the posterior's modes. By
        default it is 32, or fewer on a large model, and 1 switches the search off.
    :param record: Whether to record the tensor operations of a step and replay them, which is
        several times quicker.
    :param batches: A loader, in place of ``args``: any iterable that can be read again, whose
        items are the model's positional arguments. The model must scale each batch up to all of
        the data. With a ``DistributedSampler``, all processes train one guide. A model that
        declares this, ``record`` or ``num_starts`` gets it instead.
    """
    check_optional_counts(max_steps=max_steps, num_starts=num_starts)
    if batches is not None:
        loader = Loader(batches, args)
        return _fit_to_loader(model, guide, loader, model_keywords(kwargs), max_steps, progress_bar)
    objective = checked_objective(model, guide, args, model_keywords(kwargs), record)
    with objective.target:
        return _fit(objective, guide, max_steps, progress_bar, num_starts)


def _fit(
    objective: Objective,
    guide: Any,
    max_steps: int | None,
    progress_bar: bool,
    num_starts: int | None,
) -> FitResult:
    vectorized = objective.log_joint.vectorized
    with torch.no_grad():
        with search_bar(progress_bar) as bar:
            start_in_best_mode(objective, guide, num_starts, bar.update)
        trainer = Trainer(objective, max_steps)
        history = _follow(trainer, progress_bar, ", draw by draw" * bool(vectorized.loop_reason))
        elbo, stop, detail = final_verdict(objective, guide, trainer.stop, history)
    converged = _conclude(guide, stop, history, detail)
    looped, unrecorded = vectorized.loop_reason, objective.log_joint.why_unrecorded()
    return FitResult(elbo, converged, history, stop, not looped, looped, not unrecorded, unrecorded)


def _fit_to_loader(
    model: Any, guide: Any, loader: Loader, kwargs: Any, max_steps: int | None, progress_bar: bool
) -> FitResult:
    check_trainable(guide)
    with loader.processes.together():
        trainer = LoaderTrainer(model, guide, loader, kwargs, max_steps)
        history = _follow(trainer, progress_bar and loader.processes.rank == 0)
        elbo = float(trainer.estimates(trainer.good, 0).mean())
    stop = StopReason.ERRATIC if _is_erratic(elbo, history) else trainer.stop
    converged, why = _conclude(guide, stop, history), "the batches of a loader vary"
    return FitResult(elbo, converged, history, stop, False, why, False, why)


def _follow(trainer: Trainer | LoaderTrainer, progress_bar: bool, note: str = "") -> list[float]:
    history = []
    with tqdm(desc="fit", unit=" steps", disable=not progress_bar) as bar:
        try:
            for elbo in trainer.run():
                history.append(elbo)
                bar.set_postfix_str(f"ELBO {elbo:.6g}{note}", refresh=False)
                bar.update()
        finally:
            trainer.restore()
    return history


def _conclude(guide: Any, stop: StopReason, history: list[float], detail: str = "") -> bool:
    """Whether the fit has converged. If so the guide is told, and if not the user."""
    if stop is not StopReason.CONVERGED:
        message = f"fit stopped after {len(history)} steps: {stop.value}. {detail}".rstrip()
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
        return False
    for part in filter(is_plain_copula, members(guide)):
        part.mark_settled()
    return True


def _is_erratic(elbo: float, history: list[float]) -> bool:
    # Skipped steps bias the fit towards the region in which the model can be evaluated.
    failures = sum(map(math.isnan, history[-2 * STEPS.first_window :]))
    return failures > STEPS.comparisons or not math.isfinite(elbo)


def final_verdict(
    objective: Objective, guide: Any, stop: StopReason, history: list[float]
) -> tuple[float, StopReason, str]:
    """The ELBO and the reason to stop, once the fit has been checked, and any detail."""
    elbo, runaway = objective.final_estimate(), find_runaway(objective, members(guide))
    fault = objective.find_fault()
    if fault or _is_erratic(elbo, history):
        stop = StopReason.ERRATIC
    if stop is StopReason.ERRATIC:
        fault = fault or objective.find_fault(at_last_failure=True)
        if fault and (isinstance(fault, MovingSupportError) or objective.log_joint.raised(fault)):
            raise fault
        return elbo, stop, str(fault or "")
    if runaway:
        return elbo, StopReason.RUNAWAY, f"It is in site {runaway!r}."
    if pinned := find_pinned(members(guide)):
        return elbo, StopReason.OUT_OF_RANGE, f"It is in site {pinned!r}."
    return elbo, stop, ""
