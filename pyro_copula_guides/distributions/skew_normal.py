"""The skew-normal base."""

import math

import torch
from torch import Tensor

from .base import CopulaBase
from .correlation import Correlation, IndependentCorrelation
from .gaussian import normal_log_prob
from .skew_normal_margin import skew_normal_icdf

_HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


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
