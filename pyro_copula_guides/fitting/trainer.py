"""The two stages of ``fit``: find the posterior, then fit its shape."""

import math
import statistics
from collections.abc import Generator, Iterator
from itertools import islice

import torch
from torch import Tensor

from . import lbfgs
from .adam import LocalAdam
from .coordinates import Coordinates, GuideCoordinates, ModelCoordinates
from .objective import Objective

State = list[list[Tensor]]

_MAX_APPROACH_STEPS = 1000
_APPROACH_PATIENCE = 10
_MAX_LOG_SCALE_STEP = 2.0
_FIRST_RATE, _LAST_RATE = 0.3, 1e-4
_FIRST_WINDOW = 40
_PLATEAUS = 3
_COMPARISONS = 6

ERRATIC = (
    "the model's log density or its gradient was NaN, infinite or erratic at many draws. "
    "Check the model's constraints and priors, or try float64"
)


class Trainer:
    """Each stage yields one ELBO estimate per gradient step, and keeps ``good`` up to date.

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

    def approach(self) -> Iterator[float]:
        """L-BFGS on fixed draws, for the few parameters that cannot overfit them much.

        Unlike the mode, this optimum exists in a centred hierarchy too.
        """
        objective, parts = self.objective, self.objective.parts
        own = objective.survey.parameters
        leaves = [p.loc for p in parts] + [p.margin for p in parts] + own
        free = [p.loc for p in parts] + [p.margin[0] for p in parts] + own
        batch = objective.batch()
        for noise in batch.noises:
            # Among many latents, some would get only tiny draws, and so a huge scale.
            noise.div_(noise.square().mean(0).sqrt())

        def place(x: Tensor) -> None:
            for tensor, piece in zip(free, x.split([t.numel() for t in free]), strict=True):
                tensor.copy_(piece.view_as(tensor))

        def evaluate(x: Tensor) -> tuple[float, Tensor]:
            place(x)
            elbo, gradients = objective.with_gradients(batch, leaves, "total")
            pieces = [
                g if g.shape == t.shape else g[0] for g, t in zip(gradients, free, strict=True)
            ]
            return elbo, torch.cat([piece.reshape(-1) for piece in pieces])

        count = objective.latent_dim
        scales = slice(count, 2 * count)

        def units(gradient: Tensor) -> Tensor:
            # For a Gaussian target, this is the guide's scale over the best one.
            excess = (1 - gradient[scales]).abs().clamp(min=0.1).sqrt()
            scale = torch.cat([part.get_posterior().scale for part in parts])
            rest = torch.full_like(gradient[2 * count :], 0.5)
            return torch.cat([scale / excess, 0.7 / excess, rest])

        start = torch.cat([tensor.reshape(-1) for tensor in free])
        # A collapsing scale costs little, so it would be carried along with any large gain.
        reach = torch.full_like(start, math.inf)
        reach[scales] = _MAX_LOG_SCALE_STEP
        values: list[float] = []
        steps = lbfgs.maximize(evaluate, start, units, reach)
        for x, value in islice(steps, min(_MAX_APPROACH_STEPS, self.steps_left // 2)):  # noqa: B007
            self.steps_left -= 1
            values.append(value)
            yield value
            recent = sorted(set(values))[-_APPROACH_PATIENCE - 1 :]
            if len(recent) > _APPROACH_PATIENCE and recent[-1] - recent[0] < 20 * self.tolerance:
                break
        if values:
            place(x)
            self._keep_if_no_worse(self._state())
            self.restore()

    def refine(self) -> Iterator[float]:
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
