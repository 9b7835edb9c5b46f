"""The local coordinates of a dense correlation."""

from torch import Tensor

from .copula import CopulaParameters, MixedCoordinates


class DenseCoordinates(MixedCoordinates):
    """The covariance is ``B B'`` for triangular ``B = D (I + L)``; a step multiplies ``B``."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self.max_rate = pairs / len(self.loc)  # with more columns than draws, noise wins

    def _localize_spread(
        self, columns: Tensor, log_scale: Tensor, *factor: Tensor
    ) -> tuple[Tensor, Tensor]:
        diagonal = self._at_fixed_factor(log_scale, factor[0]).diag()
        columns = self._whiten(columns, factor[0] / self.parameters.factor_unit + diagonal)
        log_scale = columns[1:].diagonal().clone()
        columns[1:].triu_(1)
        return columns, log_scale

    def _move_spread(self, columns: Tensor, log_scale: Tensor) -> Tensor:
        columns = self.posterior.base.correlation.root(columns)
        self.factor.mul_(log_scale.exp())  # a column of B scales as a whole
        self._add_to_factor(columns[1:], log_scale)
        return columns[0]
