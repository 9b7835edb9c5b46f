"""What a user's optimiser is shown of a parameter's gradient, and what is made of its step."""

import math
import statistics
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from .steps import StepSize

#: At this rate or less, the user wants nothing to move.
IDLE_RATE = 1e-5
#: Steps between two measurements of the units, and between two changes of pace.
WINDOW = 20
#: The most pace that all entries share.
_MAX_SHARED_PACE = 16.0
#: A pace waits for a whole pass over the batches, of up to this many steps.
_LONGEST_WINDOW = 100
#: A cold guide's least step falls by this factor in a window, from that of Pyro's guides.
_COOLING = 0.93
#: The share of an entry's trend that outlasts a window.
_TREND_MEMORY = 0.8
#: A window forgets this share of an entry's noise.
_FORGETTING = 0.5
#: In standard errors. A pace doubles while its entry's trend is stronger.
_SIGNIFICANCE = 2.5
#: A resting guide wakes at twice that, or at this many in one window. Its least pace then falls
#: by this factor in each window.
_ALARM = 3.8
_SETTLING = 0.9
#: If its mean makes up this share of a gradient's square, the optimum is many windows away.
_STEADY_SHARE = 0.95
#: A pace may always reach the step that Pyro's guide takes, at a rate within this range.
_PYROS_RATES = (0.01, 0.05)
#: A cold guide's steps grow with the rate only this far, or its log scales would overflow.
_HIGHEST_COLD_RATE = 0.3
#: A gradient's usual size is the median over this many steps.
_RECENT_STEPS = 5
#: A whole gradient this many times that size would stay in Adam's memory for good.
_WILD_GRADIENT = 30.0


class Rest:
    """Says whether a guide has settled, so that its steps may shrink.

    Shared by all of a guide's paces. A trend that chance cannot explain wakes them all.

    :param is_allowed: If not, the guide stays awake.
    """

    def __init__(self, is_allowed: bool = True) -> None:
        self.is_allowed, self.least_pace = is_allowed, float(not is_allowed)

    def settle(self) -> None:
        if self.is_allowed:
            self.least_pace *= _SETTLING


class Pace:
    """Keeps, for each entry of a parameter, a factor on its steps.

    After each window of steps, it grows if the entry's gradient has kept to one side, and
    otherwise shrinks.

    :param steps_per_pass: How many steps it takes to see all of the data.
    :param is_cold: Whether the guide is at its plain start. Its steps then begin as long as those
        of Pyro's guides, and are never longer.
    """

    def __init__(
        self, like: Tensor, size: StepSize, steps_per_pass: float, is_cold: bool, rest: Rest
    ) -> None:
        self.is_cold, self._rest = is_cold, rest
        self._window = min(max(WINDOW, round(steps_per_pass)), _LONGEST_WINDOW)
        self._other_batches = steps_per_pass - 1
        #: The share of Pyro's step below which a cold guide's steps do not yet fall.
        self._least_plain = 1.0
        self._sum, self._squares, self._trend, self._last_trend = like.new_zeros(4, *like.shape)
        self._count, self._divisor = 0, 1.0
        self._noise: Tensor | None = None
        self._pooled = like.new_zeros(())
        #: No pace falls below that of the resting rate, at which a guide that is not cold begins.
        self._own, self._shared = torch.full_like(like, float(is_cold)), float(is_cold)
        #: How far a location's steps may exceed their usual limit.
        self._stride: Tensor | float = 1.0
        if is_cold:
            self._own.mul_(size.plain).clamp_(min=1).clamp_(max=size.most_pace)
        self._factor: Tensor | None = None
        self._limits: tuple[Tensor, Tensor] | None = None
        self._size = size

    def observe(self, gradient: Tensor, divisor: float) -> None:
        """Take in a whitened gradient, which has been divided by ``divisor``."""
        self._divisor = divisor
        if divisor**2 > 1 + self._other_batches:  # the gradients have become far too large
            self._rest.least_pace = 1.0
        self._sum.add_(gradient)
        self._squares.addcmul_(gradient, gradient)
        self._count += 1

    def lengthen(self, step: Tensor, size: StepSize, rate: float) -> None:
        """Multiply a step by the pace, in place."""
        if self._factor is None:
            self._factor = self._own.clamp_(min=self._least(size, rate)).clone()
        if self._count >= self._window:
            self._end_window(step.abs(), size, rate)
        if self._limits is None or size is not self._size:
            limit = self._limit(step, size, rate)
            self._limits, self._size = (-limit, limit), size
        step.mul_(self._factor).clamp_(*self._limits)

    def _least(self, size: StepSize, rate: float) -> float:
        resting = 1.0 if self.is_cold or rate <= size.resting_rate else size.resting_rate / rate
        return max(resting, self._rest.least_pace)

    def _limit(self, like: Tensor, size: StepSize, rate: float) -> Tensor:
        plain = torch.as_tensor(size.plain, dtype=like.dtype, device=like.device)
        if self.is_cold:
            return plain * min(max(rate, _PYROS_RATES[0]), _HIGHEST_COLD_RATE)
        return (plain * min(rate, _PYROS_RATES[1])).clamp(min=size.longest) * self._stride

    def _end_window(self, step: Tensor, size: StepSize, rate: float) -> None:
        total, squares = self._sum, self._squares
        # In standard errors, for this window and then for the last few.
        trend = (total / self._noise_of_window(size).sqrt_()).nan_to_num_(0.0)
        self._trend.mul_(_TREND_MEMORY).add_(trend, alpha=math.sqrt(1 - _TREND_MEMORY**2))
        support = self._trend * trend.sign()
        is_steady = total.square() > _STEADY_SHARE * self._count * squares
        growth = torch.where(support > _SIGNIFICANCE, 2.0 + 2 * is_steady, 0.5)
        growth = torch.where(support < 0, 0.25, growth)
        self._own.mul_(growth.where(squares > 0, 1.0))  # a row that was in no batch keeps its pace
        is_alarm = (support > 2 * _SIGNIFICANCE) | (trend.abs() > _ALARM)
        if is_alarm.any():
            self._rest.least_pace = 1.0
        least = self._least(size, rate)
        self._own.clamp_(min=growth.where(is_alarm, 0.0))
        if size.is_location and self._factor is not None:
            is_held_back = self._factor * step > self._limit(step, size, rate) / 2
            self._stride = (self._stride * torch.where(is_steady, 1.0 + is_held_back, 0.25)).clamp(
                min=1
            )
        # Once a step has reached its limit, more pace would only be slow to wear off.
        useful = (self._limit(step, size, rate) / step).clamp_(min=1)
        torch.minimum(self._own, useful, out=self._own).clamp_(min=least)
        if self.is_cold:
            self._least_plain *= _COOLING
            self._own.clamp_(min=self._least_plain * size.plain)
        self._share(trend, least)
        most = size.most_pace if rate > IDLE_RATE else 1.0
        self._factor = self._own.clamp_(max=size.most_pace).clamp(min=self._shared).clamp_(max=most)
        self._count, self._limits = 0, None
        total.zero_()
        squares.zero_()

    def _noise_of_window(self, size: StepSize) -> Tensor:
        """The variance of each entry's sum of gradients."""
        squares = self._squares
        self._noise = squares.clone() if self._noise is None else self._noise
        noise = self._noise.lerp_(squares, _FORGETTING).maximum(squares)
        if self.is_cold or size.noise is None:
            return noise
        # An entry's rare large gradients may not have come yet. But it varies as much as the other
        # entries do on average, and as the batches are known to make it.
        unit = size.noise**2
        pooled = ((squares - self._sum.square() / self._count) / unit).mean()
        self._pooled = pooled.maximum(self._pooled * (1 - _FORGETTING))
        known = self._count * self._other_batches / self._divisor**2
        return noise.maximum(unit * self._pooled.clamp(min=known))

    def _share(self, trend: Tensor, least: float) -> None:
        """Update the pace that all entries share.

        Trends that are too weak to show one by one still agree from window to window.
        """
        products = trend * self._last_trend
        agree = bool(products.sum() > _SIGNIFICANCE * torch.linalg.vector_norm(products))
        self._shared = min(max(self._shared, least) * (2.0 if agree else 0.5), _MAX_SHARED_PACE)
        self._last_trend = trend


class _Whitened(NamedTuple):
    gradient: Tensor
    #: Its root mean square.
    size: float
    #: The parameter's own gradient, and the state in which that was.
    source: Tensor | None
    mark: tuple[int, float]


class Proxy:
    """Turns a parameter's gradient into the posterior's units, and the optimiser's step back."""

    def __init__(
        self, parameter: Tensor, size: StepSize, steps_per_pass: float, is_cold: bool, rest: Rest
    ) -> None:
        self.parameter, self.step_size = parameter, size
        #: It is set to zero before each step, so afterwards it holds the step.
        self.tensor = torch.zeros_like(parameter, requires_grad=True)
        self._step = self.tensor.detach()
        self._sizes: deque[float] = deque(maxlen=_RECENT_STEPS)
        self._whitened: _Whitened | None = None
        #: The variance of a whitened gradient on one batch. A cold guide's is not yet whitened.
        self._other_batches = 0.0 if is_cold else max(0.0, steps_per_pass - 1)
        self._sign = 1.0
        self._pace = None
        if size.longest is not None:
            self._pace = Pace(parameter.detach(), size, steps_per_pass, is_cold, rest)

    @staticmethod
    def whiten_together(proxies: list["Proxy"], loss_scale: float) -> None:
        """Whiten their gradients.

        Their sizes are read in one go, as each reading waits for the device.
        """
        gradients = [each._whiten(loss_scale) for each in proxies]
        lengths = torch.stack([torch.linalg.vector_norm(x) for x in gradients]).tolist()
        for each, gradient, length in zip(proxies, gradients, lengths, strict=True):
            size = _root_mean_square(gradient, length)
            each._whitened = _Whitened(gradient, size, each.parameter.grad, each._mark(loss_scale))

    def needs_whitening(self, loss_scale: float) -> bool:
        """Say whether the gradient has yet to be put into units.

        Pyro clips each parameter's gradient only when its turn comes.
        """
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

    def show_gradient(self, loss_scale: float, is_normalised: bool) -> bool:
        """Give the proxy the whitened gradient, unless that is not finite.

        Adam divides a gradient by the size of the recent ones. It would take full steps while rare
        large gradients stay away, and count those for too little when they come. So the gradient
        rides on a term as large as the batches' known noise, which alternates and so cancels.

        :param is_normalised: Whether the optimiser divides in that way.
        """
        assert self._whitened is not None
        (gradient, size, *_), self._whitened = self._whitened, None
        if not math.isfinite(size):
            return False
        divisor, noise = self._divisor(), self.step_size.noise
        # One row's gradient is scaled up by the number of batches, and must count in full.
        if size > (largest := max(_WILD_GRADIENT, self._other_batches) if self._sizes else 1.0):
            gradient.mul_(largest / size)
        self._sizes.append(size * divisor)
        if self._pace is not None:
            self._pace.observe(gradient, divisor)
        if is_normalised and self._other_batches and noise is not None:
            self._sign = -self._sign
            gradient.add_(noise, alpha=self._sign * math.sqrt(self._other_batches) / divisor)
        self._step.zero_()  # an interrupted step may have left something
        self.tensor.grad = gradient if loss_scale == 1 else gradient * loss_scale
        return True

    def take_step(self, rate: float) -> None:
        if self._pace is not None:
            self._pace.lengthen(self._step, self.step_size, rate)
        self.step_size.units.move(self.parameter.detach(), self._step)
        self.tensor.grad = None


def _root_mean_square(x: Tensor, length: float) -> float:
    if length == math.inf and math.isfinite(peak := float(x.abs().max())):  # the squares overflow
        length = peak * float(torch.linalg.vector_norm(x / peak))
    return length / math.sqrt(x.numel())
