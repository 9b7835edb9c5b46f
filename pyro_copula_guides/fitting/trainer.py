"""The schedule of ``fit``: approach the posterior, then refine until the ELBO settles."""

import math
import statistics
from collections.abc import Generator, Iterator
from itertools import islice

from torch import Tensor

from .adam import LocalAdam
from .approach import approach
from .coordinates import Coordinates, ModelCoordinates
from .guide_coordinates import GuideCoordinates
from .objective import Objective

State = list[list[Tensor]]

_MAX_APPROACH_STEPS = 1000
_FIRST_RATE, _LAST_RATE = 0.3, 1e-4
_FIRST_WINDOW = 40
_PLATEAUS = 3
_COMPARISONS = 6

ERRATIC = (
    "the model's log density or its gradient was NaN, infinite or erratic at many draws. "
    "Check the model's constraints and priors, or try float64"
)


class Trainer:
    """``run`` yields one ELBO estimate per gradient step, and keeps ``good`` up to date.

    Call it under ``torch.no_grad()``.
    """

    def __init__(self, objective: Objective, max_steps: int) -> None:
        self.objective = objective
        self.steps_left = max_steps
        guides = [GuideCoordinates(part, objective.pairs) for part in objective.parts]
        self.groups: list[Coordinates] = [*guides, ModelCoordinates(objective.survey.parameters)]
        self._first_rate = min(_FIRST_RATE, *(guide.max_rate for guide in guides))
        self.leaves = [leaf for group in self.groups for leaf in group.leaves]
        #: A gain smaller than this many nats is not worth another step.
        self.tolerance = 0.005 + 5e-5 * objective.latent_dim
        #: The last state known to be sound.
        self.good = self._state()
        #: Why the fit cannot be trusted; empty once it has converged.
        self.problem = "it was still improving. Raise max_steps, or call fit again to go on"

    def restore(self) -> None:
        self._load(self.good)

    def run(self) -> Iterator[float]:
        budget = min(_MAX_APPROACH_STEPS, self.steps_left // 2)
        for elbo in approach(self.objective, budget, 20 * self.tolerance):
            self.steps_left -= 1
            yield elbo
        self._keep_if_no_worse(self._state())
        self.restore()
        yield from self._refine()

    def _refine(self) -> Iterator[float]:
        """Windows of Adam steps on fresh draws. The rate halves whenever a window gains nothing."""
        rate = ceiling = self._first_rate
        length = max(_FIRST_WINDOW, 4 * self.objective.epoch)
        plateaus, was_flat = 0, False
        optimizers = [LocalAdam(group) for group in self.groups]
        while self.steps_left:
            count = min(length, self.steps_left)
            self.steps_left -= count
            average = yield from self._window(optimizers, rate, count)
            latest = self._state()
            outcome = "worse" if average is None else self._keep_if_no_worse(average)
            plateaus += outcome == "flat"
            # Noise alone makes some windows look better, so enough plateaus need not be in a row.
            enough = plateaus >= (_PLATEAUS if was_flat else 2 * _PLATEAUS)
            if outcome == "flat" and enough and count == length:
                self.problem = ""
                return
            was_flat = outcome == "flat"
            if outcome == "worse":
                self.restore()
                optimizers = [LocalAdam(group) for group in self.groups]
                rate /= 3
            else:
                self._load(latest)
            if outcome == "flat":
                rate, length = rate / 2, length * 3 // 2
                ceiling = rate
            elif outcome == "better":
                rate = min(ceiling, 1.3 * rate)  # recover from a setback far from the optimum
            if outcome == "worse" and rate < _LAST_RATE:
                self.problem = ERRATIC
                return

    def _window(
        self, optimizers: list[LocalAdam], rate: float, count: int
    ) -> Generator[float, None, State | None]:
        """Take ``count`` steps and return their average, or None if most of them failed."""
        average: State | None = None
        taken, failed = 0, 0
        for _ in range(count):
            # Factors start at zero, where only unmirrored noise can move them.
            batch = self.objective.batch(mirror_factors=taken > 0)
            elbo, gradients = self.objective.with_gradients(batch, self.leaves)
            yield elbo
            if math.isnan(elbo):
                failed += 1
                if failed > taken + 5:
                    return None
                continue
            remaining = iter(gradients)
            for optimizer in optimizers:
                optimizer.step(list(islice(remaining, len(optimizer.coordinates.leaves))), rate)
            taken += 1
            state = self._state()
            average = average or state
            for means, tensors in zip(average, state, strict=True):
                for mean, tensor in zip(means, tensors, strict=True):
                    mean.lerp_(tensor, 2 / (taken + 1))  # later steps count for more
        return average

    def _keep_if_no_worse(self, state: State) -> str:
        """Compare with the good state on the same draws, which cancels most of the noise."""
        old: list[float] = []
        new: list[float] = []
        for _ in range(_COMPARISONS):
            batches = [self.objective.batch() for _ in range(self.objective.epoch)]
            for candidate, estimates in [(self.good, old), (state, new)]:
                self._load(candidate)
                estimates.append(sum(float(self.objective(b)) for b in batches) / len(batches))
        if not math.isfinite(sum(new)):
            return "worse"
        outcome = "better"
        if math.isfinite(sum(old)):
            gains = [after - before for after, before in zip(new, old, strict=True)]
            gain, noise = statistics.fmean(gains), statistics.stdev(gains) / math.sqrt(len(gains))
            # The median is not fooled by the one wild draw that a poor state tends to produce.
            if max(gain - noise, statistics.median(gains) - min(noise, 1.0)) < self.tolerance:
                outcome = "flat"
            if outcome == "flat" and gain < -min(3 * noise, 1.0) - 10 * self.tolerance:
                return "worse"
        self.good = state
        return outcome

    def _state(self) -> State:
        return [group.state() for group in self.groups]

    def _load(self, state: State) -> None:
        for group, tensors in zip(self.groups, state, strict=True):
            group.load(tensors)
