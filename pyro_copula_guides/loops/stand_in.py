"""What an optimiser moves in the place of one of a guide's parameters."""

import math
import statistics
from collections import deque

import torch
from torch import Tensor

from ..fitting.whitening import Units
from .pace import Pace
from .settings import PACE


class StandIn:
    """Turns a parameter's gradient into the posterior's units, and the optimiser's step back."""

    def __init__(
        self, parameter: Tensor, units: Units, steps_per_pass: float, is_cold: bool
    ) -> None:
        self.parameter, self.units = parameter, units
        #: It is zero before each step, so afterwards it holds the step.
        self.tensor = torch.zeros_like(parameter, requires_grad=True)
        self._step = self.tensor.detach()
        self._sizes: deque[float] = deque(maxlen=PACE.recent_steps)
        self._pace = None
        if units.longest is not None:
            self._pace = Pace(parameter[units.paced].detach(), units, steps_per_pass, is_cold)

    def show_gradient(self, loss_scale: float) -> bool:
        """Unless it is not finite.

        A gradient that stays large is scaled down, or Adam would remember it for thousands of
        steps. The divisor comes from earlier steps, so it favours no draw and no batch.
        """
        assert self.parameter.grad is not None
        divisor = max(1.0, statistics.median_low(self._sizes or [1.0]))
        gradient = self.units.whiten(self.parameter.grad.detach(), 1 / (divisor * loss_scale))
        if not math.isfinite(size := _root_mean_square(gradient)):
            return False
        if size > (largest := PACE.wild if self._sizes else 1.0):
            gradient.mul_(largest / size)
        self._sizes.append(size * divisor)
        if self._pace is not None:
            self._pace.observe(gradient[self.units.paced])
        self.tensor.grad = gradient if loss_scale == 1 else gradient * loss_scale
        return True

    def take_step(self, rate: float) -> None:
        if self._pace is not None:
            self._pace.lengthen(self._step[self.units.paced], self.units, rate)
        self.units.move(self.parameter.detach(), self._step)
        self._step.zero_()
        self.tensor.grad = None


def _root_mean_square(x: Tensor) -> float:
    length = float(torch.linalg.vector_norm(x))
    if length == math.inf and math.isfinite(peak := float(x.abs().max())):  # the squares overflow
        length = peak * float(torch.linalg.vector_norm(x / peak))
    return length / math.sqrt(x.numel())
