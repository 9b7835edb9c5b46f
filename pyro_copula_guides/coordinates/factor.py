"""The local coordinates of a factor correlation."""

import torch
from torch import Tensor

from .copula import CopulaParameters, MixedCoordinates

_MAX_LEAP = 0.5  # standard deviations
#: Many factors at once all grow too slowly to show a gain. So this many go first, and their number
#: doubles at each plateau.
_FIRST_FACTORS = 32


class FactorCoordinates(MixedCoordinates):
    """The covariance is ``D D + B B'``, with the factors ``B = D W``."""

    def __init__(self, parameters: CopulaParameters, pairs: int) -> None:
        super().__init__(parameters, pairs)
        self._max_factor_rate = self.factor_rate
        self.factor_rate = 1.0  # each factor has its own
        self.rates = self.factor.new_zeros(self.factor.shape[1], 1)
        self._free(max(_FIRST_FACTORS, int(self.factor.any(0).sum())))

    def _free(self, count: int) -> None:
        # With more factors than draws, noise outweighs signal.
        rates = self.rates[:count]
        rates[rates == 0] = min(self._max_factor_rate, self.pairs / (3 * len(rates)))

    def widen(self) -> bool:
        free = int(self.rates.count_nonzero())
        self._free(2 * free)
        return free < len(self.rates)

    def tensors(self) -> list[Tensor]:
        return [*self.leaves, self.rates]

    def noise(self, count: int, *, mirror_factors: bool = False) -> Tensor:
        noise = super().noise(count)
        if mirror_factors:
            # This cancels the products of the factors' noise with each latent's own, which swamp
            # the factors' gradient on a stiff posterior.
            size, rank = self.factor.shape
            copies = noise[count - count // 2 :].copy_(noise[: count // 2])
            copies[:, size : size + rank].neg_()
        return noise

    def _localize_spread(
        self, columns: Tensor, log_scale: Tensor, *factor: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self._whiten(columns, factor[0]), self._at_fixed_factor(log_scale, factor[0])

    def _move_spread(self, columns: Tensor, log_scale: Tensor) -> Tensor:
        correlation = self.posterior.base.correlation
        columns = torch.cat([columns[:1], columns[1:] * self.rates])
        own = columns / correlation.row_norms
        # Many small steps can line up with the factors, and add up to a leap that grows them
        # further. Unlike a dense matrix, factors cannot narrow a stiff direction to end that.
        shared = correlation.root(columns) - own
        leap = correlation.solve(shared)[1]
        leap[1:] = leap[1:].sum()
        columns = own.addcdiv_(shared, (leap.sqrt().unsqueeze(-1) / _MAX_LEAP).clamp(min=1))
        self._add_to_factor(columns[1:], log_scale)
        limit = 0.01 / torch.finfo(self.factor.dtype).eps  # or rounding swallows the own noise
        self.factor.clamp_(-limit, limit)
        return columns[0]
