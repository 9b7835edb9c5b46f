"""The copula distribution as a bijection, for ``NeuTraReparam``."""

from torch import Tensor
from torch.distributions import Transform, constraints

from .copula import CopulaDistribution


class CopulaTransport(Transform):
    """Maps ``copula.base.whitened()`` to ``copula``."""

    domain = constraints.real_vector
    codomain = constraints.real_vector
    bijective = True

    def __init__(self, copula: CopulaDistribution, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.copula = copula
        self.correlation = copula.base.correlation

    def with_cache(self, cache_size: int = 1) -> "CopulaTransport":
        return CopulaTransport(self.copula, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        return self.copula.from_base(self.correlation.root(x)).value

    def _inverse(self, y: Tensor) -> Tensor:
        solved, _ = self.correlation.solve(self.copula.to_base(y))
        return self.correlation.root_transposed(solved)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_slope = self.copula.from_base(self.correlation.root(x)).log_slope
        return log_slope.sum(-1) + self.correlation.half_log_det()
