"""What each kind of rank brings with it: its parameter, and the correlation that this gives."""

from typing import Literal

import torch
from torch import Tensor

from ..distributions import Correlation, DenseCorrelation, FactorCorrelation, IndependentCorrelation

Rank = int | Literal["full"]


class Mixing:
    """How ``size`` latents are correlated; here, not at all."""

    #: What ``factor`` is multiplied by before the correlation gets it.
    unit = 1.0

    def __init__(self, rank: Rank, size: int) -> None:
        self.rank, self.size = rank, size

    def initial_factor(self, like: Tensor) -> dict[str, Tensor]:
        return {}

    def correlation(self, loc: Tensor, factor: Tensor | None) -> Correlation:
        return IndependentCorrelation(loc)

    def as_factors(self, scale: Tensor, factor: Tensor | None) -> tuple[Tensor, Tensor]:
        """The ``d`` and ``W`` for which the covariance is ``d (I + W W') d``."""
        return scale, scale.new_zeros(self.size, 0) if factor is None else factor


class FactorMixing(Mixing):
    def initial_factor(self, like: Tensor) -> dict[str, Tensor]:
        return {"factor": like.new_zeros(self.size, int(self.rank))}

    def correlation(self, loc: Tensor, factor: Tensor | None) -> Correlation:
        assert factor is not None
        return FactorCorrelation(factor)


class DenseMixing(Mixing):
    def __init__(self, rank: Rank, size: int) -> None:
        super().__init__(rank, size)
        # Adam's jitter in a triangular matrix compounds row by row, which makes it singular.
        self.unit = min(1.0, 4 / size)

    def initial_factor(self, like: Tensor) -> dict[str, Tensor]:
        return {"factor": like.new_zeros(self.size, self.size)}

    def correlation(self, loc: Tensor, factor: Tensor | None) -> Correlation:
        assert factor is not None
        return DenseCorrelation(factor * self.unit)

    def as_factors(self, scale: Tensor, factor: Tensor | None) -> tuple[Tensor, Tensor]:
        correlation = self.correlation(scale, factor)
        eye = torch.eye(self.size, dtype=scale.dtype, device=scale.device)
        vectors, lengths, _ = torch.linalg.svd(correlation.mix(eye).mT)
        # The narrowest direction serves as every latent's own noise.
        excess = ((lengths / lengths[-1]).square() - 1).clamp(min=0).sqrt()
        return scale * correlation.row_norms * lengths[-1], vectors * excess


def mixing_for(rank: Rank, size: int) -> Mixing:
    kinds: dict[Rank, type[Mixing]] = {0: Mixing, "full": DenseMixing}
    return kinds.get(rank, FactorMixing)(rank, size)
