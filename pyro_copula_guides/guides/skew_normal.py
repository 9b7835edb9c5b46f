"""The skew-normal copula guide."""

import math
import os

from torch import Tensor

from ..distributions import Correlation, SkewNormalBase
from .base import AutoCopula


class AutoSkewNormalCopula(AutoCopula):
    """Like :class:`AutoGaussianCopula`, with dependence that may be skewed along one direction.

    It starts as the Gaussian copula that it contains. See
    :class:`~pyro_copula_guides.guides.AutoCopula` for the arguments and methods.
    """

    base_name = "skew_normal"

    def _base_parameters(self, loc: Tensor, noise_dim: int) -> dict[str, Tensor]:
        return {"slant": loc.new_zeros(noise_dim)}

    def _base(self, correlation: Correlation) -> SkewNormalBase:
        # Adam moves every entry at the same rate, so the length would otherwise grow with m.
        unit = float(os.environ.get("GAIN", 10)) / math.sqrt(self.latent_dim)
        return SkewNormalBase(correlation, self.slant * min(1.0, unit), validate_args=False)
