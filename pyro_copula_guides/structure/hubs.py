"""Choose the globals: the few latents that many others depend on."""

import re

import torch
from torch import Tensor

from ..model.layout import Layout
from .dependence import Graph
from .settings import STRUCTURE


def choose_globals(graph: Graph, layout: Layout) -> Tensor:
    """Whether each latent is a global: first the hubs, then the parameters of upper levels."""
    family, is_real = _families(layout)
    members = family.bincount()[family]
    chosen = torch.zeros(graph.size, dtype=torch.bool, device="cpu")
    chosen[graph.hubs] = True

    degree = graph.pairs[0].bincount(minlength=graph.size)
    hubs = degree >= max(
        STRUCTURE.min_level - 1, 2 * int(degree.median()), STRUCTURE.hub_share * graph.size
    )
    hubs &= ~(
        is_real & (members >= STRUCTURE.min_level) & _split_their_children(graph, family, hubs)
    )
    if (chosen | hubs).sum() <= STRUCTURE.max_globals:
        chosen |= hubs

    # The scale of a small upper level is no hub, but it has few peers and several children.
    children = graph.pairs[0, (~chosen[graph.pairs]).all(0)].bincount(minlength=graph.size)
    parents = (members < STRUCTURE.min_level) & (children >= STRUCTURE.min_level - 1)
    return chosen | parents if (chosen | parents).sum() <= STRUCTURE.max_globals else chosen


def _families(layout: Layout) -> tuple[Tensor, Tensor]:
    """For each latent, a number shared by ``x`` or by ``x_1``, ``x_2``..., and if it is real."""
    numbers: dict[str, int] = {}
    stems = [re.sub(r"\d+", "", site.name) for site in layout.sites]
    columns = [numbers.setdefault(stem, len(numbers)) for stem in stems]
    is_real = [site.is_real for site in layout.sites]
    sizes = torch.tensor(layout.sizes, device="cpu")
    family, real = (
        torch.tensor(c, device="cpu").repeat_interleave(sizes) for c in (columns, is_real)
    )
    return family, real


def _split_their_children(graph: Graph, family: Tensor, hubs: Tensor) -> Tensor:
    """True for regions over their schools. As each school has one, a link serves it better."""
    parent, child = graph.pairs[:, hubs[graph.pairs[0]] & ~hubs[graph.pairs[1]]]
    keys, counts = (family[parent] * graph.size + child).unique(return_counts=True)
    kinds = int(family.max()) + 1
    shared = (keys[counts > 1] // graph.size).bincount(minlength=kinds)
    return (2 * shared < (keys // graph.size).bincount(minlength=kinds))[family]
