"""For a copula distribution with a dense correlation."""

from torch import Tensor

from ...distributions import Correlation
from .base import Named
from .copula import CopulaParameters, MixedPreconditioner


class DensePreconditioner(MixedPreconditioner):
    """The covariance is ``B B'`` for triangular ``B = D (I + L)``; a step multiplies ``B``."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self.max_rate = pairs / len(self.factor)  # with more columns than draws, noise wins

    def _whiten_spread(
        self, correlation: Correlation, columns: Tensor, gradients: Named
    ) -> tuple[Tensor, Tensor]:
        factor = gradients["factor"] / self.parameters.factor_unit
        factor = factor + self._at_fixed_factor(gradients).diag()
        columns = self._whiten_columns(correlation, columns, factor)
        log_scale = columns[1:].diagonal().clone()
        columns[1:].triu_(1)
        return columns, log_scale

    def _move_spread(self, correlation: Correlation, columns: Tensor, log_scale: Tensor) -> Tensor:
        columns = correlation.root(columns)
        self.factor.mul_(log_scale.exp())  # a column of B scales as a whole
        self._add_to_factor(correlation, self.damping * columns[1:], log_scale)
        return columns[0]
