"""The Gaussian copula guide."""

from typing import Any

from torch import Tensor

from ..distributions import Correlation, GaussianBase
from ..numerics import limit_log_scale
from .flat import AutoCopula


class AutoGaussianCopula(AutoCopula):
    """Skewed or heavy-tailed marginals, joined by a Gaussian copula.

    Use it wherever ``AutoLowRankMultivariateNormal`` would go::

        guide = AutoGaussianCopula(model)
        svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())

    ``scale`` and ``cov_factor`` can be read as on that guide. They give the covariance of the
    Gaussian that the marginals then bend, so they are exact at ``transform="identity"``.

    See :class:`~pyro_copula_guides.guides.AutoCopula` for the arguments.
    """

    base_name = "gaussian"

    def _base(self, correlation: Correlation, tensors: dict[str, Tensor]) -> GaussianBase:
        return GaussianBase(correlation, validate_args=False)

    def _low_rank_attribute(self, name: str) -> Any:
        self.get_posterior()  # raises before set-up, and reads a loaded param store
        scale = limit_log_scale(self.margin[0]).exp()
        pair = self.mixing.as_factors(scale, getattr(self, "factor", None))
        return dict(zip(("scale", "cov_factor"), pair, strict=True))[name]
