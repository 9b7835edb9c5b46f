"""When ``fit`` changes its rate, and when it stops."""

from enum import Enum, auto

#: A fit that goes wrong at this rate is not going wrong because of the rate.
_LAST_RATE = 1e-4
_CUT_AFTER_LOSS, _CUT_AFTER_PLATEAU = 3, 2
#: A gain wins back some of the rate that a setback far from the optimum has cost.
_RECOVERY = 1.3
#: What is freed late gains little and slowly, so it gets a gentler rate and longer windows.
_WIDENED_RATE, _WIDENED_LENGTH = 0.15, 80


class Outcome(Enum):
    """How a window of steps compares with the last good state."""

    BETTER = auto()
    FLAT = auto()
    WORSE = auto()
    #: No gain, but more parameters have been freed.
    WIDENED = auto()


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
    OUT_OF_RANGE = "a latent lies past what its dtype can hold. Rescale it, or use float64"

    def __repr__(self) -> str:
        return str(self)  # the default would print the whole sentence in every FitResult


class Schedule:
    """Run ``window`` steps at ``rate`` and ``record`` the outcome, until ``stop`` is set.

    :param patience: Windows without a gain that end the fit, if the last two are in a row.
    """

    def __init__(self, rate: float, length: int, max_steps: int, patience: int = 3) -> None:
        self.rate, self._ceiling, self._patience = rate, rate, patience
        self._length, self._steps_left = length, max_steps
        self._plateaus, self._last = 0, Outcome.BETTER
        self.stop = None if max_steps > 0 else StopReason.MAX_STEPS

    @property
    def window(self) -> int:
        return min(self._length, self._steps_left)

    def record(self, outcome: Outcome) -> None:
        is_whole = self.window == self._length
        self._steps_left -= self.window
        if outcome is Outcome.BETTER:
            self.rate = min(self._ceiling, _RECOVERY * self.rate)
        elif outcome is Outcome.WIDENED:
            self.rate = self._ceiling = min(self._ceiling, _WIDENED_RATE)
            self._length = max(self._length, _WIDENED_LENGTH)
        elif outcome is Outcome.WORSE:
            self.rate /= _CUT_AFTER_LOSS
            if self.rate < _LAST_RATE:
                self.stop = StopReason.ERRATIC
        else:
            self._plateaus += 1
            # Noise alone makes some windows look better, so enough plateaus need not be in a row.
            needed = self._patience * (1 if self._last is Outcome.FLAT else 2)
            if self._plateaus >= needed and is_whole:
                self.stop = StopReason.CONVERGED
            self.rate = self._ceiling = self.rate / _CUT_AFTER_PLATEAU
            self._length = self._length * 3 // 2
        self._last = outcome
        if not (self.stop or self._steps_left):
            self.stop = StopReason.MAX_STEPS
