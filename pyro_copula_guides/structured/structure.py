"""Which of a model's latents are global, and an order in which the others need few links."""

import json
import math
import statistics
from bisect import bisect
from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.model.layout import Layout
from .dependence import Graph
from .regression import Links
from .settings import STRUCTURE


class Ordering(NamedTuple):
    """Says in which order the latents are drawn, and which each follows."""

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


_SITES_SHOWN = 8
#: Left out of a saved structure when they are empty, as they are in those of version 0.2.
_OPTIONAL = ("other_rows", "axes", "leaders", "squeezes")
#: Two orders of elimination add different links to the same graph, but share at least half.
_MAX_MISSING_LINKS = 0.5


class Block(NamedTuple):
    """Latents in the order of drawing, as plain lists that can be saved."""

    #: Each latent's number: among the shared latents, or within a row.
    order: list[int]
    levels: list[int]
    #: For each latent in a level, the earlier places in ``order`` that it follows.
    neighbours: list[list[int]]

    @classmethod
    def of(cls, leading: list[int], ordering: Ordering) -> "Block":
        others = [node for level in ordering.levels for node in level]
        place = {node: i for i, node in enumerate(leading + others)}
        neighbours = [[place[j] for j in ordering.neighbours[node]] for node in others]
        return cls(leading + others, [len(level) for level in ordering.levels], neighbours)

    def pairs(self) -> set[frozenset[int]]:
        """The linked latents, by their numbers."""
        followers = zip(
            self.order[len(self.order) - len(self.neighbours) :], self.neighbours, strict=True
        )
        return {frozenset([i, self.order[place]]) for i, places in followers for place in places}

    def padded(self, width: int) -> Tensor:
        rows = [own + [-1] * (width - len(own)) for own in self.neighbours]
        return torch.tensor(rows, dtype=torch.long, device="cpu").reshape(len(rows), width).mT


class RowPattern(NamedTuple):
    """The latents of one row of a subsampled plate, which all of its rows repeat."""

    plate: str
    #: The name of each site, and its size in one row.
    sites: list[tuple[str, int]]
    block: Block


class Arrangement(NamedTuple):
    """A structure laid over a vector with some number of rows."""

    links: Links
    order: Tensor
    inverse_order: Tensor


@dataclass(frozen=True, repr=False)
class Structure:
    """What :class:`AutoStructuredCopula` found. Print it."""

    #: The name and size of each site outside the subsampled plate, and of one row of each in it.
    shared_sites: list[tuple[str, int]]
    row_sites: list[tuple[str, int]]
    shared: Block
    row: Block
    #: The first subsampled plate that holds latents, if there is one.
    plate: str | None
    #: Whether the globals and links stand for all of the dependence among the shared latents.
    complete: bool
    #: The further subsampled plates that hold latents.
    other_rows: list[RowPattern] = field(default_factory=list)
    #: For each site that is drawn along its principal axes, a matrix with those as its columns.
    axes: dict[str, list[list[float]]] = field(default_factory=dict)
    #: The numbers of latents whose spread follows another that is no global, each with that other.
    leaders: list[list[int]] = field(default_factory=list)
    #: For each site whose sum the model holds nearly fixed, the factor that shrinks its mean.
    squeezes: dict[str, float] = field(default_factory=dict)

    @classmethod
    def find(
        cls, graph: Graph, is_global: Tensor, layout: Layout, strong: float = math.inf
    ) -> "Structure":
        """Arrange a graph's latents for drawing.

        :param strong: A link this strong is kept even where the dependence is dense.
        """
        shared, plates = layout.positions()
        number, row_of, plate_of = torch.zeros(3, graph.size, dtype=torch.long, device="cpu")
        number[shared] = torch.arange(len(shared), device="cpu")
        for index, rows in enumerate(plates.values(), 1):
            number[rows] = torch.arange(rows.shape[1], device="cpu")
            row_of[rows], plate_of[rows] = torch.arange(len(rows), device="cpu")[:, None], index
        first, second = graph.pairs
        # Links between rows, and from a row to anything but a global, are dropped.
        kept = (row_of[first] == row_of[second]) & (plate_of[first] == plate_of[second])
        kept &= ~is_global[graph.pairs].any(0)

        among_shared = kept & (plate_of[first] == 0)
        nodes = number[shared[~is_global[shared]]].tolist()
        pairs = number[graph.pairs[:, among_shared]]
        ordering = eliminate(nodes, pairs, graph.strength[among_shared], strong=strong)

        def sites_in(plate: str | None, num_rows: int) -> list[tuple[str, int]]:
            sizes = zip(layout.sites, layout.sizes, strict=True)
            return [(s.name, size // num_rows) for s, size in sizes if s.row_plate == plate]

        patterns = []
        for index, (plate, rows) in enumerate(plates.items(), 1):
            # One pattern serves all rows: every link that any of them showed.
            links = number[graph.pairs[:, kept & (plate_of[first] == index)]]
            keys, counts = (links[0] * graph.size + links[1]).unique(return_counts=True)
            pairs = torch.stack([keys // graph.size, keys % graph.size])
            in_row = eliminate(list(range(rows.shape[1])), pairs, counts, has_matrix=False)
            patterns.append(RowPattern(plate, sites_in(plate, len(rows)), Block.of([], in_row)))

        name, row_sites, row = patterns[0] if patterns else (None, [], Block([], [], []))
        block = Block.of(number[shared[is_global[shared]]].tolist(), ordering)
        complete = graph.complete and ordering.complete
        return cls(sites_in(None, 1), row_sites, block, row, name, complete, patterns[1:])

    def as_lists(self) -> dict[str, Any]:
        """The form that is saved, which JSON leaves as it is."""
        saved = json.loads(json.dumps(vars(self)))
        return {key: value for key, value in saved.items() if value or key not in _OPTIONAL}

    @classmethod
    def from_lists(cls, saved: dict[str, Any]) -> "Structure":
        parts: dict[str, Any] = {name: Block(*saved[name]) for name in ("shared", "row")}
        others = saved.get("other_rows", [])
        parts["other_rows"] = [RowPattern(name, sites, Block(*row)) for name, sites, row in others]
        return cls(**saved | parts)

    @property
    def row_patterns(self) -> list[RowPattern]:
        """One for each subsampled plate that holds latents."""
        first = [RowPattern(self.plate, self.row_sites, self.row)] if self.plate else []
        return first + self.other_rows

    def covers(self, other: "Structure") -> bool:
        """Whether this one can follow what the globals and links of the other stand for."""
        ours, theirs = self.shared.pairs(), other.shared.pairs()
        hubs = set(self.shared.order[: self.num_globals])
        missing = [pair for pair in theirs - ours if hubs.isdisjoint(pair)]
        return (
            len(missing) <= _MAX_MISSING_LINKS * len(theirs)
            and hubs.issuperset(other.shared.order[: other.num_globals])
            and (other.complete or not self.complete)
        )

    @property
    def num_globals(self) -> int:
        return len(self.shared.order) - len(self.shared.neighbours)

    @property
    def num_links(self) -> int:
        """The most neighbours that any latent has."""
        blocks = [self.shared, *(pattern.block for pattern in self.row_patterns)]
        return max((len(own) for block in blocks for own in block.neighbours), default=0)

    @property
    def global_sites(self) -> list[str]:
        """The sites with at least one global element."""
        return list(_count(self.shared_sites, self.shared.order[: self.num_globals]))

    def arrange(self, layout: Layout, device: torch.device) -> Arrangement:
        """The shared latents come first, then each of a row's latents for all rows in turn."""
        shared, plates = layout.positions()
        orders, neighbours = [shared[self.shared.order]], [self.shared.padded(self.num_links)]
        levels = list(self.shared.levels)
        for plate, _, block in self.row_patterns:
            count, in_row = len(plates[plate]), block.padded(self.num_links).unsqueeze(-1)
            places = sum(map(len, orders)) + in_row * count + torch.arange(count, device="cpu")
            neighbours.append(places.masked_fill(in_row < 0, -1).flatten(1))
            orders.append(plates[plate][:, block.order].mT.flatten())
            levels += [size * count for size in block.levels]
        order = torch.cat(orders)
        links = Links(self.num_globals, levels, torch.cat(neighbours, dim=-1).to(device))
        return Arrangement(links, order.to(device), order.argsort().to(device))

    def __repr__(self) -> str:
        first, others = self.shared.order[: self.num_globals], self.shared.order[self.num_globals :]
        lines = [f"globals: {_describe(self.shared_sites, first) or 'none'}"]
        if others:
            lines.append(f"locals:  {_describe(self.shared_sites, others)}; {_links(self.shared)}")
        for plate, sites, block in self.row_patterns:
            lines.append(
                f"each row of plate {plate!r}: {_describe(sites, block.order)}; {_links(block)}"
            )
        if self.axes:
            lines.append(f"drawn along principal axes: {', '.join(self.axes)}")
        if self.squeezes:
            lines.append(f"drawn with a nearly fixed sum: {', '.join(self.squeezes)}")
        if self.leaders:
            led, leading = (
                _count(self.shared_sites, list(x)) for x in zip(*self.leaders, strict=True)
            )
            lines.append(f"the spread of {', '.join(led)} also follows {', '.join(leading)}")
        if not self.complete:
            lines.append("A correlation matrix takes the dependence that these leave out.")
        return "\n".join(lines)


def _count(sites: list[tuple[str, int]], numbers: list[int]) -> Counter[str]:
    ends = list(accumulate(size for _, size in sites))
    return Counter(sites[bisect(ends, number)][0] for number in sorted(numbers))


def _describe(sites: list[tuple[str, int]], numbers: list[int]) -> str:
    sizes, parts = dict(sites), []
    for name, count in _count(sites, numbers).items():
        share = f"{count} of {sizes[name]}" if count < sizes[name] else count
        parts.append(name if sizes[name] == 1 else f"{name} ({share})")
    more = f" and {len(parts) - _SITES_SHOWN} more" if len(parts) > _SITES_SHOWN else ""
    return ", ".join(parts[:_SITES_SHOWN]) + more


def _links(block: Block) -> str:
    most = max(map(len, block.neighbours), default=0)
    if not most:
        return "no links"
    return f"each linked to at most {most} before it, in {len(block.levels)} levels"
