"""The bases of a copula: the Gaussian and the skew-normal distribution."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.special import ndtri

from ...util.devices import precise
from ...util.numerics import find_root, side_of_zero
from .correlation import Correlation, IndependentCorrelation

_Self = TypeVar("_Self", bound="VectorDistribution")


class VectorDistribution(TorchDistribution):
    """A reparameterised distribution over real vectors, expanded without copying parameters."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real_vector
    has_rsample = True

    def expand(self: _Self, batch_shape: Sequence[int], _instance: None = None) -> _Self:
        new_shape = torch.Size(batch_shape)
        if self.batch_shape and torch.broadcast_shapes(self.batch_shape, new_shape) != new_shape:
            raise ValueError(f"Cannot expand batch_shape {self.batch_shape} to {new_shape}.")
        new = copy.copy(self)
        new._batch_shape = new_shape
        return new

    def _checked(self, value: Tensor) -> Tensor:
        """The value, validated and broadcast against the batch shape."""
        if self._validate_args:
            self._validate_sample(value)
        return value.expand(torch.broadcast_shapes(value.shape, self.shape()))


class CopulaBase(VectorDistribution):
    """A distribution with mean zero and margins of about unit scale, made from normal noise."""

    #: The number of standard normals in one draw.
    noise_dim: int

    def __init__(self, correlation: Correlation, validate_args: bool | None = None) -> None:
        self.correlation = correlation
        super().__init__(torch.Size(), correlation.row_norms.shape, validate_args=validate_args)

    @abstractmethod
    def shape_noise(self, noise: Tensor) -> Tensor:
        """Turn ``noise_dim`` standard normals into the vector that the correlation mixes."""

    @abstractmethod
    def unmixed(self) -> "CopulaBase":
        """The distribution of that vector."""

    @abstractmethod
    def log_prob_and_score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient in ``value``."""

    @abstractmethod
    def marginal_icdf(self, probability: Tensor) -> Tensor:
        """Each margin's quantile; ``probability`` broadcasts against the event."""

    def marginal_log_prob(self, value: Tensor) -> Tensor:
        """Each margin's log density, which the moments need; ``value`` broadcasts."""
        raise NotImplementedError

    @abstractmethod
    def whitened(self) -> "CopulaBase":
        """The distribution that ``correlation.root`` turns into this one."""

    @property
    def mean(self) -> Tensor:
        return self.correlation.row_norms.new_zeros(self.shape())

    def noise(self, shape: Sequence[int], generator: torch.Generator | None = None) -> Tensor:
        """Standard normal noise for a batch of draws of the given shape."""
        like = self.correlation.row_norms
        size = (*shape, self.noise_dim)
        return torch.randn(size, dtype=like.dtype, device=like.device, generator=generator)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.noise((*sample_shape, *self.batch_shape))
        return self.correlation.mix(self.shape_noise(noise))

    def score_draw(self, value: Tensor, unmixed: Tensor) -> tuple[Tensor, Tensor]:
        """``log_prob_and_score`` of a draw, given also what was mixed to make it."""
        return self.correlation.score_draw(self, value, unmixed)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_prob_and_score(self._checked(value))[0]


def normal_log_prob(correlation: Correlation, quadratic: Tensor) -> Tensor:
    """The log density of ``N(0, R)`` at a point where ``x' inv(R) x`` is ``quadratic``."""
    constant = 0.5 * math.log(2 * math.pi) * len(correlation.row_norms)
    return -0.5 * quadratic - (correlation.half_log_det() + constant)


class GaussianBase(CopulaBase):
    """The multivariate normal distribution ``N(0, R)``.

    :param correlation: The matrix ``R``.
    """

    def __init__(self, correlation: Correlation, validate_args: bool | None = None) -> None:
        self.noise_dim = correlation.noise_dim
        super().__init__(correlation, validate_args)

    def shape_noise(self, noise: Tensor) -> Tensor:
        return noise

    def unmixed(self) -> "GaussianBase":
        like = self.correlation.row_norms.new_empty(self.noise_dim)
        return GaussianBase(IndependentCorrelation(like), validate_args=False)

    def log_prob_and_score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        solved, quadratic = self.correlation.solve(value)
        return normal_log_prob(self.correlation, quadratic), -solved

    def marginal_icdf(self, probability: Tensor) -> Tensor:
        return self.mean + torch.special.ndtri(probability).to(self.mean.dtype)

    def marginal_log_prob(self, value: Tensor) -> Tensor:
        return -0.5 * (value.square() + math.log(2 * math.pi))

    def whitened(self) -> "GaussianBase":
        return GaussianBase(IndependentCorrelation(self.correlation.row_norms))


_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class SkewNormalBase(CopulaBase):
    r"""Azzalini's multivariate skew-normal distribution, shifted to have mean zero.

    .. math::

        p(x) = 2 \phi(y; R) \, \Phi(\alpha' y), \qquad y = x + \sqrt{2 / \pi} \, \delta, \qquad
        \delta = R \alpha / \sqrt{1 + \alpha' R \alpha}

    The parameter is the slant of the independent noise that the correlation mixes, not
    :math:`\alpha`: its effect then does not depend on how well ``R`` is conditioned.
    :meth:`from_alpha` and :attr:`alpha` convert.

    :param correlation: The matrix ``R``.
    :param slant: A vector of length ``correlation.noise_dim``. Zeros give ``N(0, R)``.
    """

    def __init__(
        self, correlation: Correlation, slant: Tensor, validate_args: bool | None = None
    ) -> None:
        if slant.shape != (correlation.noise_dim,):
            raise ValueError(
                f"slant must have shape ({correlation.noise_dim},), the correlation's noise_dim, "
                f"but has {tuple(slant.shape)}. To give Azzalini's alpha, use from_alpha()."
            )
        self.noise_dim = correlation.noise_dim + 1
        self.slant = slant
        self._shrink = (1 + slant.dot(slant)).rsqrt()
        super().__init__(correlation, validate_args)

    @classmethod
    def from_alpha(cls, correlation: Correlation, alpha: Tensor) -> "SkewNormalBase":
        """The distribution with Azzalini's shape vector ``alpha``."""
        return cls(correlation, correlation.mix_transposed(alpha))

    @property
    def delta(self) -> Tensor:
        """Each margin's skew parameter, between -1 and 1."""
        return self.correlation.mix(self.slant * self._shrink)

    @property
    def alpha(self) -> Tensor:
        """Azzalini's shape vector."""
        solved, quadratic = self.correlation.solve(self.delta)
        return solved * self._steepness(quadratic)

    def _steepness(self, delta_quadratic: Tensor) -> Tensor:
        # The floor holds exactly; enforcing it keeps rounding from going below zero.
        floor = self._shrink.detach().square() / 2
        return (1 - delta_quadratic).maximum(floor).rsqrt()

    def shape_noise(self, noise: Tensor) -> Tensor:
        normal, folded = noise.split([self.correlation.noise_dim, 1], dim=-1)
        shrink = self._shrink
        # Along the slant, trade part of the normal noise for centred half-normal noise.
        removed = (normal @ self.slant).unsqueeze(-1) * (shrink / (1 + shrink))
        traded = (folded.abs() - _HALF_NORMAL_MEAN - removed) * shrink
        return torch.addcmul(normal, traded, self.slant)

    def unmixed(self) -> "SkewNormalBase":
        return SkewNormalBase(IndependentCorrelation(self.slant), self.slant, validate_args=False)

    def log_prob_and_score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        delta = self.delta
        shifted = value.add(delta, alpha=_HALF_NORMAL_MEAN)
        rows = torch.cat([shifted.reshape(-1, len(delta)), delta.unsqueeze(0)])
        solved, quadratic = self.correlation.solve(rows)
        alpha = solved[-1] * self._steepness(quadratic[-1])
        tilt = shifted @ alpha
        log_cdf = torch.special.log_ndtr(tilt)
        log_normal = normal_log_prob(self.correlation, quadratic[:-1].reshape(tilt.shape))
        inverse_mills = _HALF_NORMAL_MEAN / torch.special.erfcx(-math.sqrt(0.5) * tilt)
        score = inverse_mills.unsqueeze(-1) * alpha - solved[:-1].reshape(value.shape)
        return log_normal + log_cdf + math.log(2), score

    def marginal_icdf(self, probability: Tensor) -> Tensor:
        delta = self.delta
        return skew_normal_icdf(probability, delta).to(delta.dtype) - _HALF_NORMAL_MEAN * delta

    def marginal_log_prob(self, value: Tensor) -> Tensor:
        delta = self.delta.to(value.dtype)
        shifted = value + _HALF_NORMAL_MEAN * delta
        tilt = shifted * delta * (1 - delta.square()).clamp(min=1e-16).rsqrt()
        return torch.special.log_ndtr(tilt) - 0.5 * shifted.square() + math.log(_HALF_NORMAL_MEAN)

    def whitened(self) -> "SkewNormalBase":
        slant = self.correlation.root_transposed(self.alpha)
        return SkewNormalBase(IndependentCorrelation(slant), slant)


def _normal_cdf(x: Tensor) -> Tensor:
    """Give the normal CDF. Unlike ``ndtr``, it is accurate far into the lower tail."""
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
    probability, delta = torch.broadcast_tensors(precise(probability), precise(delta))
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
