"""Lengthen the steps of the entries that have far to go, so that small units never trap a guide."""

import math

import torch
from torch import Tensor

from .settings import PACE
from .step_sizes import StepSize


class Pace:
    """For each entry of a parameter, a factor of at least 1 on its steps.

    After each window of steps, it grows if the entry's gradient has kept to one side, and
    otherwise shrinks.

    :param steps_per_pass: How many steps it takes to see all of the data.
    :param is_cold: Whether the guide is at its plain start. Its steps then begin as long as those
        of Pyro's guides, and are never longer.
    """

    def __init__(self, like: Tensor, size: StepSize, steps_per_pass: float, is_cold: bool) -> None:
        self.is_cold = is_cold
        self._window = min(max(PACE.window, round(steps_per_pass)), PACE.longest_window)
        self._forgetting = min(PACE.forgetting, self._window / (PACE.passes * steps_per_pass))
        #: The share of Pyro's step below which a cold guide's steps do not yet fall.
        self._least_plain = 1.0
        self._sum, self._squares, self._trend, self._last_trend = like.new_zeros(4, *like.shape)
        self._count = 0
        self._noise: Tensor | None = None
        self._own, self._shared = torch.ones_like(like), 1.0
        #: How far a location's steps may exceed their usual limit.
        self._stride: Tensor | float = 1.0
        self._factor = self._own.mul_(size.plain if is_cold else 1).clamp_(min=1).clone()
        self._limits: tuple[Tensor, Tensor] | None = None
        self._size = size

    def observe(self, gradient: Tensor) -> None:
        self._sum.add_(gradient)
        self._squares.addcmul_(gradient, gradient)
        self._count += 1

    def lengthen(self, step: Tensor, size: StepSize, rate: float) -> None:
        """In place."""
        if self._count >= self._window:
            self._end_window(step.abs(), size, rate)
        if self._limits is None or size is not self._size:
            limit = self._limit(step, size, rate)
            self._limits, self._size = (-limit, limit), size
        step.mul_(self._factor).clamp_(*self._limits)

    def _limit(self, like: Tensor, size: StepSize, rate: float) -> Tensor:
        plain = torch.as_tensor(size.plain, dtype=like.dtype, device=like.device)
        if self.is_cold:
            return plain * min(max(rate, PACE.rates[0]), PACE.highest_cold_rate)
        return (plain * min(rate, PACE.rates[1])).clamp(min=size.longest) * self._stride

    def _end_window(self, step: Tensor, size: StepSize, rate: float) -> None:
        total, squares = self._sum, self._squares
        if self._noise is None:  # an entry's rare rows may not have come up yet
            self._noise = squares.mean().expand_as(squares).clone()
        self._noise.lerp_(squares, self._forgetting)
        # In standard errors, for this window and then for the last few.
        trend = (total / self._noise.maximum(squares).sqrt_()).nan_to_num_(0.0)
        self._trend.mul_(PACE.memory).add_(trend, alpha=math.sqrt(1 - PACE.memory**2))
        support = self._trend * trend.sign()
        is_steady = total.square() > PACE.steady * self._count * squares
        growth = torch.where(support > PACE.significance, 2.0 + 2 * is_steady, 0.5)
        growth = torch.where(support < 0, 0.25, growth)
        self._own.mul_(growth.where(squares > 0, 1.0))  # a row that was in no batch keeps its pace
        if size.is_location:
            is_held_back = self._factor * step > self._limit(step, size, rate) / 2
            self._stride = (self._stride * torch.where(is_steady, 1.0 + is_held_back, 0.25)).clamp(
                min=1
            )
        # Once a step has reached its limit, more pace would only be slow to wear off.
        useful = (self._limit(step, size, rate) / step).clamp_(max=PACE.max_own)
        torch.minimum(self._own, useful, out=self._own).clamp_(min=1)
        if self.is_cold:
            self._least_plain *= PACE.cooling
            self._own.clamp_(min=self._least_plain * size.plain)
        self._share(trend)
        self._factor = self._own.clamp(self._shared, math.inf if rate > PACE.idle_rate else 1.0)
        self._count, self._limits = 0, None
        total.zero_()
        squares.zero_()

    def _share(self, trend: Tensor) -> None:
        """Trends that are too weak to show one by one still agree from window to window."""
        products = trend * self._last_trend
        agree = bool(products.sum() > PACE.significance * torch.linalg.vector_norm(products))
        self._shared = min(max(self._shared * (2.0 if agree else 0.5), 1.0), PACE.max_shared)
        self._last_trend = trend
