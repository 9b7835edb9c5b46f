"""The Gaussian base."""

import math

import torch
from torch import Tensor

from .base import CopulaBase
from .correlation import Correlation, IndependentCorrelation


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
