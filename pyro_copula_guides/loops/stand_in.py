"""What an optimiser moves in the place of one of a guide's parameters."""

import math
import statistics
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from .pace import Pace
from .settings import PACE
from .step_sizes import StepSize


class _Whitened(NamedTuple):
    gradient: Tensor
    #: Its root mean square.
    size: float
    #: The parameter's own gradient, and the state in which that was.
    source: Tensor | None
    mark: tuple[int, float]


class StandIn:
    """Turns a parameter's gradient into the posterior's units, and the optimiser's step back."""

    def __init__(
        self, parameter: Tensor, size: StepSize, steps_per_pass: float, is_cold: bool
    ) -> None:
        self.parameter, self.step_size = parameter, size
        #: It is zero before each step, so afterwards it holds the step.
        self.tensor = torch.zeros_like(parameter, requires_grad=True)
        self._step = self.tensor.detach()
        self._sizes: deque[float] = deque(maxlen=PACE.recent_steps)
        self._whitened: _Whitened | None = None
        self._pace = None
        if size.longest is not None:
            self._pace = Pace(parameter[size.paced].detach(), size, steps_per_pass, is_cold)

    @staticmethod
    def whiten_together(stand_ins: list["StandIn"], loss_scale: float) -> None:
        """Their sizes are read in one go, as each reading waits for the device."""
        gradients = [each._whiten(loss_scale) for each in stand_ins]
        lengths = torch.stack([torch.linalg.vector_norm(x) for x in gradients]).tolist()
        for each, gradient, length in zip(stand_ins, gradients, lengths, strict=True):
            size = _root_mean_square(gradient, length)
            each._whitened = _Whitened(gradient, size, each.parameter.grad, each._mark(loss_scale))

    def needs_whitening(self, loss_scale: float) -> bool:
        """Pyro clips each parameter's gradient only when its turn comes."""
        known, gradient = self._whitened, self.parameter.grad
        if gradient is None or known is None:
            return gradient is not None
        return known.source is not gradient or known.mark != self._mark(loss_scale)

    def _mark(self, loss_scale: float) -> tuple[int, float]:
        assert self.parameter.grad is not None
        return self.parameter.grad._version, loss_scale

    def _divisor(self) -> float:
        """A gradient that stays large is scaled down, or Adam would long remember it.

        The divisor comes from earlier steps, so it favours no draw and no batch.
        """
        return max(1.0, statistics.median_low(self._sizes or [1.0]))

    def _whiten(self, loss_scale: float) -> Tensor:
        assert self.parameter.grad is not None
        return self.step_size.units.whiten(
            self.parameter.grad.detach(), 1 / (self._divisor() * loss_scale)
        )

    def show_gradient(self, loss_scale: float) -> bool:
        """The whitened one, unless it is not finite."""
        assert self._whitened is not None
        (gradient, size, *_), self._whitened = self._whitened, None
        if not math.isfinite(size):
            return False
        if size > (largest := PACE.wild if self._sizes else 1.0):
            gradient.mul_(largest / size)
        self._sizes.append(size * self._divisor())
        if self._pace is not None:
            self._pace.observe(gradient[self.step_size.paced])
        self.tensor.grad = gradient if loss_scale == 1 else gradient * loss_scale
        return True

    def take_step(self, rate: float) -> None:
        if self._pace is not None:
            self._pace.lengthen(self._step[self.step_size.paced], self.step_size, rate)
        self.step_size.units.move(self.parameter.detach(), self._step)
        self._step.zero_()
        self.tensor.grad = None


def _root_mean_square(x: Tensor, length: float) -> float:
    if length == math.inf and math.isfinite(peak := float(x.abs().max())):  # the squares overflow
        length = peak * float(torch.linalg.vector_norm(x / peak))
    return length / math.sqrt(x.numel())
