"""Approach the posterior, then take windows of Adam steps until the schedule stops."""

import math
import operator
import statistics
from collections.abc import Callable, Generator, Iterator
from itertools import zip_longest
from typing import Any

from ..recording.recorded import Nested
from .adam import Average, Stepper
from .approach import newton
from .judging import Judge, compare, judge_a_leap, typical_range
from .objective import Objective
from .plan import plan_for
from .schedule import Outcome, Schedule, StopReason
from .settings import APPROACH, STEPS


class Trainer:
    """``run`` yields one ELBO estimate per gradient step, and keeps ``good`` up to date.

    Call it under ``torch.no_grad()``.

    :param is_brief: Begin each stage once the gains are small, as the fit may soon be cut short.
    :param callback: Gets the steps so far and the good state's ELBO after each window, while the
        guide holds that state. A true result stops the fit.
    """

    def __init__(
        self,
        objective: Objective,
        max_steps: int | None,
        is_brief: bool = False,
        callback: Callable[[int, float], Any] | None = None,
    ) -> None:
        self.objective, self.is_brief, self.callback = objective, is_brief, callback
        self.groups, self.plan = objective.groups, plan_for(objective)
        self.max_steps = max_steps or self.plan.max_steps
        #: The last state known to be sound.
        self.good = self._state()
        self.stop = StopReason.MAX_STEPS
        #: Whether the first stage is over.
        self.is_placed = False
        #: How many windows have been judged, and how many of those have gained little.
        self.windows, self.slow_windows = 0, 0
        self._elbo, self._gain, self._outcome = math.nan, math.inf, Outcome.BETTER
        #: The highest ELBO that a good state has surely had.
        self._reached = -math.inf
        self._steps, self._stepper = 0, Stepper(objective)
        self._stages = list(zip_longest(*(group.stages() for group in self.groups.values())))

    @property
    def is_nearly_done(self) -> bool:
        """Whether all parameters are free, and the last window gained nothing with them."""
        return self._outcome is Outcome.FLAT

    def restore(self) -> None:
        self._load(self.good)

    def run(self) -> Iterator[float]:
        for elbo in self._run():
            self._steps += 1
            yield elbo

    def _run(self) -> Iterator[float]:
        objective, plan, steps_left = self.objective, self.plan, self.max_steps
        sweep, effort = objective.batches_per_sweep, plan.effort
        budget = min(APPROACH.max_steps, steps_left // 2 // sweep)
        if budget and effort.first_stage:
            for elbo in effort.first_stage(objective, budget, plan.tolerance):
                steps_left -= sweep
                yield from [elbo] * sweep
            self._keep_if_no_worse(self._state(), effort.rule)
            self.restore()
            if newton(objective):
                self._keep_if_no_worse(self._state(), judge_a_leap)
                self.restore()
        self.is_placed = True
        rate = min(effort.first_rate, *(group.max_rate for group in self.groups.values()))
        patience = max(part.patience for part in objective.parts.values()) - effort.spared_windows
        schedule = Schedule(rate, plan.window, steps_left, patience)
        while not schedule.stop:
            average = yield from self._window(schedule.rate, schedule.window)
            latest = self._state()
            outcome = (
                Outcome.WORSE if average is None else self._keep_if_no_worse(average, effort.rule)
            )
            if outcome is Outcome.WORSE:
                latest = self.good
                self._stepper.reset()
            if self.callback:
                self.restore()
                if self.callback(self._steps, self._elbo):
                    self.stop = StopReason.CALLBACK
                    return
            self._load(latest)
            is_slow = outcome is not Outcome.WORSE and self._gain < STEPS.slow_gain
            self.windows += 1
            self.slow_windows += is_slow
            if (outcome is Outcome.FLAT or (self.is_brief and is_slow)) and self._stages:
                self._begin_stage()
                outcome = Outcome.NEW_STAGE
            self._outcome = outcome
            schedule.record(outcome)
        self.stop = schedule.stop
        if self.stop is StopReason.CONVERGED and effort.last_stage:
            self.restore()
            if not effort.last_stage(objective, plan.tolerance):
                self.stop = StopReason.MAX_STEPS
            self.good = self._state()

    def _begin_stage(self) -> None:
        """Release more parameters, and go on from the good state."""
        self.restore()
        for stage in filter(None, self._stages.pop(0)):
            stage.release()
            # Noise in the log density would be taken for a difference in weight.
            if stage.is_weighted and self.objective.is_exact:
                self.objective.weighting.fill_(1.0)
        self.good = self._state()

    def _window(self, rate: float, count: int) -> Generator[float, None, Nested | None]:
        """Take ``count`` steps and return their average, or None if most of them failed."""
        objective, average = self.objective, Average()
        taken, failed = 0, 0
        for step in range(1, count + 1):
            if step % STEPS.steps_per_refresh == 1:
                for group in self.groups.values():
                    group.refresh()
            # Factors start at zero, where only unpaired noise can move them.
            batch = objective.batch(paired=taken > 0)
            elbo, gradients = objective.with_gradients(batch)
            yield elbo
            if math.isnan(elbo):
                failed += 1
                if failed >= taken + STEPS.comparisons:
                    return None
                continue
            self._stepper.step(batch, gradients, rate)
            taken += 1
            # Copying all of the state is worth it only once every latent has moved.
            if step % objective.batches_per_sweep == 0 or step == count:
                average.add(self._state())
        return average.state

    def _keep_if_no_worse(self, state: Nested, rule: Judge) -> Outcome:
        old: list[float] = []
        new: list[float] = []
        for _ in range(self.plan.effort.comparisons):
            batches = [self.objective.batch() for _ in range(self.plan.compared_batches)]
            for candidate, estimates in [(self.good, old), (state, new)]:
                self._load(candidate)
                estimates.append(sum(self.objective(b) for b in batches) / len(batches))
        outcome = compare(old, new, rule, self.plan.tolerance)
        self._gain = statistics.median(map(operator.sub, new, old))
        low, high = typical_range(new)
        # The rules forgive a wild draw, and one of the good state's makes any other look better.
        has_fallen = high < self._reached - STEPS.max_fall
        is_wild = statistics.fmean(new) < min(low, statistics.fmean(old)) - STEPS.wild_fall
        if outcome is Outcome.WORSE or has_fallen or is_wild:
            self._elbo = statistics.fmean(old)
            return Outcome.WORSE
        self.good, self._elbo, self._reached = state, statistics.fmean(new), max(self._reached, low)
        return outcome

    def _state(self) -> Nested:
        return {name: group.state() for name, group in self.groups.items()}

    def _load(self, state: Nested) -> None:
        for name, group in self.groups.items():
            group.load(state[name])
