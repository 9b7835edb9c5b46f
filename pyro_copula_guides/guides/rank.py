"""The ``rank`` argument: its default and its limits."""

import math

from ..arguments import is_integer
from ..families.mixing import Mixing, Rank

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


def more_rank(mixing: Mixing) -> list[str]:
    """The advice to raise the rank, unless it is full."""
    if mixing.rank == "full":
        return []
    dense = ", or rank='full'" if mixing.size <= MAX_FULL_DIM // 4 else ""
    return [f"Try more rank than {mixing.rank}{dense}, for more correlation."]
