"""The Yeo-Johnson margin."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ..numerics import expm1_ratio, log1p_ratio, side_of_zero
from .margin import Evaluation, MarginTransform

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
