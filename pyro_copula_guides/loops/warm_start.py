"""The warm start: a short fit to one pass of the loop's data, kept only if it is the better."""

import math
import statistics
from typing import Any

import torch
from torch import Tensor

from ..core.guides.base import CopulaGuide
from ..core.guides.state import TrainingState
from ..fitting.guide import members
from ..fitting.joining import Joined, NotJoinableError
from ..fitting.objective import Objective, cost_of_draws
from ..fitting.settings import WARM_START
from ..fitting.start import NoWarmStartError, brief_objective, train_briefly
from ..util.work import Budget, Cost, OutOfWork
from .passes import Pass

#: Work that cannot be broken off, such as an inspection of the model, ends at this share of the
#: budget.
_OVERRUN = 1.3
#: Inspecting a model and recording it cost about this many runs, before any step is taken.
_FEWEST_RUNS = 40
#: With fewer steps, judging the result would cost more than getting it.
_FEWEST_STEPS = 25
#: The data are cut down to a good part if this many steps of this many draws would not fit.
_WANTED_STEPS = 60
_FEWEST_DRAWS = 4
#: The result may lie at most this many nats below the loop's own values, on this many estimates.
_TIE = 0.1
_COMPARISONS = 4

_TOO_DEAR = "the model is too large for one within its budget. Call fit first"


def warm_start(guide: Any, gathered: Pass, others: list[Tensor], cost: Cost) -> None:
    """Fit the guide from its start. If that raises, all values are left as they were.

    :param others: The parameters of the model and of other guides that are to be fitted too.
    :param cost: Of one of the loop's calls, without our guides.
    """
    parts = [part for part in members(guide) if isinstance(part, CopulaGuide)]
    leaves = [leaf for part in parts for leaf in part.parameters(recurse=False)] + others
    before = [leaf.detach().clone() for leaf in leaves]
    states = [(part.training_state, part.cold_start_reason) for part in parts]
    step = cost.plain() + sum(part.step_cost.plain() for part in parts)
    steps = max(WARM_START.steps, WARM_START.passes * len(gathered.batches))
    seconds = min(steps * step, WARM_START.max_seconds - sum(part.set_up_cost for part in parts))
    try:
        with Budget(seconds, "warm start") as budget, budget.stopping_at(_OVERRUN):
            if not budget.affords(_least_cost(cost, parts), 1.0):
                raise OutOfWork
            for part in parts:  # the steps of a first pass have left the user's start
                _copy(list(part.initial_tensors().values()), list(part.tensors().values()))
                part.note_training(TrainingState.UNTRAINED)
            objective = brief_objective(guide, _start_data(gathered, cost, seconds), others)
            with objective.target:
                train_briefly(objective, guide)
                with budget.stopping_at(torch.inf):
                    _check_gain(objective, leaves, before)
    except BaseException as error:
        _copy(before, leaves)
        for part, state in zip(parts, states, strict=True):
            part.note_training(*state)
        if isinstance(error, OutOfWork):
            raise NoWarmStartError(_TOO_DEAR) from None
        raise
    for part in parts:
        part.note_training(TrainingState.WARM)


def _least_cost(cost: Cost, parts: list[CopulaGuide]) -> float:
    """Give the cost of a warm start that is long enough to be of use."""
    of_guides = sum(cost_of_draws(part.latent_dim, _FEWEST_DRAWS) for part in parts)
    step = of_guides + cost.replayed(_FEWEST_DRAWS)
    return max(cost.plain(_FEWEST_RUNS), _FEWEST_STEPS * step)


def _start_data(gathered: Pass, cost: Cost, seconds: float) -> Joined:
    """All of the pass, or as much of it as leaves the budget enough steps."""
    batches = gathered.batches
    on_one_batch = Cost(0, cost.numbers).at_once(_FEWEST_DRAWS)
    affordable = int(seconds / _WANTED_STEPS / max(on_one_batch, 1e-9))
    in_turn = int(seconds / cost.plain(_FEWEST_RUNS))
    try:
        joined = gathered.joined(max(1, affordable), max(1, in_turn))
    except NotJoinableError as error:
        raise NoWarmStartError(
            f"the batches cannot be joined, as {error}. Call fit on all of the data first"
        ) from None
    if not batches.is_a_good_part(joined.share):
        raise NoWarmStartError(
            "the batches are too many to hold, or the loss shows only one. Call fit on all of the "
            "data first"
        )
    return joined


def _check_gain(objective: Objective, leaves: list[Tensor], before: list[Tensor]) -> None:
    """Check that the ELBO is higher than at the loop's own values, on the same draws."""
    batches = [objective.batch() for _ in range(_COMPARISONS)]
    after = [leaf.detach().clone() for leaf in leaves]
    _copy(before, leaves)
    old = statistics.fmean(map(objective, batches))
    _copy(after, leaves)
    new = statistics.fmean(map(objective, batches))
    # A start that is already the posterior cannot be beaten, and loses nothing by a tie.
    if math.isnan(new) or new < old - _TIE:
        raise NoWarmStartError(
            f"it ended with an ELBO of {new:.4g}, where the loop had {old:.4g}. Check the model's "
            "constraints and priors, or try float64"
        )


def _copy(values: list[Tensor], leaves: list[Tensor]) -> None:
    for value, leaf in zip(values, leaves, strict=True):
        leaf.detach().copy_(value)
