"""Elementwise maps that bend a symmetric base variable into a skewed or heavy-tailed margin."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..util.numerics import expm1_ratio, find_root, log1p_ratio, max_exponent, side_of_zero

__all__ = [
    "TRANSFORMS",
    "Evaluation",
    "GAndHTransform",
    "IdentityTransform",
    "MarginTransform",
    "YeoJohnsonTransform",
]


class Evaluation(NamedTuple):
    """An elementwise map at a point."""

    value: Tensor
    #: The log of the derivative.
    log_slope: Tensor
    #: The derivative of ``log_slope``, which the path gradient needs.
    bend: Tensor


class MarginTransform(Transform, ABC):
    """An increasing elementwise map from the base variable to a margin, with 0 fixed.

    Calling it is the direction used for sampling, so it is ready for a
    ``TransformedDistribution``; ``.inv`` maps back to the base.

    :param parameters: The shape parameters, in the order of ``arg_constraints``.
    :param training: Set by :meth:`from_unconstrained`, which keeps the parameters off their
        singular points. The map then skips the series that guard those points, and stops growing
        near 1e15 in float32 (1e123 in float64) instead of overflowing.
    :param validate_args: Check the parameters' ranges; by default as torch's distributions do.
    """

    domain = constraints.real
    codomain = constraints.real
    bijective = True
    arg_constraints: ClassVar[dict[str, constraints.Constraint]]

    def __init__(
        self,
        *parameters: Tensor | float,
        training: bool = False,
        validate_args: bool | None = None,
        cache_size: int = 0,
    ) -> None:
        super().__init__(cache_size=cache_size)
        self.training = training
        # A number becomes a 0-d float64 tensor, which takes the dtype and device of any input.
        self.parameters = tuple(
            p if isinstance(p, Tensor) else torch.tensor(p, dtype=torch.float64, device="cpu")
            for p in parameters
        )
        if Distribution._validate_args if validate_args is None else validate_args:
            for (name, allowed), p in zip(
                self.arg_constraints.items(), self.parameters, strict=True
            ):
                if not allowed.check(p).all():
                    raise ValueError(f"{name} must lie in {allowed}, but got {p}.")

    @classmethod
    @abstractmethod
    def from_unconstrained(cls, *raw: Tensor) -> "MarginTransform":
        """Build it from one unconstrained tensor per parameter; zeros are (nearly) the identity."""

    @abstractmethod
    def evaluate(self, x: Tensor) -> Evaluation:
        """The value and derivatives at ``x``, from one pass."""

    def _call(self, x: Tensor) -> Tensor:
        return self.evaluate(x).value

    @property
    def tail_growth(self) -> Tensor | float:
        """The ``c`` for which the map grows like ``exp(c x^2 / 2)``, which limits the moments."""
        return 0.0

    @property
    def sign(self) -> int:
        return 1

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.evaluate(x).log_slope

    def with_cache(self, cache_size: int = 1) -> "MarginTransform":
        return type(self)(*self.parameters, training=self.training, cache_size=cache_size)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.broadcast_shapes(shape, *(p.shape for p in self.parameters))

    inverse_shape = forward_shape

    def _parameters_like(self, x: Tensor) -> list[Tensor]:
        return [p if p.dim() else p.to(x.dtype) for p in self.parameters]

    def _limit(self, exponent: Tensor) -> Tensor:
        return exponent.clamp(max=max_exponent(exponent.dtype)) if self.training else exponent


class IdentityTransform(MarginTransform):
    """Leaves the margins as they are, Gaussian or skew-normal."""

    arg_constraints = {}

    @classmethod
    def from_unconstrained(cls, *raw: Tensor) -> "IdentityTransform":
        return cls()

    def evaluate(self, x: Tensor) -> Evaluation:
        zeros = torch.zeros_like(x)
        return Evaluation(x, zeros, zeros)

    def _inverse(self, y: Tensor) -> Tensor:
        return y


_MAX_BEND = 0.999


class YeoJohnsonTransform(MarginTransform):
    r"""Skews a margin: to the right for ``gamma < 1``, to the left for ``gamma > 1``.

    .. math::

        y = \operatorname{sign}(x) \left((1 + p |x|)^{1/p} - 1\right), \qquad
        p = \gamma \text{ if } x \ge 0, \text{ else } 2 - \gamma

    This is the direction away from normality. ``.inv`` is Yeo and Johnson's power transform
    itself, as in ``scipy.stats.yeojohnson``.

    >>> YeoJohnsonTransform(0.5)(torch.tensor([0.0, 2.0]))
    tensor([0., 3.])

    :param gamma: The power, from 0 to 2. 1 is the identity.
    :param options: As for :class:`MarginTransform`.
    """

    arg_constraints = {"gamma": constraints.interval(0.0, 2.0)}

    def __init__(self, gamma: Tensor | float, **options: Any) -> None:
        super().__init__(gamma, **options)

    @classmethod
    def from_unconstrained(cls, *raw: Tensor) -> "YeoJohnsonTransform":
        return cls(1 + _MAX_BEND * raw[0].tanh(), training=True, validate_args=False)

    def _fold(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The side of zero, the distance from it, and the power on that side."""
        (gamma,) = self._parameters_like(x)
        side = side_of_zero(x)
        return side, side * x, torch.addcmul(1 - side, side, gamma)

    def evaluate(self, x: Tensor) -> Evaluation:
        side, size, power = self._fold(x)
        stretched, excess = power * size, 1 - power
        exponent = stretched.log1p() / power if self.training else size * log1p_ratio(stretched)
        exponent = self._limit(exponent)
        return Evaluation(
            side * exponent.expm1(), excess * exponent, side * excess / (1 + stretched)
        )

    def _inverse(self, y: Tensor) -> Tensor:
        side, size, power = self._fold(y)
        log_size = size.log1p()
        return side * log_size * expm1_ratio(power * log_size)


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


#: The values of the guides' ``transform`` argument.
TRANSFORMS: dict[str, type[MarginTransform]] = {
    "yeo_johnson": YeoJohnsonTransform,
    "g_and_h": GAndHTransform,
    "identity": IdentityTransform,
}
