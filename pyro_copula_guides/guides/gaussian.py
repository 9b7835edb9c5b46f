"""The Gaussian copula guide."""

from ..distributions import Correlation, GaussianBase
from .base import AutoCopula


class AutoGaussianCopula(AutoCopula):
    """Skewed or heavy-tailed margins, joined by a Gaussian copula.

    Use it wherever ``AutoLowRankMultivariateNormal`` would go::

        guide = AutoGaussianCopula(model)
        svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())

    See :class:`~pyro_copula_guides.guides.AutoCopula` for the arguments and methods.
    """

    base_name = "gaussian"

    def _base(self, correlation: Correlation) -> GaussianBase:
        return GaussianBase(correlation, validate_args=False)
