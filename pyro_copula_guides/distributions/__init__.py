"""Correlation structures, the Gaussian and skew-normal bases, and the copula built on them."""

from .base import CopulaBase, GaussianBase, SkewNormalBase
from .copula import CopulaDistribution
from .correlation import Correlation, DenseCorrelation, FactorCorrelation, IndependentCorrelation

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
