"""The skew-normal copula guide."""

import math

from torch import Tensor

from ..distributions import Correlation, SkewNormalBase
from .flat import AutoCopula

_SLANT_REACH = 10.0


class AutoSkewNormalCopula(AutoCopula):
    """Like :class:`AutoGaussianCopula`, with dependence that may be skewed along one direction.

    It starts as the Gaussian copula that it contains. See
    :class:`~pyro_copula_guides.guides.AutoCopula` for the arguments.
    """

    base_name = "skew_normal"

    def _base_parameters(self, loc: Tensor, noise_dim: int) -> dict[str, Tensor]:
        return {"slant": loc.new_zeros(noise_dim)}

    @property
    def base_parameter_unit(self) -> float:
        # Adam moves every entry at the same rate, so the length would otherwise grow with m.
        return min(1.0, _SLANT_REACH / math.sqrt(self.latent_dim))

    def _base(self, correlation: Correlation, tensors: dict[str, Tensor]) -> SkewNormalBase:
        slant = tensors["slant"] * self.base_parameter_unit
        return SkewNormalBase(correlation, slant, validate_args=False)
