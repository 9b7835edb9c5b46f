"""Order latents so that each needs to follow only a few that come before it."""

import math
import statistics
from typing import NamedTuple

from torch import Tensor

from .settings import STRUCTURE


class Ordering(NamedTuple):
    #: Sets of latents in the order of drawing. No link lies inside a set.
    levels: list[list[int]]
    #: For each latent, those in earlier sets that it follows.
    neighbours: dict[int, list[int]]
    #: Whether no link had to be dropped.
    complete: bool


def is_nearly_complete(num_nodes: int, num_ordered_pairs: int) -> bool:
    return num_nodes > 2 and 2 * num_ordered_pairs > num_nodes * (num_nodes - 1)


def eliminate(
    nodes: list[int],
    pairs: Tensor,
    strength: Tensor,
    *,
    has_matrix: bool = True,
    strong: float = math.inf,
) -> Ordering:
    """Remove independent sets of low degree, each time linking a removed latent's neighbours.

    That halves a chain in each round. Drawing goes through the sets in reverse.

    :param pairs: The links among ``nodes``, in both orders.
    :param has_matrix: Whether a correlation matrix can take over the dense parts.
    :param strong: A link this strong is kept even there.
    """
    degree = pairs[0].bincount()
    sparse = (degree[pairs] <= STRUCTURE.max_neighbours).any(0) | (not has_matrix)
    if has_matrix and is_nearly_complete(len(nodes), pairs.shape[1]):
        sparse &= False  # a matrix serves a nearly complete graph better
    complete = bool(sparse.all())
    sparse |= strength >= strong
    graph: dict[int, dict[int, float]] = {node: {} for node in nodes}
    for i, j, amount in zip(*pairs[:, sparse].tolist(), strength[sparse].tolist(), strict=True):
        graph[i][j] = amount

    levels, neighbours = [], {}
    while graph:
        limit = max(2, statistics.median_low(map(len, graph.values())))
        level: list[int] = []
        taken: set[int] = set()
        for node in sorted(graph, key=lambda node: len(graph[node])):
            if node not in taken and len(graph[node]) <= limit:
                level.append(node)
                taken.update(graph[node])
        for node in level:
            links = graph.pop(node)
            kept = sorted(links, key=links.__getitem__, reverse=True)[: STRUCTURE.max_neighbours]
            neighbours[node], complete = kept, complete and len(kept) == len(links)
            total = sum(links.values())
            for other in links:
                del graph[other][node]
            for i in kept:
                for j in kept:
                    if i != j:
                        graph[i][j] = graph[i].get(j, 0.0) + links[i] * links[j] / total
        levels.append(sorted(level))
    return Ordering(levels[::-1], neighbours, complete)
