"""Approach the posterior, then take windows of Adam steps until the schedule stops."""

import math
import statistics
from collections.abc import Generator, Iterator

from .approach import approach
from .objective import Objective
from .schedule import Outcome, Schedule, StopReason
from .stepper import Average, State, Stepper

_MAX_APPROACH_STEPS = 1000
#: In standard deviations of the guide.
_FIRST_RATE = 0.3
#: A window is long enough to average over, and covers the data a few times.
_FIRST_WINDOW, _EPOCHS_PER_WINDOW = 40, 4
#: A window is given up once its failed steps outnumber the others by this many.
_MAX_EXCESS_FAILURES = 5
_COMPARISONS = 6
#: With subsampled latents, a window visits each of them this often.
_VISITS = 16
#: With several such plates, a latent sees only some of its data in a step, so its moves are noisy.
_GRID_WINDOW = 200
_STEPS_PER_REFRESH = 10


def judge(gains: list[float], tolerance: float) -> Outcome:
    """What some noisy estimates of a gain in the ELBO amount to."""
    gain, noise = statistics.fmean(gains), statistics.stdev(gains) / math.sqrt(len(gains))
    # The median is not fooled by the one wild draw that a poor state tends to produce.
    if max(gain - noise, statistics.median(gains) - min(noise, 1.0)) >= tolerance:
        return Outcome.BETTER
    return Outcome.WORSE if gain < -min(3 * noise, 1.0) - 10 * tolerance else Outcome.FLAT


class Trainer:
    """``run`` yields one ELBO estimate per gradient step, and keeps ``good`` up to date.

    Call it under ``torch.no_grad()``.
    """

    def __init__(self, objective: Objective, max_steps: int) -> None:
        self.objective, self.max_steps = objective, max_steps
        self.groups = objective.groups
        #: A gain smaller than this many nats is not worth another step.
        self.tolerance = 0.005 + 5e-5 * objective.latent_dim
        #: The last state known to be sound.
        self.good = self._state()
        self.stop = StopReason.MAX_STEPS
        self._stepper = Stepper(objective)

    def restore(self) -> None:
        self._load(self.good)

    def run(self) -> Iterator[float]:
        objective, steps_left = self.objective, self.max_steps
        budget = min(_MAX_APPROACH_STEPS, steps_left // 2 // objective.visit)
        length = max(_FIRST_WINDOW, _EPOCHS_PER_WINDOW * objective.epoch, _VISITS * objective.visit)
        if len(objective.survey.latent_plates) > 1:
            # The first stage would overfit a part of the grid of minibatches, and all is too dear.
            budget, length = 0, max(length, _GRID_WINDOW)
        for elbo in approach(objective, budget, 20 * self.tolerance):
            steps_left -= objective.visit
            yield from [elbo] * objective.visit
        if budget:
            self._keep_if_no_worse(self._state())
            self.restore()
        rate = min(_FIRST_RATE, *(group.max_rate for group in self.groups))
        patience = max(guide.patience for guide in objective.guides)
        schedule = Schedule(rate, length, steps_left, patience)
        while not schedule.stop:
            average = yield from self._window(schedule.rate, schedule.window)
            latest = self._state()
            outcome = Outcome.WORSE if average is None else self._keep_if_no_worse(average)
            if outcome is Outcome.WORSE:
                latest = self.good
                self._stepper.reset()
            self._load(latest)
            if outcome is Outcome.FLAT and self._widen():
                outcome = Outcome.WIDENED
            schedule.record(outcome)
        self.stop = schedule.stop

    def _widen(self) -> bool:
        """Free more parameters from the good state, and go on from there if there were any."""
        latest = self._state()
        self.restore()
        if widened := any([group.widen() for group in self.groups]):  # noqa: C419
            latest = self.good = self._state()
        self._load(latest)
        return widened

    def _window(self, rate: float, count: int) -> Generator[float, None, State | None]:
        """Take ``count`` steps and return their average, or None if most of them failed."""
        objective, average = self.objective, Average()
        taken, failed = 0, 0
        for step in range(1, count + 1):
            if step % _STEPS_PER_REFRESH == 1:
                for group in self.groups:
                    group.refresh()
            # Factors start at zero, where only unmirrored noise can move them.
            batch = objective.batch(mirror_factors=taken > 0)
            elbo, gradients = objective.with_gradients(batch)
            yield elbo
            if math.isnan(elbo):
                failed += 1
                if failed > taken + _MAX_EXCESS_FAILURES:
                    return None
                continue
            self._stepper.step(batch, gradients, rate)
            taken += 1
            # Copying all of the state is worth it only once every latent has moved.
            if step % objective.visit == 0 or step == count:
                average.add(self._state())
        return average.state

    def _keep_if_no_worse(self, state: State) -> Outcome:
        """Compare with the good state on the same draws, which cancels most of the noise."""
        old: list[float] = []
        new: list[float] = []
        for _ in range(_COMPARISONS):
            batches = [self.objective.batch() for _ in range(self.objective.epoch)]
            for candidate, estimates in [(self.good, old), (state, new)]:
                self._load(candidate)
                estimates.append(sum(self.objective(b) for b in batches) / len(batches))
        if not math.isfinite(sum(new)):
            return Outcome.WORSE
        gains = [after - before for after, before in zip(new, old, strict=True)]
        outcome = judge(gains, self.tolerance) if math.isfinite(sum(old)) else Outcome.BETTER
        if outcome is not Outcome.WORSE:
            self.good = state
        return outcome

    def _state(self) -> State:
        return [group.state() for group in self.groups]

    def _load(self, state: State) -> None:
        for group, tensors in zip(self.groups, state, strict=True):
            group.load(tensors)
