"""How a guide correlates its latents: not at all, by some factors, or in full."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...util.arguments import MAX_KEPT, is_integer
from ...util.limits import LIMITS
from ..distributions.correlation import (
    Correlation,
    DenseCorrelation,
    FactorCorrelation,
    IndependentCorrelation,
)

#: A guide's parameters, by name.
Tensors = dict[str, Tensor]
Rank = int | Literal["full"]


class Mixing:
    """How ``size`` latents are correlated; here, not at all."""

    #: What ``factor`` is multiplied by before the correlation gets it.
    unit = 1.0
    #: Up to this many latents, Newton's method and ``closest_to`` take less time than they save.
    max_for_newton = 0

    def __init__(self, rank: Rank, size: int) -> None:
        self.rank, self.size = rank, size

    def initial_factor(self, like: Tensor) -> dict[str, Tensor]:
        return {}

    def correlation(self, loc: Tensor, factor: Tensor | None) -> Correlation:
        return IndependentCorrelation(loc)

    def as_factors(self, scale: Tensor, factor: Tensor | None) -> tuple[Tensor, Tensor]:
        """The ``d`` and ``W`` for which the covariance is ``d (I + W W') d``."""
        return scale, scale.new_zeros(self.size, 0) if factor is None else factor

    def closest_to(self, root: Tensor) -> tuple[Tensor, Tensor]:
        """The scales and the ``factor`` that best fit a normal of covariance ``root root'``."""
        raise NotImplementedError

    def suggestions(self) -> list[str]:
        """Changes to the rank that may bring a guide closer to the posterior."""
        dense = ", or rank='full'" if self.size <= MAX_FULL_DIM // 4 else ""
        return [f"Try more rank than {self.rank}{dense}, for more correlation."]


#: Each round of factor analysis takes about half of the error that is left.
_FACTOR_ROUNDS = 8


class FactorMixing(Mixing):
    """Correlates the latents through a few factors."""

    max_for_newton = LIMITS.max_dense // 4

    def initial_factor(self, like: Tensor) -> dict[str, Tensor]:
        return {"factor": like.new_zeros(self.size, int(self.rank))}

    def correlation(self, loc: Tensor, factor: Tensor | None) -> Correlation:
        assert factor is not None
        return FactorCorrelation(factor)

    def closest_to(self, root: Tensor) -> tuple[Tensor, Tensor]:
        # Given the scales, the best factors are the widest directions in their units. Given the
        # factors, the best scales match the diagonal of the precision.
        white, rank = torch.linalg.inv_ex(root)[0], int(self.rank)
        alone, unexplained = white.norm(dim=0).reciprocal(), root.new_ones(self.size)
        for _ in range(_FACTOR_ROUNDS):
            scale = alone * unexplained.sqrt()
            _, lengths, axes = torch.linalg.svd((white * scale).nan_to_num(0.0, 0.0, 0.0))
            axes, precisions = axes[-rank:].mT, lengths[-rank:].square().clamp(max=1)
            unexplained = 1 - axes.square() @ (1 - precisions)
        return scale, pad(axes * (1 / precisions - 1).sqrt(), [0, rank - len(precisions)])


class DenseMixing(Mixing):
    """Correlates the latents through a triangular matrix."""

    max_for_newton = LIMITS.max_dense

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

    def closest_to(self, root: Tensor) -> tuple[Tensor, Tensor]:
        lower = torch.linalg.qr(root.mT)[1].mT
        lower = lower * lower.diagonal().sign()
        return lower.diagonal(), (lower / lower.diagonal().unsqueeze(-1)).tril(-1) / self.unit

    def suggestions(self) -> list[str]:
        return []


def mixing_for(rank: Rank, size: int) -> Mixing:
    kinds: dict[Rank, type[Mixing]] = {0: Mixing, "full": DenseMixing}
    return kinds.get(rank, FactorMixing)(rank, size)


#: A full rank costs the square of the latents' number. It is the default up to the first of these,
#: and is allowed up to the second.
FULL_BY_DEFAULT_UP_TO, MAX_FULL_DIM = 128, 4096
#: The default rank keeps the factors to about this many entries, but has at least this many.
_DEFAULT_FACTOR_ENTRIES, _MIN_DEFAULT_RANK = 10**6, 10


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
    if rank != "full" and rank > default and rank * latent_dim > MAX_KEPT:
        raise ValueError(
            f"rank={rank} for {latent_dim} latents needs more than {MAX_KEPT:.0e} "
            f"parameters. Use rank={default}, which is the default for this size."
        )
    return rank
