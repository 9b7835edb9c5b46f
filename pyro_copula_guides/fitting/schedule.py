"""Whether a window of steps has gained, and when ``fit`` changes its rate or stops."""

import math
import statistics
from collections.abc import Callable
from enum import Enum, auto

from .settings import STEPS

#: A fit that goes wrong at this rate is not going wrong because of the rate.
_LAST_RATE = 1e-4
#: A plateau halves the rate. A loss shows that it was far too high, and cuts it by this.
_CUT_AFTER_LOSS = 3.0
#: A gain wins some of that back. Without this, a sparse prior's early losses slow all the rest.
_RECOVERY = 1.3


class Outcome(Enum):
    """How a window of steps compares with the last good state."""

    BETTER = auto()
    FLAT = auto()
    WORSE = auto()
    #: No gain, but a new stage has released more parameters.
    NEW_STAGE = auto()


class StopReason(Enum):
    """Why ``fit`` stopped. The value says it in words."""

    CONVERGED = "the ELBO settled"
    MAX_STEPS = "it was still improving. Raise max_steps, or call fit again to go on"
    ERRATIC = (
        "the model's log density or its gradient was NaN, infinite or erratic at many draws. "
        "Check the model's constraints and priors, or try float64"
    )
    RUNAWAY = (
        "a latent's spread ran away, so the posterior seems to be improper. Give it a proper "
        "prior, or bound it to one period if it is an angle"
    )
    UNSETTLED_PARAMETERS = (
        "the ELBO settled, but a parameter of the model's own that trades off against latents in "
        "several subsampled plates can still be far from its best value. Give each such parameter "
        "a prior with pyro.sample, or turn subsampling off"
    )
    CALLBACK = "the callback asked it to"
    OUT_OF_RANGE = "a latent lies past what its dtype can hold. Rescale it, or use float64"

    def __repr__(self) -> str:
        return str(self)  # the default would print the whole sentence in every FitResult


class Schedule:
    """Run ``window`` steps at ``rate`` and ``record`` the outcome, until ``stop`` is set.

    :param patience: Windows without a gain that end the fit, if the last two are in a row.
    """

    def __init__(self, rate: float, length: int, max_steps: int, patience: int = 3) -> None:
        self.rate, self._first_rate, self._patience = rate, rate, patience
        #: The rate without the cuts that losses have forced. Gains lead back to it.
        self._planned_rate = rate
        self._length, self._steps_left = length, max_steps
        self._plateaus, self._last = 0, Outcome.BETTER
        self.stop = None if max_steps > 0 else StopReason.MAX_STEPS

    @property
    def window(self) -> int:
        return min(self._length, self._steps_left)

    def reserve(self, steps: int) -> bool:
        """Set steps aside for something else, if that leaves a whole window."""
        is_possible = self._steps_left - steps >= self._length
        self._steps_left -= steps * is_possible
        return is_possible

    def record(self, outcome: Outcome, *, is_creeping: bool = False) -> None:
        """Take in a window's outcome.

        :param is_creeping: Whether the last windows have gained together, although none surely did.
        """
        is_whole = self.window >= self._length
        self._steps_left -= self.window
        if outcome is Outcome.NEW_STAGE:
            self.rate = min(self._planned_rate, STEPS.first_rate / 2)
            self._planned_rate = self.rate
            self._length = max(self._length, 2 * STEPS.first_window)
        elif outcome is Outcome.WORSE:
            self.rate /= _CUT_AFTER_LOSS
            if self.rate < _LAST_RATE:
                self.stop = StopReason.ERRATIC
        elif outcome is Outcome.FLAT:
            self._plateaus += 1
            # Noise alone makes some windows look better, so enough plateaus need not be in a row.
            needed = self._patience * (1 if self._last is Outcome.FLAT else 2)
            is_due = self._plateaus >= needed and is_whole
            if is_due and is_creeping:  # the last two cuts came too soon
                self.rate = self._planned_rate = min(4 * self.rate, self._first_rate)
            else:
                self.stop = StopReason.CONVERGED if is_due else None
                self.rate = self._planned_rate = self.rate / 2
                self._length = self._length * 3 // 2
        else:
            self.rate = min(self._planned_rate, self.rate * _RECOVERY)
        self._last = outcome
        if not (self.stop or self._steps_left):
            self.stop = StopReason.MAX_STEPS


#: Takes some noisy estimates of a gain in the ELBO, and the least gain that counts.
Judge = Callable[[list[float], float], Outcome]


def compare(old: list[float], new: list[float], rule: Judge, tolerance: float) -> Outcome:
    """Judge two states' estimates on the same draws, which cancels most of their noise."""
    if not math.isfinite(sum(new)):
        return Outcome.WORSE
    if not math.isfinite(sum(old)):
        return Outcome.BETTER
    return rule([after - before for after, before in zip(new, old, strict=True)], tolerance)


def typical_range(estimates: list[float]) -> tuple[float, float]:
    """Say where the ELBO surely lies, wild draws aside."""
    middle = statistics.median(estimates)
    spread = 6 * statistics.median(abs(estimate - middle) for estimate in estimates)
    # Where all draws are wild, their spread alone would reach far above the best of them.
    return middle - spread, min(middle + spread, max(estimates))


def judge(gains: list[float], tolerance: float) -> Outcome:
    """What some noisy estimates of a gain in the ELBO amount to."""
    gain, noise = statistics.fmean(gains), statistics.stdev(gains) / math.sqrt(len(gains))
    # The median is not fooled by the one wild draw that a poor state tends to produce.
    if max(gain - noise, statistics.median(gains) - min(noise, 1.0)) >= tolerance:
        return Outcome.BETTER
    return Outcome.WORSE if gain < -min(3 * noise, 1.0) - 10 * tolerance else Outcome.FLAT


def judge_on_batches(gains: list[float], tolerance: float) -> Outcome:
    """Judge a window of steps on minibatches.

    The noise of batches can be many nats, so a loss within it is no sign of trouble.
    """
    gain, noise = statistics.fmean(gains), statistics.stdev(gains) / math.sqrt(len(gains))
    if not gain >= -(3 * noise + tolerance):
        return Outcome.WORSE
    return Outcome.FLAT if gain - noise < tolerance else Outcome.BETTER


def judge_a_leap(gains: list[float], tolerance: float) -> Outcome:
    """Judge one long move.

    A leap can land beside a wall that only rare draws hit, so it must gain on average too.
    """
    is_better = min(statistics.fmean(gains), statistics.median(gains)) > 0
    return Outcome.BETTER if is_better else Outcome.WORSE
