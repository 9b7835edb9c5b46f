"""Quantiles of the univariate skew-normal distribution."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtri

from ..numerics import find_root, side_of_zero

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def _normal_cdf(x: Tensor) -> Tensor:
    """Unlike ``ndtr``, accurate far into the lower tail."""
    return 0.5 * torch.erfc(-math.sqrt(0.5) * x)


def _owens_t(x: Tensor, a: Tensor) -> Tensor:
    """Owen's T function, by quadrature after reflecting ``|a|`` into [0, 1]."""
    x, sign, a = x.abs(), a.sign(), a.abs()
    steep = a > 1
    exponent = -0.5 * torch.where(steep, a * x, x).square()
    end = torch.where(steep, 1 / a, a)
    total = torch.zeros_like(exponent)
    for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
        spread = 1 + (end * ((node + 1) / 2)).square()
        total.addcdiv_((exponent * spread).exp_(), spread, value=weight)
    total *= end / (4 * math.pi)
    tail, steep_tail = _normal_cdf(-x), _normal_cdf(-a * x)
    return sign * torch.where(steep, (tail + steep_tail) / 2 - tail * steep_tail - total, total)


@torch.no_grad()
def skew_normal_icdf(probability: Tensor, delta: Tensor) -> Tensor:
    """The float64 quantile of ``2 phi(x) Phi(a x)``, with ``a = delta / sqrt(1 - delta^2)``."""
    probability, delta = torch.broadcast_tensors(probability.double(), delta.double())
    # Mirror the upper tail onto the lower one, where probabilities keep their precision.
    side = side_of_zero(0.5 - probability)
    tail = torch.minimum(probability, 1 - probability)
    level = tail.clamp(min=1e-300)
    delta = side * delta
    a = delta * (1 - delta.square()).clamp(min=1e-16).rsqrt()

    def residual(x: Tensor) -> tuple[Tensor, Tensor]:
        density = math.sqrt(2 / math.pi) * (-0.5 * x * x).exp() * _normal_cdf(a * x)
        return _normal_cdf(x) - 2 * _owens_t(x, a) - level, density

    mean = math.sqrt(2 / math.pi) * delta
    start = mean + (1 - mean.square()).sqrt() * ndtri(level)
    # Every margin lies between the two half-normal distributions.
    x = find_root(residual, start, ndtri(level / 2), ndtri((1 + level) / 2))
    return side * torch.where(tail > 0, x, -math.inf)
