"""Whether many short chains have mixed."""

import torch
from pyro.ops.stats import effective_sample_size
from torch import Tensor

from ..numerics import chunk_sizes


def nested_r_hat(draws: Tensor, group: int) -> Tensor:
    """Of Margossian and others: compares groups of chains that shared a start.

    Unlike the usual R-hat, it nears 1 with more chains as well as with longer ones.

    :param draws: Of shape (draws, chains, margins), with each group's chains side by side.
    """
    grouped = draws.unflatten(1, (-1, group))
    means = grouped.mean(0)
    within = grouped.var(0).mean(1) + (means.var(1) if group > 1 else 0)
    return (1 + means.mean(1).var(0) / within.mean(0)).sqrt()


def mixing(draws: Tensor, group: int) -> tuple[Tensor, Tensor]:
    """Each margin's nested R-hat and effective sample size, the worse of its centre and spread.

    Both use ranks, so heavy tails do not upset them. The second splits chains, to show drift.
    """
    length, count = draws.shape[:2]
    if not draws.numel():
        return draws.new_zeros(draws.shape[2:]), draws.new_zeros(draws.shape[2:])
    flat, half = draws.reshape(length * count, -1), length // 2
    r_hats, sizes = [flat.new_zeros(0).float()], [flat.new_zeros(0).float()]
    for columns in flat.split(list(chunk_sizes(flat.shape[1], len(flat))), dim=1):
        order = columns.mT.contiguous().argsort(-1)
        levels = torch.linspace(-1, 1, len(flat), dtype=torch.float32, device=flat.device)
        ranks = levels.new_empty(order.shape).scatter_(-1, order, levels.expand(order.shape))
        ranks = ranks.mT.reshape(length, count, -1)
        both = torch.cat([ranks, ranks.abs()], dim=-1)
        split = torch.cat([both[:half], both[length - half :]], dim=1)
        size = effective_sample_size(split, chain_dim=1, sample_dim=0).unflatten(0, (2, -1))
        # A negative size stands for draws that are better than independent ones.
        size = size.where(size > 0, len(flat)).amin(0)
        r_hat = nested_r_hat(both, group).unflatten(0, (2, -1)).amax(0)
        is_constant = (columns == columns[0]).all(0)  # as above a Cholesky factor's diagonal
        r_hats.append(r_hat.masked_fill(is_constant, 1.0))
        sizes.append(size.masked_fill(is_constant, len(flat)))
    return torch.cat(r_hats).reshape(draws.shape[2:]), torch.cat(sizes).reshape(draws.shape[2:])


def effective_share(effective_size: float, made: int, returned: int) -> float:
    """The effective size of some of the draws that were made, of which there may be few."""
    return min(float(returned), effective_size * returned / made)
