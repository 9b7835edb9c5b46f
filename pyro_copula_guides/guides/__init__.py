"""The autoguides: a model's latent sites as one vector with a copula distribution."""

from ..model.prototype import init_to_typical
from ..structure.structure import Structure
from .base import CopulaGuide
from .flat import AutoCopula, AutoGaussianCopula, AutoSkewNormalCopula
from .state import TrainingState
from .structured import AutoStructuredCopula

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
