"""How far apart two sets of draws are, marginal by marginal."""

import torch
from torch import Tensor

from ..devices import precise
from ..numerics import chunk_sizes, sort_rows

_NUM_LEVELS = 50


def margin_distances(draws: Tensor, exact: Tensor, weights: Tensor | None = None) -> Tensor:
    """Each marginal's Wasserstein-1 distance, in the standard deviations of ``exact``.

    Draws lie along the first dimension.

    :param weights: For the draws of ``exact``; they add up to 1.
    """
    shape = draws.shape[1:]
    if not shape.numel():
        return draws.new_zeros(shape)
    draws, exact = draws.reshape(len(draws), -1), exact.reshape(len(exact), -1)
    sizes = list(chunk_sizes(draws.shape[1], len(draws) + len(exact)))
    pieces = [draws.new_zeros(0)]
    for ours, theirs in zip(draws.split(sizes, 1), exact.split(sizes, 1), strict=False):
        theirs = precise(theirs.mT)
        share = torch.full_like(theirs[0], 1 / len(exact)) if weights is None else weights
        spread = ((theirs - (theirs @ share).unsqueeze(-1)).square() @ share).sqrt()
        gap = (_quantiles(ours.mT, None) - _quantiles(theirs, weights)).abs().mean(-1)
        pieces.append(torch.where(gap == 0, 0.0, gap / spread).to(draws.dtype))
    return torch.cat(pieces).reshape(shape)


def _quantiles(rows: Tensor, weights: Tensor | None) -> Tensor:
    levels = (precise(torch.arange(_NUM_LEVELS, device=rows.device)) + 0.5) / _NUM_LEVELS
    if weights is None:
        return sort_rows(rows)[:, (levels * rows.shape[-1]).long()]
    ordered, order = rows.contiguous().sort(-1)
    ranks = torch.searchsorted(weights[order].cumsum(-1), levels.repeat(len(rows), 1))
    return ordered.gather(-1, ranks.clamp(max=rows.shape[-1] - 1))


def worst_margins(errors: dict[str, Tensor], count: int = 3) -> str:
    """The worst element of each of the worst sites, as in ``tau 0.31, theta[2] 0.12``."""
    found = []
    for name, error in errors.items():
        if error.numel():
            error = error.nan_to_num(0.0, torch.inf)
            index = [int(i) for i in torch.unravel_index(error.argmax(), error.shape)]
            found.append((float(error.max()), f"{name}{index if error.dim() else ''}"))
    return ", ".join(f"{label} {size:.2f}" for size, label in sorted(found, reverse=True)[:count])
