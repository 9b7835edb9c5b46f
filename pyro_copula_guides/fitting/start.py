"""Start a fresh guide: in the best mode, and with a short fit before a user's own loop."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..density.discrete import check_sum
from ..modes.mean_field import Normals
from ..modes.search import find_modes, plan_search
from ..modes.settings import SEARCH
from ..util.devices import own_random_state
from ..util.work import Budget, OutOfWork, active_budget, spend
from .calls import Reader
from .guide import copula_parts
from .joining import Joined
from .objective import Objective, checked_objective
from .schedule import StopReason
from .settings import APPROACH, WARM_START
from .trainer import Trainer

#: The search for modes may take this share of the budget. It evaluates the model about this
#: many times.
_SEARCH_SHARE = 0.5
_SEARCH_STEPS = 400
#: The most numbers in a step of the search for modes.
_SEARCH_SIZE = 2**16
#: The fit is narrowed, up to this many times, while the mean of this many estimates of the ELBO
#: lies this many nats below their median, beyond their usual spread. After a sound start that is a
#: few hundredths.
_NARROWINGS = 3
_WILD_CHECKS = 32
_WILD_SHORTFALL = 2.0


def is_fresh(guide: Any) -> bool:
    """Whether the guide still stands at a start that the user did not choose."""
    parts = copula_parts(guide)
    return bool(parts) and all(
        part.has_default_start and part.training_state.is_fresh for part in parts
    )


def start_in_best_mode(
    objective: Objective,
    guide: Any,
    num_starts: int | None,
    on_step: Callable[[], object],
    size: int = SEARCH.numbers_per_step,
) -> None:
    if is_fresh(guide):
        search = find_modes(
            objective.target, plan_search(objective.target, num_starts, size), on_step
        )
        if start := search and search.best_start():
            place(objective, guide, start)


def place(objective: Objective, guide: Any, fit: Normals) -> None:
    """Give an untrained guide these locations and scales, in the order of the target."""
    # A rough fit's few draws do not see the long tail that a bijection gives a wide latent.
    layout = objective.target.layout
    is_real = layout.real_latents().to(fit.scale.device)
    fit = fit._replace(scale=fit.scale.where(is_real, fit.scale.clamp(max=APPROACH.widest)))
    locs, scales = ({site.name: x for site, x in layout.unpack(each[0])} for each in fit)
    for part, trainable in zip(copula_parts(guide), objective.parts.values(), strict=True):
        names = [site.name for site in part.layout.sites]
        trainable.place(*(torch.cat([x[name].flatten() for name in names]) for x in (locs, scales)))


_RUNS_TO_INSPECT = 10
_VARIES = (
    "the model gives another result on each run. Pass it its batch as an argument, or call fit"
)


class NoWarmStartError(Exception):
    """Raised if there can be no warm start. Its message says why, and what to do."""


@contextmanager
def apart_from_the_loop() -> Iterator[None]:
    """Run a block so that the user's loop finds its handlers and random numbers as they were."""
    with poutine.block(), torch.no_grad(), own_random_state(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def check_repeats(reader: Reader) -> None:
    if not reader.repeats_itself():
        raise NoWarmStartError(_VARIES)


def fit_briefly(guide: Any, data: Joined, num_starts: int | None = None) -> None:
    """Give a guide a short fit, in which the model's own parameters stay as they are."""
    with Budget(WARM_START.max_seconds):
        objective = brief_objective(guide, data, [])
        with objective.target:
            train_briefly(objective, guide, num_starts)


def brief_objective(guide: Any, data: Joined, others: list[Tensor]) -> Objective:
    """The ELBO of a guide, or of a list of guides.

    :param others: The parameters of the model and of other guides that are to be fitted too.
    """
    options: dict[str, Any] = {"allows_subsets": True, "marks_discrete": True, "others": others}
    objective = checked_objective(data.model, guide, *data.call, **options)
    spend(objective.target.cost.plain(_RUNS_TO_INSPECT))
    if objective.target.is_random:
        raise NoWarmStartError(_VARIES)
    if objective.target.enumerated:
        check_sum(objective.target)
    return objective


def train_briefly(objective: Objective, guide: Any, num_starts: int | None = None) -> None:
    """Search and fit, as far as the active budget allows."""
    budget, target = active_budget(), objective.target
    assert budget is not None
    search = _SEARCH_STEPS * target.cost_of_gradients(SEARCH.starts // 4)
    if num_starts:
        with Budget(math.inf):  # the user has asked for this search
            start_in_best_mode(objective, guide, num_starts, lambda: None)
    elif budget.affords(search, _SEARCH_SHARE):
        with suppress(OutOfWork), budget.stopping_at(_SEARCH_SHARE):
            start_in_best_mode(objective, guide, None, lambda: None, _SEARCH_SIZE)
    steps = max(part.warm_start_steps for part in objective.parts.values())
    patience = max(part.warm_start_patience for part in objective.parts.values())
    trainer = Trainer(objective, steps, is_brief=True, budget=budget)
    with budget.stopping_at(math.inf):  # the trainer breaks off by itself, and loses nothing
        trainer.run(until=lambda: trainer.idle_windows >= patience)
        if trainer.stop is StopReason.ERRATIC:
            fault = objective.find_fault(at_last_failure=True)
            advice = str(fault or "Check its constraints and priors, or try float64")
            raise NoWarmStartError(
                f"the model's log density was NaN, infinite or erratic. {advice.rstrip('.')}"
            )
        for _ in range(_NARROWINGS):
            if not _has_wild_draws(objective, budget):
                break
            for part in objective.parts.values():
                part.placement().scales[0] -= math.log(2)


def _has_wild_draws(objective: Objective, budget: Budget) -> bool:
    """Say whether a few of the guide's draws have a far lower density than the rest.

    A short fit can end too wide beside a steep wall. SVI does better to grow towards that.
    """
    estimates: list[float] = []
    while len(estimates) < _WILD_CHECKS and budget.used < 1:
        estimates.append(objective(objective.batch()))
    if not estimates:
        return False
    middle = statistics.median(estimates)
    noise = statistics.median(abs(x - middle) for x in estimates)
    return not middle - statistics.fmean(estimates) < _WILD_SHORTFALL + noise
