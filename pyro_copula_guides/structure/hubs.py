"""Choose the globals: the few latents that many others depend on."""

import torch
from torch import Tensor

from ..model.layout import Layout
from .dependence import Graph
from .settings import STRUCTURE


def choose_globals(graph: Graph, layout: Layout, is_scale: Tensor | None = None) -> Tensor:
    """Whether each latent is a global: first the scales, then hubs and other parents.

    :param is_scale: Real latents that are known to set the spread of others. Bounded ones, such
        as positive scales and correlations, are taken to do so.
    """
    site = layout.for_each_latent(range(len(layout.sites)))
    is_real = layout.for_each_latent([each.is_real for each in layout.sites])
    is_small = site.bincount()[site] < STRUCTURE.min_level
    unlisted = torch.zeros_like(is_real)
    unlisted[graph.hubs] = True

    degree = _count_neighbours(graph, torch.ones_like(unlisted))
    usual, share = int(degree.median()), STRUCTURE.hub_share * graph.size
    hubs = degree >= max(STRUCTURE.min_level - 1, 2 * usual, share)
    hubs &= ~(is_real & ~is_small & _split_their_children(graph, site, hubs))
    hubs &= bool((hubs | unlisted).sum() <= STRUCTURE.max_globals)

    # The scale of a small upper level is no hub, but it has few peers and several children.
    may_scale = ~is_real if is_scale is None else ~is_real | is_scale
    children = _count_neighbours(graph, ~unlisted & ~(may_scale & (is_small | hubs)))
    scales = may_scale & (is_small | hubs) & (children >= STRUCTURE.min_level - 1)
    scales = _strongest(scales, children, STRUCTURE.max_globals - len(graph.hubs))

    children = _count_neighbours(graph, ~(unlisted | hubs | scales))
    parents = is_small & (children >= STRUCTURE.min_level - 1)
    if is_scale is not None and graph.size <= STRUCTURE.max_dense:
        # An intercept is better off in the matrix, where its spread can follow the scales.
        parents &= 2 * children < (~scales).sum()
    others = (hubs | parents) & ~scales
    # Effects must come after their scale, or their spread could not follow it.
    is_childless = scales & (_count_neighbours(graph, ~(unlisted | scales | others)) == 0)
    others &= (_count_neighbours(graph, is_childless) == 0) | ~is_real
    room = STRUCTURE.max_globals - int((unlisted | scales).sum())
    return unlisted | scales | _strongest(others & ~unlisted, degree, room)


def _count_neighbours(graph: Graph, counted: Tensor) -> Tensor:
    return graph.pairs[0, counted[graph.pairs[1]]].bincount(minlength=graph.size)


def _strongest(candidates: Tensor, strength: Tensor, room: int) -> Tensor:
    """Those that fit. Equals are taken or left together."""
    if candidates.sum() <= room:
        return candidates
    return candidates & (strength > strength[candidates].topk(room + 1).values[-1])


def _split_their_children(graph: Graph, site: Tensor, hubs: Tensor) -> Tensor:
    """True for regions over their schools. As each school has one, a link serves it better."""
    parent, child = graph.pairs[:, hubs[graph.pairs[0]] & ~hubs[graph.pairs[1]]]
    keys, counts = (site[parent] * graph.size + child).unique(return_counts=True)
    kinds = int(site.max()) + 1
    shared = (keys[counts > 1] // graph.size).bincount(minlength=kinds)
    return (2 * shared < (keys // graph.size).bincount(minlength=kinds))[site]
