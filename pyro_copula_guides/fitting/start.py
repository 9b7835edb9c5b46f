"""Start a fresh guide: in the best mode, and with a short fit before a user's own loop."""

import math
import statistics
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from pyro import poutine

from ..devices import own_random_state, seeded
from ..discrete import MarkDiscrete, check_sum
from ..model.prototype import is_default_start
from ..modes.mean_field import Normals
from ..modes.search import find_modes, plan_search
from ..settings import APPROACH, LIMITS, SEARCH, WARM_START
from .calls import Reader
from .guide import VectorGuide, copula_parts
from .joining import Joined, NotJoinableError, Pass
from .objective import Objective, checked_objective
from .schedule import StopReason
from .trainer import Trainer


def is_fresh(guide: Any) -> bool:
    """Whether the guide still stands at a start that the user did not choose."""
    parts = copula_parts(guide)
    return bool(parts) and all(
        is_default_start(part.init_loc_fn) and is_at_start(part) for part in parts
    )


def is_at_start(guide: VectorGuide) -> bool:
    with seeded(0):
        centre = guide.get_posterior().from_noise(0 * guide.noise(1))[0]
    start = guide.layout.start().to(centre)
    return bool((centre - start).abs().max() <= LIMITS.rounding * start.abs().max())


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


_VARIES = (
    "the model gives another result on each run. Pass it its batch as an argument, or call fit"
)


class NoWarmStartError(Exception):
    """Its message says why, and what to do."""


@contextmanager
def apart_from_the_loop() -> Iterator[None]:
    """The user's loop must find its handlers and random numbers as they were."""
    with poutine.block(), torch.no_grad(), own_random_state(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def check_may_start(reader: Reader, is_trained_on: Callable[[Callable[[], Any]], bool]) -> None:
    """:param is_trained_on: Whether the user's loss runs this model, as far as can be seen."""
    if not reader.repeats_itself():
        raise NoWarmStartError(_VARIES)
    if not (reader.read(reader.first).observations or is_trained_on(reader.first.of(reader.model))):
        raise NoWarmStartError(
            "the guide's model observes nothing. Build the guide on the model that has the data"
        )


def warm_start(guide: Any, gathered: Pass) -> None:
    fit_briefly(guide, _start_data(gathered))


def fit_briefly(guide: Any, data: Joined, num_starts: int | None = None) -> None:
    """Of a guide, or a list of guides. The model's own parameters stay as they are."""
    model = MarkDiscrete()(data.model)
    objective = checked_objective(
        model, guide, *data.call, allows_subsets=True, holds_parameters=True
    )
    with objective.target:
        if objective.target.is_random:
            raise NoWarmStartError(_VARIES)
        if objective.target.enumerated:
            check_sum(objective.target)
        _train_briefly(objective, guide, num_starts)


def _start_data(gathered: Pass) -> Joined:
    obstacle = "they are too many to hold, or the loss shows only one"
    try:
        joined = gathered.joined()
    except NotJoinableError as error:
        joined, obstacle = gathered.batches.joined(1), str(error)
    if not gathered.batches.is_a_good_part(joined.share):
        raise NoWarmStartError(
            f"the batches cannot be joined, as {obstacle}. Call fit on all of the data first"
        )
    return joined


def _train_briefly(objective: Objective, guide: Any, num_starts: int | None) -> None:
    steps = _affordable_steps(objective)
    if steps < WARM_START.min_steps * objective.batches_per_epoch:
        raise NoWarmStartError("the model is too large for one. Call fit first")
    start_in_best_mode(objective, guide, num_starts, lambda: None, WARM_START.search_size)
    trainer = Trainer(objective, steps, is_brief=True)
    trainer.run(until=lambda: trainer.is_nearly_done)
    if trainer.stop is StopReason.ERRATIC or _has_wild_draws(objective):
        raise NoWarmStartError(
            "the model's log density was NaN, infinite or erratic. Check its constraints and "
            "priors, or try float64"
        )


def _has_wild_draws(objective: Objective) -> bool:
    """A short fit can end too wide beside a steep wall. SVI does better to grow towards that."""
    estimates: list[float] = []
    for count in WARM_START.checks:
        estimates += [objective(objective.batch()) for _ in range(count - len(estimates))]
        middle = statistics.median(estimates)
        shortfall = middle - statistics.fmean(estimates)
        noise = statistics.median(abs(x - middle) for x in estimates)
        allowance = noise * math.sqrt(WARM_START.checks[0] / count)
        if not shortfall < WARM_START.wild_shortfall + allowance:
            return True
        if shortfall < WARM_START.wild_shortfall / 2:
            break
    return False


def _affordable_steps(objective: Objective) -> int:
    """Set by size, never by timing, so that a seed fixes the result."""
    budget = max(part.warm_start_steps for part in objective.parts.values())
    draws, size = 2 * objective.pairs, objective.target.size
    parameters = sum(
        x.numel() for group in objective.groups.values() for x in group.leaves.values()
    )
    if objective.target.loop_reason:  # each draw then pays for its own run in Python
        size += LIMITS.numbers_per_step // 3
    ours = draws * size + WARM_START.parameter_cost * parameters
    return int(budget * min(1.0, (LIMITS.numbers_per_step + size + parameters) / ours))
