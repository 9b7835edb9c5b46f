"""A bounded share of ``fit``, for a guide's first training call."""

import math
import statistics
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.runtime import _ENUM_ALLOCATOR

from ..density.log_joint import LogJoint
from ..density.vectorized import pick, stack
from ..discrete.check import check_sum
from ..discrete.marking import MarkDiscrete
from ..model.minibatches import first_rows
from ..model.placing import SetLatents
from ..model.sites import Values, outer_scale, unblocked
from ..numerics import own_random_state, seeded
from .objective import Objective
from .schedule import StopReason
from .set_up import checked_objective
from .settings import LOADER, WARM_START
from .start import start_in_best_mode
from .trainer import Trainer


class NoWarmStartError(Exception):
    """Its message says why."""


def warm_start(guide: Any, args: Any, kwargs: Any, scale: float, shards: int) -> str:
    """Fit a guide, or a list of guides, briefly. Returns why that was not done, if it was not.

    :param scale: What ``poutine.scale`` around the guide multiplies it by.
    :param shards: The number of processes that share the data.
    """
    with _apart_from_the_loss():
        try:
            model = MarkDiscrete()(unblocked(guide.model))
            objective = checked_objective(model, guide, args, kwargs)
            with objective.target:
                _check_shows_posterior(objective.log_joint, scale, shards)
                _train(objective, guide)
        except NoWarmStartError as reason:
            return str(reason)
        except Exception as error:  # training meets any fault of the model's by itself
            return f"it failed: {error}"
    return ""


def start_on_one_batch(model: Any, guide: Any, args: Any, kwargs: Any) -> bool:
    """Fit a guide briefly to a batch that the model scales up. Says whether that was done.

    The location is then only rough, but the spread, which sets the units of later steps, is right.
    """
    with _apart_from_the_loss(), suppress(Exception):  # training meets any fault by itself
        objective = checked_objective(model, guide, args, kwargs, is_one_batch=True)
        if objective.survey.size > LOADER.data_per_latent * objective.latent_dim:
            with objective.target:
                _train(objective, guide)
            return True
    return False


def log_density_at(guide: Any, values: Values, args: Any, kwargs: Any) -> float:
    """A fingerprint of the model and its data, which the order of the rows does not change."""
    with _apart_from_the_loss(), seeded(0), suppress(Exception):
        with poutine.trace() as tracer, SetLatents(values):
            unblocked(guide.model)(*args, **kwargs)
        return float(tracer.trace.log_prob_sum())
    return math.nan


@contextmanager
def _apart_from_the_loss() -> Iterator[None]:
    """The loss that called the guide must find its handlers and random numbers as they were."""
    enumeration = vars(_ENUM_ALLOCATOR).copy()
    try:
        with (
            poutine.block(),
            torch.no_grad(),
            own_random_state(),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore")
            yield
    finally:
        vars(_ENUM_ALLOCATOR).update(enumeration)


def _check_shows_posterior(log_joint: LogJoint, scale: float, shards: int) -> None:
    survey = log_joint.survey
    if survey.partial_plates:
        raise NoWarmStartError(f"the caller picks the rows of plate {survey.partial_plates[0]!r}")
    if log_joint.is_random:
        raise NoWarmStartError("the model gives another result on each run")
    if survey.parameters or _follows_other_leaves(log_joint):
        raise NoWarmStartError("the model has parameters of its own")
    scales = {site["name"]: outer_scale([site]) for site in survey.sites}
    log_joint.undo_scale(scale)
    for name, own in scales.items():
        if not 0.999 < own / log_joint.unit < 1.001 * shards:
            raise NoWarmStartError(f"site {name!r} is scaled, as for annealing or for one batch")
    if survey.enumerated:
        check_sum(survey)


@torch.enable_grad()
def _follows_other_leaves(log_joint: LogJoint) -> bool:
    """A network that is trained by ``torch.optim`` need not be known to Pyro."""
    survey, rows = log_joint.survey, first_rows(log_joint.survey.minibatched)
    values = survey.cut_to_rows(pick(survey.test_points(), 0), rows)
    return log_joint(stack([values]), stack([rows])).requires_grad


def _train(objective: Objective, guide: Any) -> None:
    steps = _affordable_steps(objective)
    if steps < WARM_START.min_steps * objective.batches_per_epoch:
        raise NoWarmStartError("the model is too large for one; call fit")
    start_in_best_mode(objective, guide, None, lambda: None, WARM_START.search_size)
    trainer = Trainer(objective, steps, hurry=True)
    for _ in trainer.run():
        if trainer.is_nearly_done:
            break
    trainer.restore()
    if trainer.stop is StopReason.ERRATIC or _has_wild_draws(objective):
        raise NoWarmStartError("the model's log density was NaN, infinite or erratic")
    objective.finish()


def _has_wild_draws(objective: Objective) -> bool:
    """A short fit can end too wide beside a steep wall. SVI does better to grow towards that."""
    estimates = [objective(objective.batch()) for _ in range(WARM_START.checks)]
    shortfall = statistics.median(estimates) - statistics.fmean(estimates)
    noise = statistics.median(abs(x - statistics.median(estimates)) for x in estimates)
    return not shortfall < WARM_START.wild_shortfall + noise


def _affordable_steps(objective: Objective) -> int:
    """Set by size, never by timing, so that a seed fixes the result."""
    budget = max(part.warm_start_steps for part in objective.parts.values())
    draws, size = 2 * objective.pairs, objective.survey.size
    parameters = sum(
        x.numel() for group in objective.groups.values() for x in group.leaves.values()
    )
    if objective.log_joint.vectorized.loop_reason:  # each draw then pays for its own run in Python
        size += WARM_START.overhead // 3
    ours = draws * size + WARM_START.parameter_price * parameters
    return int(budget * min(1.0, (WARM_START.overhead + size + parameters) / ours))
