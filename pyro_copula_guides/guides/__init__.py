"""The autoguides: a model's latent sites as one vector with a copula distribution."""

from ..structure.structure import Structure
from .base import CopulaGuide
from .flat import AutoCopula
from .gaussian import AutoGaussianCopula
from .initialization import init_to_typical
from .skew_normal import AutoSkewNormalCopula
from .structured import AutoStructuredCopula

__all__ = [
    "AutoCopula",
    "AutoGaussianCopula",
    "AutoSkewNormalCopula",
    "AutoStructuredCopula",
    "CopulaGuide",
    "Structure",
    "init_to_typical",
]
