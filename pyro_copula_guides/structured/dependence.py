"""Which latents depend on each other and how strongly, from what moves whose gradient.

Finite differences, unlike the Hessian, also see the kink of a Laplace prior.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.model.layout import Layout
from ..density.target import Target, curvature_along
from ..modes.mean_field import Normals, rough_fits
from ..modes.settings import SEARCH
from ..util.devices import precise
from ..util.limits import LIMITS
from ..util.numerics import chunk_sizes
from ..util.work import Cost, OutOfWork, spend
from .settings import STRUCTURE

#: Up to here each latent is moved alone. Beyond, the cost grows as ``size * log(size)``.
MAX_MOVED_ALONE = 5000
#: The largest site that is turned to its principal axes, which takes its size squared numbers.
_MAX_TURNED = 512
#: A latent is a scale if one of its standard deviations changes others' precisions this much.
_MIN_PRECISION_CHANGE = 0.3
#: A site's sum counts as constrained if this share of its precision ties all pairs alike.
_MIN_SHARED = 0.8
#: How far a latent is moved. The probed point is jittered by a fifth of that, so that a move
#: crosses any kink between two latents.
_MOVE = 0.5
#: Moves are shrunk by these in turn, as a model of unscaled data can overflow or saturate.
_SHRINKS = (1.0, 1e-2, 1e-4, 1e-6)
#: A latent that two thirds of this many random sets of this size move is a hub.
_HUB_PROBES = 32
#: With up to four neighbours, over 99% of the links are alone in their set in some round.
_ROUNDS = 3
#: The share of unexplained changes up to which the links count as all found.
_MAX_UNEXPLAINED = 0.01

#: How often a probe handles each entry of the gradient.
_USES_PER_ENTRY = 10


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
        spend(Cost(0, _USES_PER_ENTRY * sets.numel()).plain())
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
    for shrink in _SHRINKS:
        point = start + shrink * _MOVE / 5 * units * (2 * torch.rand_like(start) - 1)
        if size > 1 and shrink != _SHRINKS[-1] and _has_saturated(gradient, start, point):
            continue
        try:
            probe = _Probe(gradient, point, shrink * _MOVE, units, sizes or [size])
            if size <= MAX_MOVED_ALONE and (graph := _move_alone(probe)):
                return graph._replace(complete=shrink == 1)
            return _move_in_sets(probe)
        except _OverflowError:
            continue
    return _symmetric(size, [], [], complete=False)


def _has_saturated(gradient: Callable[[Tensor], Tensor], start: Tensor, point: Tensor) -> bool:
    """Say whether the gradient changes less on the way's second half than over a far shorter step.

    A logistic function of an unscaled covariate is then flat at the point, and shows no links.
    """
    ends = start + start.new_tensor(_SHRINKS).unsqueeze(-1) * (point - start)
    changes = (gradient(ends) - gradient((start + ends) / 2)).abs().amax(-1)
    return bool((changes[1:] > changes[0]).any())


Found = tuple[Tensor, Tensor, Tensor]  # what moved, what it changed, and by how much


def _move_alone(probe: _Probe) -> Graph | None:
    """Find links by moving each latent alone. Give None if there are too many to list."""
    size, found, diffuse = len(probe.point), [], []
    everyone = torch.arange(size, device=probe.point.device)
    for moved in everyone.split(chunk_sizes(size, size, for_cache=True)):
        change = probe(moved.unsqueeze(-1) == everyone)
        rows, changed = change.nonzero().unbind(-1)
        found.append((moved[rows], changed, change[rows, changed]))
        diffuse += moved[probe.was_diffuse].tolist()
        if sum(len(each[0]) for each in found) > LIMITS.max_hessian**2:
            return None
    return _symmetric(size, found, [], complete=True)._replace(diffuse=tuple(diffuse))


def _move_in_sets(probe: _Probe) -> Graph:
    size, device = len(probe.point), probe.point.device

    def random_sets(count: int, share: float) -> Tensor:
        return torch.rand(count, size, device=device) < share

    hits = sum(
        (probe(random_sets(1, _HUB_PROBES / size))[0] != 0).int() for _ in range(_HUB_PROBES)
    )
    is_hub = torch.as_tensor(hits) >= 2 / 3 * _HUB_PROBES
    if is_hub.sum() > STRUCTURE.max_globals:
        return _symmetric(size, [], [], complete=False)
    try:
        return _links_beside(probe, is_hub)
    except OutOfWork:  # the hubs matter most
        warn_of_a_cut()
        return _symmetric(size, [], is_hub.nonzero()[:, 0].tolist(), complete=False)


def warn_of_a_cut() -> None:
    warnings.warn(
        "AutoStructuredCopula could not find all links between the latents within the budget of a "
        "first step. For the whole structure, call fit(model, guide, ..., max_steps=1) first.",
        stacklevel=2,
    )


def _links_beside(probe: _Probe, is_hub: Tensor) -> Graph:
    size, device, found = len(probe.point), probe.point.device, []
    for _ in range(_ROUNDS):
        labels = torch.randint(STRUCTURE.max_neighbours, (size,), device=device).masked_fill(
            is_hub, -1
        )
        found += [
            _decode(probe, labels == label, is_hub) for label in range(STRUCTURE.max_neighbours)
        ]
    graph = _symmetric(size, found, is_hub.nonzero()[:, 0].tolist(), complete=True)
    moved = (torch.rand(size, device=device) < 1 / STRUCTURE.max_neighbours) & ~is_hub
    explained = (moved | is_hub).index_fill(0, graph.pairs[1, moved[graph.pairs[0]]], True)
    changed = probe(moved.unsqueeze(0))[0] != 0
    missing = (changed & ~explained).sum() > _MAX_UNEXPLAINED * changed.sum()
    return graph._replace(complete=not (missing or probe.was_diffuse.any()))


def _decode(probe: _Probe, members: Tensor, is_hub: Tensor) -> Found:
    """Spell out each member's number in binary, and read it off the entries that only it moves."""
    numbers, positions = members.cumsum(0) - 1, members.nonzero()[:, 0]
    bits = 2 ** torch.arange(len(positions).bit_length(), device=members.device).unsqueeze(-1)
    sets = torch.cat([members.unsqueeze(0), members & (numbers & bits > 0)])
    changes = torch.cat([probe(rows) for rows in sets.split(chunk_sizes(*sets.shape))])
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
    amount = precise(amount[apart]).abs().repeat(2) / _MOVE
    strength = amount.new_zeros(len(keys)).scatter_reduce_(0, slots, amount, "amax")
    return Graph(size, torch.stack([keys // size, keys % size]), strength, hubs, complete)


def rough_fit(target: Target, start: Tensor) -> Normals:
    """Independent normals near the posterior."""
    ones = torch.ones_like(start).unsqueeze(0)
    return rough_fits(target, Normals(start * ones, ones / 10), ones, SEARCH.steps // 2)


def find_shrinkages(target: Target, near: Normals, is_free: Tensor) -> dict[str, float]:
    """Find a factor that takes away each large site's soft constraint on its sum.

    Links and factors can only widen a sum. Left as it is, the constraint would punish all positive
    dependence within the site.
    """
    shrinkages = {}
    for site, places in target.layout.unpack(torch.arange(len(near.loc), device="cpu")):
        own = places.flatten()
        if len(own) <= STRUCTURE.max_globals or not (site.is_real and is_free[own].all()):
            continue
        step, count = near.scale[own].median(), len(own)
        moves = near.loc.new_zeros(2, len(near.loc))
        moves[0, own], moves[1, own[0]] = step / count, step
        change = (target(near.loc - moves)[1] - target(near.loc + moves)[1])[:, own] / (2 * step)
        # The precision of the site's mean, and the part of it that all pairs share alike.
        whole, shared = float(change[0].sum() * count), float(change[1].median() * count**2)
        if 0 < _MIN_SHARED * whole < shared:
            # The spread of a mean lies between that of independent and that of equal entries.
            usual = float(step) * count**-0.25
            shrinkages[site.name] = float(f"{whole**-0.5 / usual:.3g}")
    return {name: factor for name, factor in shrinkages.items() if 0 < factor < 1}


class Dependence(NamedTuple):
    """Square matrices on the CPU, in float64."""

    #: Of the negative log density, in the units of the rough fit's scales.
    hessian: Tensor
    #: How much the precision of each row's latent changes with the latent of each column.
    precision_change: Tensor

    @classmethod
    def of(cls, target: Target, near: Normals) -> "Dependence":
        hessian, _, change = curvature_along(target, near.loc, near.scale.diag())
        return cls(hessian.cpu(), change.cpu().fill_diagonal_(0).abs())

    def is_scale(self) -> Tensor:
        """Whether each latent changes the spread of several others."""
        return (
            self.precision_change.square().sum(0) - self.precision_change.amax(0).square()
            > _MIN_PRECISION_CHANGE**2
        )

    def parents(self, is_global: Tensor, layout: Layout) -> dict[int, int]:
        """Find the one latent, not a global, that each latent's spread follows, if there is one."""
        site = layout.for_each_latent(range(len(layout.sites)))
        is_real = layout.real_latents()
        changes = self.precision_change * (
            ~is_global & ~is_global.unsqueeze(-1) & (site != site.unsqueeze(-1))
        )
        strongest, parent = changes.max(-1)
        found: dict[int, int] = {}
        leading: set[int] = set()
        # A whole site leads or follows, and a bounded one is the likelier to hold scales.
        strengths = [
            float(own.mean()) if len(own) else 0.0 for own in strongest.split(layout.sizes)
        ]
        for index in sorted(
            range(len(strengths)), key=lambda i: (not layout.sites[i].is_real, -strengths[i])
        ):
            members = (site == index).nonzero()[:, 0]
            if strengths[index] > _MIN_PRECISION_CHANGE / 2 and index not in leading:
                theirs = site[parent[members]].mode().values
                own = (changes[members] * (site == theirs)).argmax(-1)
                # Parents that many share, such as a noise curve's coefficients, are no own scales.
                is_paired = len(own.unique()) >= max(STRUCTURE.min_level, 0.75 * len(own))
                if (
                    is_paired
                    and is_real[members].all()
                    and not any(site[j] == theirs for j in found)
                ):
                    found |= dict(zip(members.tolist(), own.tolist(), strict=True))
                    leading.add(int(theirs))
        return found

    def axes(
        self, scale: Tensor, is_global: Tensor, is_free: Tensor, layout: Layout
    ) -> dict[str, Tensor]:
        """The principal axes, as columns, of each real site whose latents all depend on each other.

        A scale that multiplies such a site changes the spread along each axis, but not the axes.

        :param is_free: Whether each latent may be turned.
        """
        local = (~is_global).nonzero()[:, 0]
        values, vectors = torch.linalg.eigh(self.hessian[local][:, local])
        root = self.hessian.new_zeros(len(scale), len(local))
        root[local] = (
            vectors / values.abs().clamp(min=1e-6).sqrt() * scale[local, None].cpu().double()
        )
        axes = {}
        for site, places in layout.unpack(torch.arange(len(scale), device="cpu")):
            own = places.flatten()
            block = self.hessian[own][:, own].abs()
            is_dense = (
                block.square().sum() > (1 + STRUCTURE.min_link**2) * block.diagonal().square().sum()
            )
            is_dense &= precise(block > 1e-3).mean() > 0.5
            is_plain = site.is_real and site.used is None and bool(is_free[own].all())
            if is_plain and is_dense and STRUCTURE.min_level <= len(own) <= _MAX_TURNED:
                axes[site.name] = torch.linalg.eigh(root[own] @ root[own].mT)[1]
        return axes
