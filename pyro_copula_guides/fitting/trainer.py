"""The one trainer: approach the posterior, then take windows of Adam steps until it settles."""

import math
import operator
import statistics
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.model.minibatches import Rows
from ..recording import RecordedByName
from ..recording.recorded import Nested
from ..structured.family import Columns
from ..util.devices import fresh_seed
from ..util.limits import LIMITS
from ..util.work import Budget
from .approach import approach, approach_by_signs, newton
from .objective import Batch, Objective
from .preconditioners import Preconditioner
from .schedule import (
    Judge,
    Outcome,
    Schedule,
    StopReason,
    compare,
    judge,
    judge_a_leap,
    judge_on_batches,
    typical_range,
)
from .settings import STEPS
from .slant import promising_starts
from .whitening import Named

#: The default limit on steps. With subsampled latents, it is at least a fifth of this many
#: sweeps over them.
_MAX_STEPS = 10_000
#: Where passes are long, it is also this many of the first windows.
_MAX_WINDOWS = 30
#: Of L-BFGS. Enough for unscaled regressions; what is left after that, Adam does as quickly.
_APPROACH_STEPS = 1000
#: Under a budget, L-BFGS stops once this share has been spent.
_APPROACH_BUDGET_SHARE = 0.65
#: Adam's, shorter than torch's defaults: in whitened coordinates there is little to remember.
_MOMENTUM, _SQUARES_MEMORY = 0.6, 0.98
#: A longer stride forgets its momentum more slowly, by this power. At 1, stiff directions ring.
_STRIDE_POWER = 0.7
#: A shape moves its latent's mean, so mirrored draws do not cancel a batch's noise in its gradient,
#: and its jitter would drive the scales to zero. Beyond this many steps in a pass, it slows down.
_CALM_BATCHES = 10
#: A gradient is clipped to this many times its usual size, or one wild draw would freeze it.
_CLIPPING = 10.0
#: A slant's direction is tried for this many steps, of which the first half let the rest adapt.
_TRIAL_WINDOW = 30
#: Under a budget, the steps end at this share, which leaves enough to judge them.
_STEPS_BUDGET_SHARE = 0.9
#: Over this last share of them, a structured guide's rate falls to this share of itself.
_COOLING_SHARE = 0.8
_COOLEST = 0.05
#: With more subsampled latents, half the comparisons do, and the fit ends one window sooner.
_MANY_LATENTS = 10**5
#: Measuring the whitening costs about as much as three steps.
_STEPS_PER_REFRESH = 10
#: In nats. A smaller gain is not worth another window.
_TOLERANCE = 0.005
#: Noise can hide that gain in each window, so a fit ends only if this many lack it on average.
_POOLED_WINDOWS = 3
#: In nats. A fit whose windows gain more than this is still far from the posterior.
_SLOW_GAIN = 2.0
#: In nats. A state this far below the best so far is never kept, whatever else speaks for it.
_MAX_FALL = 10.0
#: The same for the mean, which one draw of a heavy tail often lowers by hundreds.
_WILD_FALL = 1000.0
#: In standard deviations. A Newton step under the first is small, and none over the second
#: is noise.
_SETTLED_MARGIN = 0.5
_UNSETTLED = 3.0


class Moments(NamedTuple):
    """Holds Adam's running means for one parameter."""

    mean: Tensor
    square: Tensor
    #: Of all steps so far, for each column.
    weight: Tensor


class LocalAdam:
    """Adam, with the preconditioner's ``floor`` for epsilon, and with outliers clipped.

    torch's Adam moves fixed tensors; here the coordinates are redrawn at every step, and a step
    may touch only some of the latents. All that changes is in ``tensors``, so it can be recorded.

    :param shape_pace: Multiplies the steps of a copula's shapes.
    """

    def __init__(self, preconditioner: Preconditioner, shape_pace: float = 1.0) -> None:
        self.preconditioner, self.shape_pace = preconditioner, shape_pace
        self._moments: dict[str, Moments] = {}

    def tensors(self) -> list[Tensor]:
        return [tensor for moments in self._moments.values() for tensor in moments]

    def reset(self) -> None:
        for tensor in self.tensors():
            tensor.zero_()

    def step(self, gradients: Named, rate: Tensor | float) -> None:
        local, move, columns = self.preconditioner.whiten(gradients)
        directions = {n: self._direction(n, g, columns.get(n, Columns())) for n, g in local.items()}
        if self.shape_pace < 1:
            directions["margin"][1:].mul_(self.shape_pace)
        move({name: direction.mul_(rate) for name, direction in directions.items()})

    def _direction(self, name: str, gradient: Tensor, columns: Columns) -> Tensor:
        if name not in self._moments:
            row = gradient.new_empty(gradient.shape[-1:])
            self._moments[name] = Moments(*map(columns.zeros_for_all, (gradient, gradient, row)))
        floor, stride = self.preconditioner.floor, self.preconditioner.stride
        stored = self._moments[name]
        mean, square, weight = taken = Moments(*map(columns.take, stored))
        limit = torch.where(weight > 0, _CLIPPING * (square.sqrt() + floor), LIMITS.max_gradient)
        limit = limit.clamp_(max=LIMITS.max_gradient)
        gradient = gradient.clamp(-limit, limit)
        weight.mul_(_SQUARES_MEMORY).add_(1 - _SQUARES_MEMORY)
        mean.lerp_(gradient, (1 - _MOMENTUM) / stride**_STRIDE_POWER)
        square.lerp_(gradient.square(), (1 - _SQUARES_MEMORY) / weight)
        for full, part in zip(stored, taken, strict=True):
            columns.put(full, part)
        return mean / square.sqrt().add_(floor).div_(stride)


class Stepper:
    """Moves every group by its own Adam, through one recording."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        # A latent in a subsampled plate sees all of its own data in one batch.
        pace = 1.0 if objective.latent_plates else _CALM_BATCHES / objective.batches_per_epoch
        copulas = {name for name, part in objective.parts.items() if part.is_natural}
        self._optimizers = {
            name: LocalAdam(group, pace if name in copulas else 1.0)
            for name, group in objective.groups.items()
        }
        self._recorded: RecordedByName | None = None

    def reset(self) -> None:
        for optimizer in self._optimizers.values():
            optimizer.reset()

    def step(self, batch: Batch, gradients: Nested, rate: float) -> None:
        """Move every group once.

        :param gradients: For each group of parameters, by the names of its leaves.
        """
        steps = self.objective.steps_for(batch, gradients)
        for rows, own in steps:
            self._step_on(rows, own, rate / len(steps))

    def _step_on(self, rows: Rows, gradients: Nested, rate: float) -> None:
        rates = {"all": torch.tensor(rate, dtype=torch.float64, device="cpu")}
        (self._recorded or self._step)(gradients | {"rows": rows, "rate": rates})
        if self._recorded is None:  # the first step has created the moments
            moments = [tensor for each in self._optimizers.values() for tensor in each.tensors()]
            state, wanted = self.objective.tensors + moments, self.objective.may_record
            self._recorded = RecordedByName(self._step, state, pure=False, wanted=wanted)

    def _step(self, inputs: Nested) -> Nested:
        self.objective.select(inputs["rows"])
        for name, optimizer in self._optimizers.items():
            optimizer.step(inputs[name], inputs["rate"]["all"])
        return {}


class Average:
    """A running average of states, in which later ones count for more."""

    def __init__(self) -> None:
        self.state: Nested | None = None
        self._count = 0

    def add(self, state: Nested) -> None:
        self._count += 1
        self.state = self.state or state
        for group, means in self.state.items():
            for name, mean in means.items():
                mean.lerp_(state[group][name], 2 / (self._count + 1))


def settle_on_passes(objective: Any, tolerance: float) -> bool:
    """Newton's method on a stream's whole passes, which have no noise of batches.

    It moves the locations and marginals, and says whether they seem to be at their optimum.
    """
    groups = {name: objective.groups[name] for name, p in objective.parts.items() if p.is_natural}
    seed, length = fresh_seed(), 1.0
    best, gradients = objective.over_a_pass(seed)
    for _ in range(LIMITS.newton_steps):
        before = {name: group.state() for name, group in groups.items()}
        # A latent that is much too wide would overshoot, so the marginals go first.
        distance = _natural_step(objective, groups, gradients, ["margin"], length)
        if distance < _SETTLED_MARGIN:
            distance = _natural_step(objective, groups, gradients, ["loc", "shift"], length)
        value, found = objective.over_a_pass(seed)
        if value > best:
            gain, best, gradients, length = value - best, value, found, min(1.0, 2 * length)
            if gain < tolerance and distance < _SETTLED_MARGIN:
                return True
            continue
        for name, group in groups.items():
            group.load(before[name])
        if distance < _UNSETTLED and (length < 1 or distance < _SETTLED_MARGIN):
            return True  # what is left is the noise of the draws
        length /= 3
    return False


def _natural_step(
    objective: Any, groups: Any, gradients: Nested, names: list[str], length: float
) -> float:
    """A step of natural gradient in these leaves. Gives its largest entry, at full length."""
    largest = 0.0
    for key, group in groups.items():
        own = {n: x if n in names else torch.zeros_like(x) for n, x in gradients[key].items()}
        group.refresh()
        local, move, _ = group.whiten(
            {name: x.nan_to_num(0.0, 0.0, 0.0) for name, x in own.items()}
        )
        largest = max([largest, *(float(x.abs().max()) for x in local.values() if x.numel())])
        limit = 1.0 if "margin" in names else torch.inf
        move({name: length * x.clamp(-limit, limit) for name, x in local.items()})
    return largest


@dataclass(frozen=True)
class Effort:
    """Says which stages a fit has, and how its windows are judged."""

    first_stage: Callable[[Objective, int, float], Generator[float, None, None]] | None = approach
    #: It runs once the ELBO has settled, and says whether that is true.
    last_stage: Callable[[Any, float], bool] | None = None
    first_rate: float = STEPS.first_rate
    #: A window has at least this many steps, sweeps over the latents and passes over the data.
    window: tuple[int, int, int] = (STEPS.first_window, 16, 4)
    #: Two states are judged by this rule, on this many paired estimates.
    rule: Judge = judge
    comparisons: int = STEPS.comparisons
    #: What each of those covers: all of the data, each latent once, or one batch.
    compared: str = "pass"
    #: In nats, for each latent and for each number of the data. A smaller gain is not worth having.
    tolerance_per_latent: float = 5e-5
    tolerance_per_cell: float = 0.0
    #: The fit ends this many windows sooner than the guide's own patience would have it.
    spared_windows: int = 0


#: So many latents make up each gain that its noise is small.
_MANY: dict[str, Any] = {"comparisons": STEPS.comparisons // 2, "spared_windows": 1}
#: With latents in several subsampled plates, each move sees only some of a latent's data. Gains
#: below this tolerance go on for thousands of steps, and do not show in predictions.
_GRID: dict[str, Any] = {
    "first_stage": approach_by_signs,
    "window": (200, 16, 4),
    "rule": judge_on_batches,
    "compared": "sweep",
    "tolerance_per_cell": 1e-4,
}
#: A stream's passes are dear, and one batch at a time is noisy.
_STREAM: dict[str, Any] = {
    "first_stage": None,
    "first_rate": STEPS.first_rate / 2,
    "window": (150, 4, 1),
    "rule": judge_on_batches,
    "comparisons": 32,
    "compared": "batch",
    "tolerance_per_latent": 1e-3,
}
EFFORTS = {
    "tensors": Effort(),
    "many rows": Effort(**_MANY),
    "grid": Effort(**_GRID),
    "large grid": Effort(**_GRID, **_MANY),
    "stream": Effort(**_STREAM, last_stage=settle_on_passes),
    "stream of rows": Effort(**_STREAM),
}


class FitPlan(NamedTuple):
    """An effort, counted out for one objective."""

    effort: Effort
    tolerance: float
    window: int
    compared_batches: int
    max_steps: int


def plan_for(objective: Objective) -> FitPlan:
    effort = EFFORTS[_kind_of(objective)]
    sweep, epoch = objective.batches_per_sweep, objective.batches_per_epoch
    window = max(map(math.prod, zip(effort.window, (1, sweep, epoch), strict=True)))
    tolerance = _TOLERANCE + effort.tolerance_per_latent * objective.latent_dim
    tolerance += effort.tolerance_per_cell * objective.target.full_size
    compared = {"pass": epoch, "sweep": sweep, "batch": 1}[effort.compared]
    max_steps = max(_MAX_STEPS * max(5, sweep) // 5, _MAX_WINDOWS * window)
    return FitPlan(effort, tolerance, window, compared, max_steps)


def _kind_of(objective: Objective) -> str:
    plates, is_large = objective.latent_plates, objective.latent_dim > _MANY_LATENTS
    if objective.is_stream:
        return "stream of rows" if plates else "stream"
    if len(plates) > 1:
        return "large grid" if is_large else "grid"
    return "many rows" if plates and is_large else "tensors"


class Trainer:
    """Fits a guide from where it stands. Run it once, under ``torch.no_grad()``.

    :param is_brief: Begin each stage once the gains are small, as the fit may soon be cut short.
    :param callback: Gets the steps so far and the good state's ELBO after each window, while the
        guide holds that state. A true result stops the fit.
    :param budget: The fit ends in time for it, and each stage leaves some of it to the next.
    """

    def __init__(
        self,
        objective: Objective,
        max_steps: int | None,
        is_brief: bool = False,
        callback: Callable[[int, float], Any] | None = None,
        budget: Budget | None = None,
    ) -> None:
        self._budget = budget or Budget(math.inf)
        self.objective, self.is_brief, self.callback = objective, is_brief, callback
        self.groups, self.plan = objective.groups, plan_for(objective)
        self.max_steps = max_steps or self.plan.max_steps
        #: The last state known to be sound.
        self._good = self._state()
        self.stop = StopReason.MAX_STEPS
        #: Whether the first stage is over.
        self.is_placed = False
        #: How many windows have gained little.
        self.slow_windows = 0
        #: How many windows have gained nothing, although all parameters were free.
        self.idle_windows = 0
        self._elbo, self._gain = math.nan, math.inf
        #: The highest ELBO that a good state has surely had.
        self._reached = -math.inf
        #: The window's last two states before anything went wrong. The later one may be doomed.
        self._checkpoints: deque[Nested] = deque(maxlen=2)
        #: The ELBO estimate at each gradient step.
        self.history: list[float] = []
        self._stepper = Stepper(objective)
        self._stages = list(zip_longest(*(group.stages() for group in self.groups.values())))
        # A stream is started on a part of its data, and all of its processes must agree.
        parts = {} if objective.is_stream else objective.parts
        self._unaimed = [name for name, part in parts.items() if part.has_short_slant]

    @property
    def _is_out_of_work(self) -> bool:
        return self._budget.used > _STEPS_BUDGET_SHARE

    def _cooling(self) -> float:
        """Lower the rate towards the end of a budget, as jitter would leave the globals narrow."""
        if self._budget.seconds == math.inf or not self.objective.weighting:
            return 1.0
        done = max(self._budget.used / _STEPS_BUDGET_SHARE, len(self.history) / self.max_steps)
        return min(1.0, max(_COOLEST, (1 - done) / _COOLING_SHARE))

    def _restore(self) -> None:
        self._load(self._good)

    def run(
        self,
        on_step: Callable[[], object] = lambda: None,
        until: Callable[[], bool] = lambda: False,
    ) -> None:
        """Train to the end, or until a condition holds. The guide is left in its good state."""
        try:
            with closing(self._take_steps()) as steps:
                for elbo in steps:
                    self.history.append(elbo)
                    on_step()
                    if until():
                        break
        finally:
            self._restore()

    def _take_steps(self) -> Generator[float, None, None]:
        objective, plan, steps_left = self.objective, self.plan, self.max_steps
        sweep, effort = objective.batches_per_sweep, plan.effort
        count = min(_APPROACH_STEPS, steps_left // 2 // sweep)
        is_near = False  # whether the covariance is about right
        if count and effort.first_stage:
            with closing(effort.first_stage(objective, count, plan.tolerance)) as stage:
                for elbo in stage:
                    steps_left -= sweep
                    yield from [elbo] * sweep
                    if self._budget.used > _APPROACH_BUDGET_SHARE:
                        break
            self._keep_if_no_worse(self._state())
            self._restore()
            if newton(objective, self._budget):
                is_near = self._keep_if_no_worse(self._state(), judge_a_leap) is Outcome.BETTER
                self._restore()
        self.is_placed = True
        rate = min(effort.first_rate, *(group.max_rate for group in self.groups.values()))
        patience = max(part.patience for part in objective.parts.values()) - effort.spared_windows
        schedule = Schedule(rate, plan.window, steps_left, patience)
        gains: deque[float] = deque(maxlen=_POOLED_WINDOWS)
        while not (schedule.stop or self._is_out_of_work):
            while is_near and self._unaimed:
                yield from self._aim_slant(self._unaimed.pop(), schedule)
            average = yield from self._window(schedule.rate, schedule.window)
            latest = self._state()
            outcome = Outcome.WORSE if average is None else self._keep_if_no_worse(average)
            if outcome is Outcome.WORSE:
                if self._checkpoints:  # what the window gained before it blew up need not be lost
                    self._keep_if_no_worse(self._checkpoints[0], judge_a_leap)
                latest = self._good
                self._stepper.reset()
            if self.callback:
                self._restore()
                if self.callback(len(self.history), self._elbo):
                    self.stop = StopReason.CALLBACK
                    return
            self._load(latest)
            is_slow = outcome is not Outcome.WORSE and self._gain < _SLOW_GAIN
            self.slow_windows += is_slow
            is_near = is_slow
            if (outcome is Outcome.FLAT or (self.is_brief and is_slow)) and self._stages:
                self._begin_stage()
                outcome = Outcome.NEW_STAGE
            self.idle_windows += outcome is Outcome.FLAT
            gains.append(self._gain if outcome is Outcome.FLAT and objective.is_exact else 0.0)
            schedule.record(outcome, is_creeping=statistics.fmean(gains) > plan.tolerance)
        self.stop = schedule.stop or StopReason.MAX_STEPS
        if self.stop is StopReason.CONVERGED and effort.last_stage:
            self._restore()
            if not effort.last_stage(objective, plan.tolerance):
                self.stop = StopReason.MAX_STEPS
            self._good = self._state()

    def _aim_slant(self, name: str, schedule: Schedule) -> Iterator[float]:
        """Go on from the direction that does best in a trial. The next window must confirm it."""
        before, trials = self._state(), []
        starts = promising_starts(self.objective, name)
        states = [before | {name: start} for start in starts]
        if len(states) > 1 and schedule.reserve(len(states) * _TRIAL_WINDOW):
            for state in states:
                self._load(state)
                self._stepper.reset()
                yield from self._window(schedule.rate, _TRIAL_WINDOW)
                elbo = statistics.fmean(self.history[-_TRIAL_WINDOW // 2 :])
                trials += [(elbo, self._state())] if math.isfinite(elbo) else []
        untried = (math.nan, next(iter(states), before))
        self._load(max(trials, key=operator.itemgetter(0), default=untried)[1])
        self._stepper.reset()

    def _begin_stage(self) -> None:
        """Release more parameters, and go on from the good state."""
        self._restore()
        for stage in filter(None, self._stages.pop(0)):
            stage.release()
            # Noise in the log density would be taken for a difference in weight.
            if stage.is_weighted and self.objective.is_exact:
                self.objective.weighting.fill_(1.0)
        self._good = self._state()

    def _window(self, rate: float, count: int) -> Generator[float, None, Nested | None]:
        """Take ``count`` steps and return their average, or None if most of them failed."""
        objective, average = self.objective, Average()
        taken, failed, is_sound = 0, 0, True
        self._checkpoints.clear()
        for step in range(1, count + 1):
            if step % _STEPS_PER_REFRESH == 1:
                for group in self.groups.values():
                    group.refresh()
            # Factors start at zero, where only unpaired noise can move them.
            batch = objective.batch(paired=taken > 0)
            elbo, gradients = objective.with_gradients(batch)
            yield elbo
            is_sound &= elbo > self._elbo - _WILD_FALL
            if is_sound and not step % (_STEPS_PER_REFRESH * objective.batches_per_sweep):
                self._checkpoints.append(self._state())
            if math.isnan(elbo):
                failed += 1
                if failed >= taken + STEPS.comparisons:
                    return None
                continue
            self._stepper.step(batch, gradients, rate * self._cooling())
            taken += 1
            # Copying all of the state is worth it only once every latent has moved.
            is_last = step == count or self._is_out_of_work
            if step % objective.batches_per_sweep == 0 or is_last:
                average.add(self._state())
            if is_last:
                break
        return average.state

    def _keep_if_no_worse(self, state: Nested, rule: Judge | None = None) -> Outcome:
        old: list[float] = []
        new: list[float] = []
        for _ in range(self.plan.effort.comparisons):
            if len(new) > 1 and self._budget.used > 1:
                break
            batches = [self.objective.batch() for _ in range(self.plan.compared_batches)]
            for candidate, estimates in [(self._good, old), (state, new)]:
                self._load(candidate)
                estimates.append(sum(self.objective(b) for b in batches) / len(batches))
        outcome = compare(old, new, rule or self.plan.effort.rule, self.plan.tolerance)
        self._gain = statistics.median(map(operator.sub, new, old))
        low, high = typical_range(new)
        # The rules forgive a wild draw, and one of the good state's makes any other look better.
        has_fallen = high < self._reached - _MAX_FALL
        is_wild = statistics.fmean(new) < min(low, statistics.fmean(old)) - _WILD_FALL
        if outcome is Outcome.WORSE or has_fallen or is_wild:
            self._elbo = statistics.fmean(old)
            return Outcome.WORSE
        self._good, self._elbo = state, statistics.fmean(new)
        self._reached = max(self._reached, low)
        return outcome

    def _state(self) -> Nested:
        return {name: group.state() for name, group in self.groups.items()}

    def _load(self, state: Nested) -> None:
        for name, group in self.groups.items():
            group.load(state[name])
