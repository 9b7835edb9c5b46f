"""For a copula distribution with a factor correlation."""

from functools import partial

import torch
from torch import Tensor

from ...distributions import Correlation
from ..settings import MOVES
from .base import Named, Stage
from .copula import CopulaParameters, MixedPreconditioner


class FactorPreconditioner(MixedPreconditioner):
    """The covariance is ``D D + B B'``, with the factors ``B = D W``."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self.rates = self.factor.new_zeros(self.factor.shape[1], 1)
        self._release(max(MOVES.first_factors, int(self.factor.any(0).sum())))

    def _release(self, count: int) -> None:
        # With more factors than draws, noise outweighs signal.
        rates = self.rates[:count]
        rates[rates == 0] = min(self.damping, self.pairs / (3 * len(rates)))

    def stages(self) -> list[Stage]:
        stages, count = [], int(self.rates.count_nonzero())
        while count < len(self.rates):
            count *= 2
            stages.append(Stage(partial(self._release, count)))
        return stages

    def tensors(self) -> list[Tensor]:
        return [*super().tensors(), self.rates]

    def pair_up(self, noise: Tensor) -> None:
        # Draws that differ in the factors' signs alone cancel the products of the factors' noise
        # with each latent's own, which swamp the factors' gradient on a stiff posterior.
        (size, rank), count = self.factor.shape, len(noise)
        copies = noise[count - count // 2 :].copy_(noise[: count // 2])
        copies[:, size : size + rank].neg_()

    def _whiten_spread(
        self, correlation: Correlation, columns: Tensor, gradients: Named
    ) -> tuple[Tensor, Tensor]:
        columns = self._whiten_columns(correlation, columns, gradients["factor"])
        return columns, self._at_fixed_factor(gradients)

    def _move_spread(self, correlation: Correlation, columns: Tensor, log_scale: Tensor) -> Tensor:
        columns = torch.cat([columns[:1], columns[1:] * self.rates])
        own = columns / correlation.row_norms
        # A leap along the factors grows them further. Unlike a dense matrix, factors cannot narrow
        # a stiff direction to end that.
        shared = correlation.root(columns) - own
        leap = correlation.solve(shared)[1]
        leap[1:] = leap[1:].sum()
        columns = own.addcdiv_(shared, (leap.sqrt().unsqueeze(-1) / MOVES.max_leap).clamp(min=1))
        self._add_to_factor(correlation, columns[1:], log_scale)
        limit = 0.01 / torch.finfo(self.factor.dtype).eps  # or rounding swallows the own noise
        self.factor.clamp_(-limit, limit)
        return columns[0]
