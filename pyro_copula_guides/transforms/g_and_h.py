"""Tukey's G&H margin."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ..numerics import expm1_ratio, find_root, side_of_zero
from .margin import Evaluation, MarginTransform

_MIN_G, _MAX_G = 1e-4, 2.0
_H_OFFSET = -5.0  # h starts at 0.007: close to Gaussian tails, yet with a gradient


class GAndHTransform(MarginTransform):
    r"""Skews a margin by ``g`` and thickens both of its tails by ``h``.

    .. math:: y = \frac{e^{g x} - 1}{g} \, e^{h x^2 / 2}

    The inverse is numerical, vectorised and differentiable. With ``h = 0`` the map does not
    reach past ``-1 / g``; there the inverse returns a huge finite number.

    >>> GAndHTransform(0.0, 0.5)(torch.tensor([0.0, 2.0]))
    tensor([0.0000, 5.4366])

    :param g: Any real number; positive skews to the right.
    :param h: From 0 (Gaussian tails) to 1 (no finite mean).
    :param options: As for :class:`MarginTransform`.
    """

    arg_constraints = {"g": constraints.real, "h": constraints.interval(0.0, 1.0)}

    def __init__(self, g: Tensor | float, h: Tensor | float, **options: Any) -> None:
        super().__init__(g, h, **options)

    @classmethod
    def from_unconstrained(cls, *raw: Tensor) -> "GAndHTransform":
        g, h = raw
        g = torch.add(_MAX_G * (g / _MAX_G).tanh(), side_of_zero(g), alpha=_MIN_G)
        return cls(g, (h + _H_OFFSET).sigmoid(), training=True, validate_args=False)

    @property
    def tail_growth(self) -> Tensor:
        return self.parameters[1]

    def evaluate(self, x: Tensor) -> Evaluation:
        g, h = self._parameters_like(x)
        gx, hx = g * x, h * x
        # All growth goes into one exponent, so that the slope's log never overflows.
        rate = -side_of_zero(gx) * g
        falling = rate * x
        peak = 0.5 * (gx - falling)
        exponent = self._limit(torch.addcmul(peak, hx, x, value=0.5))
        skewed = falling.expm1() / rate if self.training else x * expm1_ratio(falling)
        decay = (gx - peak).exp()
        rest = torch.addcmul(decay, hx, skewed).clamp(min=torch.finfo(x.dtype).tiny)
        bend = torch.addcdiv(hx, torch.addcmul(h * skewed, decay, g + hx), rest)
        return Evaluation(skewed * exponent.exp(), exponent + rest.log(), bend)

    def _inverse(self, y: Tensor) -> Tensor:
        with torch.no_grad():
            x = self._solve(y)
        # A Newton step whose size is subtracted again carries the implicit gradients.
        # The second makes second derivatives exact too.
        for _ in range(2):
            value, log_slope, _ = self.evaluate(x)
            step = (y - value) / log_slope.exp().clamp(min=torch.finfo(y.dtype).tiny ** 0.25)
            x = x + (step - step.detach()).nan_to_num(0.0)
        return x

    def _solve(self, y: Tensor) -> Tensor:
        """Solve for ``log|x|``, where the equation is nearly linear and cannot overflow."""
        y, g, h = torch.broadcast_tensors(y, *(p.to(y.device) for p in self._parameters_like(y)))
        side = side_of_zero(y)
        g = side * g
        limits = torch.finfo(y.dtype)
        target = y.abs().clamp(limits.tiny, limits.max).log()

        def residual(log_x: Tensor) -> tuple[Tensor, Tensor]:
            x = log_x.exp()
            gx, hxx = g * x, h * x * x
            ratio = expm1_ratio(-gx.abs())
            value = log_x + gx.clamp(min=0) + ratio.log() + hxx / 2 - target
            return value, gx.clamp(max=0).exp() / ratio + hxx

        low = torch.full_like(y, math.log(limits.tiny) - 1)
        high = torch.full_like(y, 0.45 * math.log(limits.max))
        log_x = find_root(residual, target.clamp(max=1.0), low, high)
        plain = (y == 0) | y.isnan() | ((g == 0) & (h == 0))
        return torch.where(plain, y, side * log_x.exp())
