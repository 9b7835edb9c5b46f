"""Correlation structures, the Gaussian and skew-normal bases, and the copula built on them."""

from .core.distributions.base import CopulaBase, GaussianBase, SkewNormalBase
from .core.distributions.copula import CopulaDistribution
from .core.distributions.correlation import (
    Correlation,
    DenseCorrelation,
    FactorCorrelation,
    IndependentCorrelation,
)

__all__ = [
    "CopulaBase",
    "CopulaDistribution",
    "Correlation",
    "DenseCorrelation",
    "FactorCorrelation",
    "GaussianBase",
    "IndependentCorrelation",
    "SkewNormalBase",
]
