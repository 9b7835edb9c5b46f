"""The autoguides: a model's latent sites as one vector with a copula distribution."""

from .core.guides.base import CopulaGuide
from .core.guides.flat import AutoCopula, AutoGaussianCopula, AutoSkewNormalCopula
from .core.guides.state import TrainingState
from .core.model.prototype import init_to_typical
from .structured.guide import AutoStructuredCopula
from .structured.structure import Structure

__all__ = [
    "AutoCopula",
    "AutoGaussianCopula",
    "AutoSkewNormalCopula",
    "AutoStructuredCopula",
    "CopulaGuide",
    "Structure",
    "TrainingState",
    "init_to_typical",
]
