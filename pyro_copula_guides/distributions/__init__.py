"""Correlation structures, the Gaussian and skew-normal bases, and the copula built on them."""

from .base import CopulaBase
from .copula import CopulaDistribution
from .correlation import Correlation, DenseCorrelation, IndependentCorrelation
from .factor import FactorCorrelation
from .gaussian import GaussianBase
from .skew_normal import SkewNormalBase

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
