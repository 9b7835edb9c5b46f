"""Marginal summaries of a distribution that has none in closed form, from evenly spread draws."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtri

from ..devices import precise, working_dtype
from ..numerics import chunk_sizes, sort_rows

#: Primes, so that every stride visits every stratum. The largest that fits in memory is used.
_COUNTS = (131, 509, 2003, 8009, 20011)
_MAX_NUMBERS = 2**24
#: Chunks this many times smaller than usual stay in the processor's cache.
_SPARE = 8
#: Medians take about as long as two steps of training, so that a loop can log them.
_MIN_PAIRS, _NUMBERS_FOR_MEDIANS = 32, 2**17


def _scores(count: int, like: Tensor) -> Tensor:
    return ndtri(
        (torch.arange(count, dtype=working_dtype(like.device), device=like.device) + 0.5) / count
    )


def stratified_draws(from_noise: Callable[[Tensor], Tensor], like: Tensor, dim: int) -> Tensor:
    """A fixed Latin hypercube: each of the ``dim`` noises takes each normal score once."""
    count = max([_COUNTS[0], *(count for count in _COUNTS if count * dim <= _MAX_NUMBERS)])
    options: dict[str, Any] = {
        "generator": torch.Generator(like.device).manual_seed(0),
        "device": like.device,
    }
    scores = _scores(count, like).to(like.dtype)[torch.randperm(count, **options)]
    stride, offset = torch.randint(1, count, (2, dim), **options).int()
    draws = like.new_empty(count, len(like))
    for rows in torch.arange(count, device=like.device).split(
        list(chunk_sizes(count, _SPARE * dim))
    ):
        strata = (rows.int().unsqueeze(-1) * stride).add_(offset).remainder_(count)
        draws[rows] = from_noise(scores.index_select(0, strata.flatten()).view_as(strata))
    return draws


def mirrored_medians(from_noise: Callable[[Tensor], Tensor], like: Tensor, dim: int) -> Tensor:
    """From few fixed draws and their mirror images, which make it exact for a symmetric margin."""
    pairs = max(_MIN_PAIRS, _NUMBERS_FOR_MEDIANS // dim)
    generator = torch.Generator(like.device).manual_seed(0)
    noise = like.new_empty(pairs, dim).normal_(generator=generator)
    draws = from_noise(torch.cat([noise, -noise, torch.zeros_like(noise[:1])]))
    return sort_rows(draws.mT)[:, pairs]


def interpolated_quantiles(draws: Tensor, probability: Tensor) -> Tensor:
    """Linear in the normal score, which also carries the tails past the last draw."""
    count, size = draws.shape
    scores, wanted = _scores(count, draws), ndtri(precise(probability))
    wanted = wanted.expand(*wanted.shape[:-1], size)
    pieces, sizes = [], list(chunk_sizes(size, count))
    for columns, z in zip(draws.split(sizes, -1), wanted.split(sizes, -1), strict=True):
        ordered, z = sort_rows(columns.mT).mT, z.reshape(-1, z.shape[-1]).contiguous()
        upper = torch.searchsorted(scores, z).clamp(1, count - 1)
        share = ((z - scores[upper - 1]) / (scores[upper] - scores[upper - 1])).to(draws.dtype)
        found = torch.lerp(ordered.gather(0, upper - 1), ordered.gather(0, upper), share)
        pieces.append(torch.where(z.isinf(), z.to(draws.dtype), found))
    return torch.cat(pieces, dim=-1).reshape(wanted.shape)
