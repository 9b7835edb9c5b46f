"""Whether many short chains have mixed."""

import math

import torch
from torch import Tensor

from ..numerics import chunk_sizes

#: The variance of this many means is known to within about an eighth.
_STRETCHES = 128


def nested_r_hat(draws: Tensor, group: int) -> Tensor:
    """Of Margossian and others: compares groups of chains that shared a start.

    Unlike the usual R-hat, it nears 1 with more chains as well as with longer ones.

    :param draws: Of shape (draws, chains, marginals), with each group's chains side by side.
    """
    grouped = draws.unflatten(1, (-1, group))
    means = grouped.mean(0)
    within = grouped.var(0).mean(1) + (means.var(1) if group > 1 else 0)
    return (1 + means.mean(1).var(0) / within.mean(0)).sqrt()


def suspects(draws: Tensor, count: int) -> Tensor:
    """The marginals whose centre or spread differs most between short stretches of the chains.

    :param draws: Of shape (draws, chains, marginals).
    """
    length, chains, size = draws.shape
    if size <= count:
        return torch.arange(size, device=draws.device)
    pieces = min(length, max(2, _STRETCHES // chains))
    draws, scores = draws[length % pieces :].unflatten(0, (pieces, -1)), []
    for columns in draws.split(list(chunk_sizes(size, 8 * length * chains)), dim=-1):
        offsets = columns - columns.mean((0, 1, 2))
        squashed = offsets.div_(2 * offsets.abs().mean((0, 1, 2))).tanh_()
        shares = [_share_between_stretches(x) for x in (squashed, squashed.abs())]
        scores.append(torch.maximum(*shares).nan_to_num(math.inf))
    return torch.cat(scores).topk(count).indices


def _share_between_stretches(draws: Tensor) -> Tensor:
    means = draws.mean(1).flatten(0, 1)
    return means.var(0) / (draws.square().mean((0, 1, 2)) - means.mean(0).square())


def effective_sample_size(draws: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence, as in Vehtari and others (2021).

    :param draws: Of shape (draws, chains, marginals).
    """
    length, count = draws.shape[:2]
    means = draws.mean(0)
    spectrum = torch.fft.rfft(draws - means, 2 * length, dim=0).abs().square().mean(1)
    covariances = torch.fft.irfft(spectrum, 2 * length, dim=0)[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(0))
    correlations[0] = 1
    # The last lags rest on too few pairs of draws.
    pairs = correlations[: max(2, (length - 2) // 2 * 2)].unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.clamp(min=0).cummin(0).values.sum(0) - 1
    return length * count / time.clamp(min=1 / math.log10(length * count))


def mixing(draws: Tensor, group: int) -> tuple[Tensor, Tensor]:
    """Each marginal's nested R-hat and effective sample size, the worse of its centre and spread.

    Both use ranks, so heavy tails do not upset them. The second splits chains, to show drift.
    """
    length, count = draws.shape[:2]
    if not draws.numel():
        return draws.new_zeros(draws.shape[2:]), draws.new_zeros(draws.shape[2:])
    flat, half = draws.reshape(length * count, -1), length // 2
    r_hats, sizes = [], []
    for columns in flat.split(list(chunk_sizes(flat.shape[1], len(flat))), dim=1):
        order = columns.mT.contiguous().argsort(-1)
        levels = torch.linspace(-1, 1, len(flat), dtype=torch.float32, device=flat.device)
        ranks = levels.new_empty(order.shape).scatter_(-1, order, levels.expand(order.shape))
        ranks = ranks.mT.reshape(length, count, -1)
        both = torch.cat([ranks, ranks.abs()], dim=-1)
        split = torch.cat([both[:half], both[length - half :]], dim=1)
        size = effective_sample_size(split).unflatten(0, (2, -1)).amin(0)
        r_hat = nested_r_hat(both if count >= 4 else split, group).unflatten(0, (2, -1)).amax(0)
        is_constant = (columns == columns[0]).all(0)
        r_hats.append(r_hat.masked_fill(is_constant, math.nan))
        sizes.append(size.masked_fill(is_constant, math.nan))
    return torch.cat(r_hats).reshape(draws.shape[2:]), torch.cat(sizes).reshape(draws.shape[2:])


def effective_share(effective_size: float, made: int, returned: int) -> float:
    """The effective size of some of the draws that were made, of which there may be few."""
    return min(effective_size * returned / made, float(returned))  # this order keeps NaN
