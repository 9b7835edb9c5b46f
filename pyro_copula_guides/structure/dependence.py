"""Which latents meet in a term of the log joint, found by seeing what moves whose gradient.

Finite differences, unlike the Hessian, also see the kink of a Laplace prior.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..devices import precise
from ..numerics import chunk_sizes
from .settings import STRUCTURE


class Graph(NamedTuple):
    """Pairs of latents that depend on each other, in both orders."""

    size: int
    pairs: Tensor
    strength: Tensor
    #: Latents with so many neighbours that their pairs are not listed.
    hubs: list[int]
    #: Whether nothing else is missing.
    complete: bool
    #: Latents that also move all of some site alike. Those pairs are not listed.
    diffuse: tuple[int, ...] = ()


class _OverflowError(Exception):
    pass


class _Probe:
    def __init__(
        self,
        gradient: Callable[[Tensor], Tensor],
        point: Tensor,
        move: float,
        units: Tensor,
        sizes: Sequence[int],
    ) -> None:
        self.gradient, self.point, self.sizes = gradient, point, list(sizes)
        self.move, self.units = move * units, units
        #: For each set of the last call, whether it moved all of some site alike.
        self.was_diffuse = torch.zeros(0, dtype=torch.bool, device=point.device)
        self.base = self._finite(point.unsqueeze(0))[0]
        # Batched kernels may round one row differently from the next.
        self.tolerance = 32 * torch.finfo(point.dtype).eps * (self.base.abs() * units + move)

    def _finite(self, points: Tensor) -> Tensor:
        gradients = self.gradient(points)
        if not gradients.isfinite().all():
            raise _OverflowError
        return gradients

    def __call__(self, sets: Tensor) -> Tensor:
        """How each gradient entry changes when the latents of each row's set move."""
        change = self._finite(self.point + self.move * sets) - self.base
        shared = torch.cat([_shared_part(site) for site in change.split(self.sizes, -1)], dim=-1)
        change, shared = change * self.units, shared * self.units
        # What a whole site shares, as under a soft sum to zero, would hide the links beneath.
        tolerance = self.tolerance + 1e-3 * shared.abs()
        is_shared = ((change - shared).abs() <= tolerance) & (shared.abs() > self.tolerance)
        self.was_diffuse = is_shared.sum(-1) > STRUCTURE.max_globals // 2
        change = change - shared * self.was_diffuse.unsqueeze(-1)
        return change * (change.abs() > tolerance)


def _shared_part(change: Tensor) -> Tensor:
    if change.shape[-1] <= STRUCTURE.max_globals:
        return torch.zeros_like(change)
    some = change[:, :: change.shape[-1] // STRUCTURE.max_globals]
    return some.median(-1, keepdim=True).values.expand_as(change)


def find_graph(
    gradient: Callable[[Tensor], Tensor],
    start: Tensor,
    sizes: Sequence[int] = (),
    units: Tensor | None = None,
) -> Graph:
    """Probe near ``start``. It draws from torch's random state, so seed it.

    :param gradient: The log density's, for each row of a matrix of points.
    :param sizes: Of the sites, in the order of the vector.
    :param units: Each latent's rough standard deviation. Strengths are then partial correlations.
    """
    size, units = len(start), torch.ones_like(start) if units is None else units
    for shrink in STRUCTURE.shrinks:
        point = start + shrink * STRUCTURE.move / 5 * units * (2 * torch.rand_like(start) - 1)
        try:
            probe = _Probe(gradient, point, shrink * STRUCTURE.move, units, sizes or [size])
            if size <= STRUCTURE.max_moved_alone and (graph := _move_alone(probe)):
                return graph._replace(complete=shrink == 1)
            return _move_in_sets(probe)
        except _OverflowError:
            continue
    return _symmetric(size, [], [], complete=False)


Found = tuple[Tensor, Tensor, Tensor]  # what moved, what it changed, and by how much


def _move_alone(probe: _Probe) -> Graph | None:
    """None if there are too many pairs to list."""
    size, found, diffuse = len(probe.point), [], []
    everyone = torch.arange(size, device=probe.point.device)
    for moved in everyone.split(list(chunk_sizes(size, 8 * size))):
        change = probe(moved.unsqueeze(-1) == everyone)
        rows, changed = change.nonzero().unbind(-1)
        found.append((moved[rows], changed, change[rows, changed]))
        diffuse += moved[probe.was_diffuse].tolist()
        if sum(len(each[0]) for each in found) > STRUCTURE.max_turned**2 * 4:
            return None
    return _symmetric(size, found, [], complete=True)._replace(diffuse=tuple(diffuse))


def _move_in_sets(probe: _Probe) -> Graph:
    size, device = len(probe.point), probe.point.device

    def random_sets(count: int, share: float) -> Tensor:
        return torch.rand(count, size, device=device) < share

    hits = sum(
        (probe(random_sets(1, STRUCTURE.hub_probes / size))[0] != 0).int()
        for _ in range(STRUCTURE.hub_probes)
    )
    is_hub = torch.as_tensor(hits) >= 2 / 3 * STRUCTURE.hub_probes
    if is_hub.sum() > STRUCTURE.max_globals:
        return _symmetric(size, [], [], complete=False)
    found = []
    for _ in range(STRUCTURE.rounds):
        labels = torch.randint(STRUCTURE.max_neighbours, (size,), device=device).masked_fill(
            is_hub, -1
        )
        found += [
            _decode(probe, labels == label, is_hub) for label in range(STRUCTURE.max_neighbours)
        ]
    graph = _symmetric(size, found, is_hub.nonzero()[:, 0].tolist(), complete=True)
    (moved,) = random_sets(1, 1 / STRUCTURE.max_neighbours) & ~is_hub
    explained = (moved | is_hub).index_fill(0, graph.pairs[1, moved[graph.pairs[0]]], True)
    changed = probe(moved.unsqueeze(0))[0] != 0
    missing = (changed & ~explained).sum() > STRUCTURE.max_unexplained * changed.sum()
    return graph._replace(complete=not (missing or probe.was_diffuse.any()))


def _decode(probe: _Probe, members: Tensor, is_hub: Tensor) -> Found:
    """Spell out each member's number in binary, and read it off the entries that only it moves."""
    numbers, positions = members.cumsum(0) - 1, members.nonzero()[:, 0]
    bits = 2 ** torch.arange(len(positions).bit_length(), device=members.device).unsqueeze(-1)
    sets = torch.cat([members.unsqueeze(0), members & (numbers & bits > 0)])
    changes = torch.cat([probe(rows) for rows in sets.split(list(chunk_sizes(*sets.shape)))])
    by_all, parts = changes[0], changes[1:]
    # Two members differ in some bit, and there the change is neither none nor all.
    is_set = (parts - by_all).abs() <= probe.tolerance + 1e-4 * by_all.abs()
    number = (bits * is_set).sum(0)
    single = (by_all != 0) & ((parts == 0) ^ is_set).all(0) & ~is_hub & (number < len(positions))
    return positions[number[single]], single.nonzero()[:, 0], by_all[single]


def _symmetric(size: int, found: list[Found], hubs: list[int], *, complete: bool) -> Graph:
    none = torch.zeros(0, dtype=torch.long, device="cpu")
    moved, changed, amount = (
        torch.cat([none, *(each[i].cpu() for each in found)]) for i in range(3)
    )
    apart = moved != changed
    keys = torch.cat([moved * size + changed, changed * size + moved])[apart.repeat(2)]
    keys, slots = keys.unique(return_inverse=True)
    amount = precise(amount[apart]).abs().repeat(2) / STRUCTURE.move
    strength = amount.new_zeros(len(keys)).scatter_reduce_(0, slots, amount, "amax")
    return Graph(size, torch.stack([keys // size, keys % size]), strength, hubs, complete)
