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

from ..arguments import check_count
from ..guides.draws import copula_parts
from .objective import Objective
from .trainer import ERRATIC, Trainer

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
    parts = copula_parts(guide)
    if not parts:
        raise TypeError(
            "guide must be an AutoGaussianCopula, an AutoSkewNormalCopula or an AutoGuideList of "
            f"only those, but got {type(guide).__name__}. Train other guides with SVI."
        )
    with poutine.block():
        guide(*args, **kwargs)
    if not all(parameter.requires_grad for parameter in guide.parameters()):
        raise ValueError("guide has frozen parameters. Call guide.requires_grad_() to train it.")
    objective = Objective(partial(model, *args, **kwargs), parts)
    if broken := objective.survey.broken:
        raise ValueError(
            f"The log density of {broken} is NaN or infinite where the guide starts. Check the "
            "data for missing values, or give the guide another init_loc_fn."
        )
    if plates := objective.survey.fixed_subsets:
        raise ValueError(
            f"The caller picks the rows of plate {plates[0]!r}, so fit would see one minibatch "
            "only. Pass all of the data, with pyro.plate(..., subsample_size=...), or use SVI."
        )
    history = []
    with torch.no_grad(), tqdm(desc="fit", unit=" steps", disable=not progress_bar) as bar:
        trainer = Trainer(objective, max_steps)
        try:
            for elbo in trainer.run():
                history.append(elbo)
                bar.set_postfix_str(f"ELBO {elbo:.6g}", refresh=False)
                bar.update()
        finally:
            trainer.restore()
    # Skipped steps bias the fit towards the region in which the model can be evaluated.
    failures = sum(map(math.isnan, history[-_RECENT_STEPS:]))
    problem = ERRATIC if failures > _MAX_RECENT_FAILURES else trainer.problem
    if problem:
        message = f"fit stopped after {len(history)} steps: {problem}."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return FitResult(objective.final_estimate(), not problem, history)
