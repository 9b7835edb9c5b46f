"""Which points lie among some draws, and which lie together."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..density.target import Target
from ..sampling.evidence import Population
from ..util.devices import precise
from ..util.limits import LIMITS
from ..util.numerics import chunk_sizes, sort_rows
from .mean_field import outline
from .settings import SEARCH


@dataclass(frozen=True)
class MassSettings:
    """When mass counts as missing from some draws."""

    #: One point of a population alone proves nothing.
    min_points: int = 3
    #: The least and the most draws that they are compared with, in about this many differences.
    draws: tuple[int, int] = (192, 1536)
    numbers: int = 2**25
    #: A point is outside if it is this many times further from the draws than this quantile of
    #: their own distances. Then about one in a thousand of the draws themselves would be.
    radius: float = 1.5
    level: float = 0.99
    #: It matters beyond this share, or if it moves a marginal by this many standard deviations.
    #: Both are half of what a verdict allows, as they are estimates.
    max_share: float = 0.03
    max_shift: float = 0.1
    #: An error that is judged from four runs is exceeded by this factor once in a hundred times.
    standard_errors: float = 4.5
    #: In nats, beyond those: the most by which a population may outweigh the draws.
    max_excess: float = 0.1
    #: Draws must give each part that has been weighed this share of its mass at least.
    least_weight: float = 0.5
    #: To tell peaks apart, points get links to the neighbours of these ranks.
    #: A link is tested at shares of its length that periodic modes do not line up with.
    links: tuple[int, ...] = (0, 1, 2, 4, 8, 16, 32)
    stops: tuple[float, ...] = (0.21, 0.47, 0.73)


MASS = MassSettings()


def some_of(points: Tensor, count: int) -> Tensor:
    return points[torch.randperm(len(points), device=points.device)[:count]]


def remoteness(draws: Tensor, points: Tensor) -> Tensor:
    """Each point's distance to the nearest draw, over what hardly any draw's own exceeds.

    The largest difference in any coordinate counts, so one latent stands out among thousands.
    """
    size = draws.shape[-1]
    count = max(MASS.draws[0], min(MASS.draws[1], MASS.numbers // (size * max(256, len(points)))))
    centre = draws.mean(0)
    draws, points = precise(some_of(draws, count) - centre), precise(points - centre)
    scale = draws.std(0) + LIMITS.rounding * centre.abs() + LIMITS.least_spread
    draws, points = draws / scale, (points / scale).nan_to_num(1e30)
    if size <= SEARCH.max_tempered + 1 and len(draws) > 8 * size:  # two ridges may share marginals
        values, vectors = torch.linalg.eigh(draws.mT @ draws / len(draws))
        whitening = vectors / values.clamp(min=1e-8).sqrt()
        draws, points = draws @ whitening, points @ whitening
    held_out, known = draws.tensor_split([len(draws) // 3])
    own, theirs = (torch.cdist(x, known, p=math.inf).amin(-1) for x in (held_out, points))
    return theirs / (MASS.radius * own.quantile(MASS.level)).clamp(min=1e-6)


def remoteness_on(target: Target, draws: Tensor, points: Tensor) -> Tensor:
    """The log density counts as one more coordinate, which sets a spike apart from its slab."""
    draws = some_of(draws, MASS.draws[1])
    own, theirs = (target.log_density(x).unsqueeze(-1) for x in (draws, points))
    if not (is_finite := own[:, 0].isfinite()).any():
        return torch.full_like(theirs[:, 0], math.inf)
    middle = own[is_finite].median()
    draws = torch.cat([draws, (own - middle).asinh().to(draws)], dim=-1)[is_finite]
    return remoteness(draws, torch.cat([points, (theirs - middle).asinh().to(points)], dim=-1))


def is_underweighted(
    target: Target, sets: Sequence[Population], part: Population, tail: float = 0.01
) -> bool:
    """Whether the sets of draws give the place where some points lie far less than their mass.

    Among many latents no single point need stand out, though all lie where few draws do.

    :param tail: The share of the points, on each side of each latent, that is left out.
    """

    def with_height(points: Tensor) -> Tensor:
        points = some_of(points, LIMITS.many_points)
        return torch.cat([points, target.log_density(points).unsqueeze(-1).to(points)], dim=-1)

    ordered = sort_rows(with_height(part.points).mT)
    left_out = int(tail * len(ordered[0]))
    low, high = ordered[:, left_out], ordered[:, -1 - left_out]
    given = 0.0
    for points, evidence in sets:
        draws = with_height(points)
        overlap = float(((low <= draws) & (draws <= high)).float().mean(0).min()) / (1 - 2 * tail)
        if overlap > MASS.least_weight:
            return False
        at_most = evidence.log_value + 2 * evidence.error
        given += overlap * math.exp(min(at_most - part.evidence.at_least, SEARCH.negligible))
    return given < MASS.least_weight and math.isfinite(part.evidence.at_least)


def find_groups(target: Target, points: Tensor) -> Tensor:
    """Numbers each point's peak, heaviest first. Neighbours with no dip between them share one."""
    nodes = some_of(points, LIMITS.some_points).unique(dim=0)
    if len(nodes) < 2:
        return torch.zeros(len(points), dtype=torch.long, device=points.device)
    scale = outline(nodes).scale.maximum(nodes.std(0) / 2)
    distances = torch.cdist(nodes / scale, nodes / scale).fill_diagonal_(math.inf)
    neighbours = distances.argsort(-1)[:, [rank for rank in MASS.links if rank < len(nodes) - 1]]
    heights = target.log_density(nodes)
    lowest = heights.unsqueeze(-1).minimum(heights[neighbours]) - SEARCH.valley_depth
    is_linked = torch.ones_like(neighbours, dtype=torch.bool)
    for share in MASS.stops:
        between = nodes.unsqueeze(1).lerp(nodes[neighbours], share)
        is_linked &= target.log_density(between.flatten(0, 1)).reshape(lowest.shape) > lowest
    reach = torch.zeros_like(distances).scatter_(1, neighbours, is_linked.to(distances))
    reach = (reach + reach.mT).fill_diagonal_(1)
    for _ in range(len(nodes).bit_length()):
        reach = (reach @ reach).clamp_(max=1)
    # A lone node is more likely a tail than a peak.
    is_kept = (reach.sum(-1) > 1) | ~is_linked.any()
    nodes, roots = nodes[is_kept], reach.argmax(-1)[is_kept]
    exact = "donot_use_mm_for_euclid_dist"
    nearest = [
        torch.cdist(x, nodes / scale, compute_mode=exact).argmin(-1)
        for x in (points / scale).split(chunk_sizes(len(points), len(nodes)))
    ]
    _, labels, counts = roots[torch.cat(nearest)].unique(return_inverse=True, return_counts=True)
    return counts.argsort(descending=True, stable=True).argsort()[labels]


def typical(points: Tensor) -> Tensor:
    """The point that is nearest to the medians, which on a ring are not among the points."""
    centre, scale = outline(points)
    return points[((points - centre) / scale).square().sum(-1).argmin()]
