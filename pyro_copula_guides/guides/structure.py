"""Which of a model's latents are global, and how the others are linked."""

from bisect import bisect
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..distributions.regression import Links
from ..model.dependence import Graph
from ..model.elimination import Ordering, eliminate
from ..model.layout import Layout

_SITES_SHOWN = 8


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

    def padded(self, width: int) -> Tensor:
        rows = [own + [-1] * (width - len(own)) for own in self.neighbours]
        return torch.tensor(rows, dtype=torch.long, device="cpu").reshape(len(rows), width).mT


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
    #: The subsampled plate that holds latents, if there is one.
    plate: str | None
    #: Whether the globals and links stand for all of the dependence among the shared latents.
    complete: bool

    @classmethod
    def find(cls, graph: Graph, is_global: Tensor, layout: Layout) -> "Structure":
        shared, rows = layout.positions()
        number, row_of = torch.zeros(2, graph.size, dtype=torch.long, device="cpu")
        number[shared] = torch.arange(len(shared), device="cpu")
        number[rows] = torch.arange(rows.shape[1], device="cpu")
        row_of[rows] = 1 + torch.arange(len(rows), device="cpu").unsqueeze(-1)
        first, second = graph.pairs
        # Links between rows, and from a row to anything but a global, are dropped.
        kept = (row_of[first] == row_of[second]) & ~is_global[graph.pairs].any(0)

        among_shared = kept & (row_of[first] == 0)
        nodes = number[shared[~is_global[shared]]].tolist()
        pairs = number[graph.pairs[:, among_shared]]
        ordering = eliminate(nodes, pairs, graph.strength[among_shared])

        # One pattern serves all rows: every link that any of them showed.
        in_rows = number[graph.pairs[:, kept & ~among_shared]]
        keys, counts = (in_rows[0] * graph.size + in_rows[1]).unique(return_counts=True)
        pairs = torch.stack([keys // graph.size, keys % graph.size])
        in_row = eliminate(list(range(rows.shape[1])), pairs, counts, has_matrix=False)

        sizes = list(zip(layout.sites, layout.sizes, strict=True))
        return cls(
            [(site.name, size) for site, size in sizes if site.row_axis is None],
            [(site.name, size // len(rows)) for site, size in sizes if site.row_axis is not None],
            Block.of(number[shared[is_global[shared]]].tolist(), ordering),
            Block.of([], in_row),
            layout.row_plate,
            graph.complete and ordering.complete,
        )

    def as_lists(self) -> dict[str, Any]:
        """The form that is saved, which JSON leaves as it is."""
        blocks = {"shared": list(self.shared), "row": list(self.row)}
        sites = {k: list(map(list, getattr(self, k))) for k in ("shared_sites", "row_sites")}
        return vars(self) | blocks | sites

    @classmethod
    def from_lists(cls, saved: dict[str, Any]) -> "Structure":
        blocks: dict[str, Any] = {name: Block(*saved[name]) for name in ("shared", "row")}
        return cls(**saved | blocks)

    @property
    def num_globals(self) -> int:
        return len(self.shared.order) - len(self.shared.neighbours)

    @property
    def num_links(self) -> int:
        """The most neighbours that any latent has."""
        return max(map(len, self.shared.neighbours + self.row.neighbours), default=0)

    @property
    def global_sites(self) -> list[str]:
        """The sites with at least one global element."""
        return list(_count(self.shared_sites, self.shared.order[: self.num_globals]))

    def arrange(self, layout: Layout, device: torch.device) -> Arrangement:
        """The shared latents come first, then each of a row's latents for all rows in turn."""
        shared, rows = layout.positions()
        count = len(rows)
        order = torch.cat([shared[self.shared.order], rows[:, self.row.order].mT.flatten()])
        in_row = self.row.padded(self.num_links).unsqueeze(-1)
        spread = len(shared) + in_row * count + torch.arange(count, device="cpu")
        in_rows = spread.masked_fill(in_row < 0, -1).flatten(1)
        neighbours = torch.cat([self.shared.padded(self.num_links), in_rows], dim=-1).to(device)
        levels = self.shared.levels + [size * count for size in self.row.levels]
        links = Links(self.num_globals, levels, neighbours)
        return Arrangement(links, order.to(device), order.argsort().to(device))

    def __repr__(self) -> str:
        first, others = self.shared.order[: self.num_globals], self.shared.order[self.num_globals :]
        lines = [f"globals: {_describe(self.shared_sites, first) or 'none'}"]
        if others:
            lines.append(f"locals:  {_describe(self.shared_sites, others)}; {_links(self.shared)}")
        if self.plate:
            each = _describe(self.row_sites, self.row.order)
            lines.append(f"each row of plate {self.plate!r}: {each}; {_links(self.row)}")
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
