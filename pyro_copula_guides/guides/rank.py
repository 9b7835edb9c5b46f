"""The ``rank`` argument: its default, its limits, and what each kind of rank brings with it."""

import math
from typing import Literal

import torch
from torch import Tensor

from ..arguments import is_integer
from ..distributions import Correlation, DenseCorrelation, FactorCorrelation, IndependentCorrelation

Rank = int | Literal["full"]

FULL_BY_DEFAULT_UP_TO = 128
MAX_FULL_DIM = 4096
_DEFAULT_FACTOR_ENTRIES = 10**6
_MIN_DEFAULT_RANK = 10
_MAX_FACTOR_ENTRIES = 5 * 10**8


def check_rank(rank: Rank | None) -> Rank | None:
    if rank is None or (isinstance(rank, str) and rank == "full"):
        return rank
    if not is_integer(rank) or rank < 0:
        raise ValueError(f"rank must be None, 'full' or an integer from 0 up, but got {rank!r}.")
    return int(rank)


def resolve_rank(rank: Rank | None, latent_dim: int) -> Rank:
    """The rank to use for ``latent_dim`` latents; one too large for memory is refused."""
    affordable = max(_MIN_DEFAULT_RANK, _DEFAULT_FACTOR_ENTRIES // latent_dim)
    default = min(math.ceil(math.sqrt(latent_dim)), affordable)
    if rank is None:
        return "full" if latent_dim <= FULL_BY_DEFAULT_UP_TO else default
    if rank == "full" and latent_dim > MAX_FULL_DIM:
        raise ValueError(
            f"rank='full' takes at most {MAX_FULL_DIM} latents, but the model has {latent_dim}. "
            f"Use rank={default}, which is the default for this size."
        )
    if rank != "full" and rank > default and rank * latent_dim > _MAX_FACTOR_ENTRIES:
        raise ValueError(
            f"rank={rank} for {latent_dim} latents needs more than {_MAX_FACTOR_ENTRIES:.0e} "
            f"parameters. Use rank={default}, which is the default for this size."
        )
    return rank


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
