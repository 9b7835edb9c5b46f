"""Which modes are copies of each other, in which only labels or signs differ, and how many."""

import copy
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..core.model.minibatches import Rows, first_rows
from ..core.model.sites import Values, probing, unwrap
from ..density.enumeration import enumerated_trace
from ..density.target import ModelTarget, curvature_along
from ..density.vectorized import Vectorized, concatenate, pick
from ..util.devices import precise
from ..util.limits import LIMITS
from ..util.numerics import agree, chunk_sizes
from .coverage import remoteness, some_of, typical
from .mean_field import Normals, outline, valley_between
from .row_classes import RowClasses, find_row_classes


@dataclass(frozen=True)
class CopySettings:
    """When a mode counts as a copy of another."""

    #: The most invariants of each kind that are compared.
    terms: int = 32
    #: Wider than for missing mass, since the draws may come from a guide with light tails.
    radius: float = 2.0
    #: This many points are followed to their peaks.
    checked: int = 6
    #: To count the copies, this many are. Each has at least an even chance to show a way of
    #: relabelling that is still unknown.
    followed: int = 16
    #: The model's arguments are moved by up to this many of their own standard deviations.
    jitter: float = 0.5
    #: In standard deviations: the steps that measure curvature, and how well two peaks must agree.
    probe: float = 0.1
    #: In nats. Peaks that differ in height by more than this would change the modes' shares.
    height: float = 0.02
    #: In standard deviations. Where there is no peak, the invariants' means must agree this well.
    max_gap: float = 2.0
    #: In standard deviations. A latent that differs by more between two modes has moved.
    moved: float = 5.0


COPIES = CopySettings()


class Copies(NamedTuple):
    """Counts the relabelled copies of a mode."""

    #: The mode itself included.
    number: int
    #: If not, there are at least so many.
    is_exact: bool


class Symmetry:
    """Compares points by their invariants, which are what relabelling and signs leave as it is."""

    def __init__(self, target: ModelTarget) -> None:
        self.target, self.layout = target, target.layout
        #: Points that have been found to lie in copies.
        self._examples: list[Tensor] = []

    def are_copies(self, draws: Tensor, points: Tensor) -> Tensor:
        """Whether each point lies in a copy of the mode that holds the draws."""
        is_copy = self._are_copies(draws, points)
        self._examples += [points[is_copy], draws[:1]] if is_copy.any() else []
        return is_copy

    def count_copies(self, draws: Tensor) -> Copies:
        """Count the copies of the mode that holds the draws, from those that have been met.

        Each of those shows a way to relabel, and the products of such ways give all the others.
        """
        scale, least = outline(draws).scale, Copies(1, is_exact=False)
        small = scale.amin().expand_as(scale) / 10
        if not self._examples or (home := self._peak(typical(draws), small)) is None:
            return least
        labelled, some = self._labelled(draws), some_of(draws, LIMITS.reruns)
        spread, own, heights = (
            labelled.std(0),
            self._labelled(home[None])[0],
            self.target.log_density(some),
        )
        moves, is_exact = [], True
        for point in some_of(torch.cat(self._examples), COPIES.followed):
            if (peak := self._peak(point, small)) is not None:
                move = _signed_permutation(own, self._labelled(peak[None])[0], spread)
                images = self._unlabelled(_applied(move, self._labelled(some)))
                if agree(self.target.log_density(images), heights, LIMITS.rounding, floor=1e3):
                    moves.append(move)
                elif (
                    abs(float(self.target.log_density(torch.stack([home, peak])).diff()))
                    < COPIES.height
                ):
                    is_exact = False  # it is a copy of some other kind
        if not moves:
            return least
        if (group := _generated_by(list(torch.stack(moves).unique(dim=0)))) is None:
            return Copies(len(torch.stack(moves).unique(dim=0)), is_exact=False)
        # Labels that the chains themselves have swapped are in their evidence already.
        centre = labelled.mean(0)
        is_covered = ((_applied(group, centre) - centre).abs() < spread).all(-1)
        return Copies(len(group) // int(is_covered.sum()), is_exact)

    def _labelled(self, points: Tensor) -> Tensor:
        """Give the values that relabelling moves about. It flips the logit of a probability."""
        sites = self.layout.unpack(points)
        values = (x if s.kind == "lower and upper" else s.constrain(x) for s, x in sites)
        return torch.cat([x.reshape(len(points), -1) for x in values], dim=-1)

    def _unlabelled(self, labelled: Tensor) -> Tensor:
        sites = self.layout.sites
        pieces = labelled.split([site.start.numel() for site in sites], dim=-1)
        values = [x.reshape(len(x), *s.start.shape) for s, x in zip(sites, pieces, strict=True)]
        pairs = zip(sites, values, strict=True)
        free = (x if s.kind == "lower and upper" else s.transform.inv(x) for s, x in pairs)
        return torch.cat([x.reshape(len(labelled), -1) for x in free], dim=-1)

    def _are_copies(self, draws: Tensor, points: Tensor) -> Tensor:
        none = torch.zeros(len(points), dtype=torch.bool, device=points.device)
        draws = some_of(draws, LIMITS.some_points)
        try:
            own, theirs = self.invariants(draws), self.invariants(points)
        except Exception:  # the model fails at some points, so they count as another answer
            return none
        is_alike = remoteness(own, theirs) < COPIES.radius
        home, scale = typical(draws), outline(draws).scale
        # Rows with the same data can swap their classes, but the chains do that themselves.
        for classes in self._row_classes:
            is_alike &= ((points - home).abs() > COPIES.moved * scale)[:, classes.globals].any(-1)
        small = scale.amin().expand_as(scale) / 10
        apart = [
            point
            for point in some_of(points[is_alike], COPIES.checked)
            if valley_between(self.target, Normals(home[None], small), Normals(point[None], small))
        ]
        if not apart or any(self._only_crosses_its_range(home, point, scale) for point in apart):
            return none
        # Draws are too noisy to show a small difference between two modes, but their peaks are not.
        if (peak := self._peak(home, small)) is None:
            gaps = (theirs[is_alike].mean(0) - own.mean(0)).abs()
            rounding = LIMITS.rounding * (1 + own.abs().mean(0))
            return is_alike & bool((gaps <= COPIES.max_gap * own.std(0) + rounding).all())
        peaks = (self._peak(point, small) for point in apart)
        others = [x for x in peaks if x is not None and ((x - peak).abs() > scale[0]).any()]
        is_exact = others and all(self._is_same(peak, other, own.std(0)) for other in others)
        return is_alike if is_exact else none

    def invariants(self, points: Tensor) -> Tensor:
        """Give sorted log priors and sizes, and some log likelihoods and deterministic values."""
        labelled = self._labelled(points)
        pieces = labelled.split([site.start.numel() for site in self.layout.sites], dim=-1)
        sizes = labelled.abs().sort().values
        if any(sum(n > 1 for n in site.shape) > 1 and site.is_real for site in self.layout.sites):
            # The flips of a matrix of factors are joined by its rotations, which keep only lengths.
            sizes = torch.stack([piece.norm(dim=-1) for piece in pieces], dim=-1)
        chunks = points.split(chunk_sizes(len(points), self.target.size))
        terms = concatenate([self._terms(self.target.constrain(x), {}) for x in chunks])
        return torch.cat([precise(x) for x in (*terms.values(), _thinned(sizes))], dim=-1)

    def _only_crosses_its_range(self, home: Tensor, point: Tensor, scale: Tensor) -> bool:
        """Say whether two modes differ only as the two ends of one range do.

        The two ends of an angle's range are no relabelling, as nothing else changes with it.
        """
        moved = ((point - home).abs() > COPIES.moved * scale[0]).nonzero()[:, 0]
        if len(moved) != 1 or (site := self.layout.site_at(int(moved))).kind != "lower and upper":
            return False
        return bool(torch.as_tensor(site.support.lower_bound + site.support.upper_bound != 0).any())

    def _peak(self, point: Tensor, scale: Tensor) -> Tensor | None:
        """Find a peak by Newton's method, if that is affordable. A funnel has none."""
        if len(point) > LIMITS.max_dense:
            return None
        directions = scale[0].diag()
        for _ in range(LIMITS.newton_steps):
            hessian, gradient, _ = curvature_along(self.target, point, directions)
            precisions, axes = torch.linalg.eigh(hessian)
            root = axes / precisions.abs().clamp(min=COPIES.probe**2 / 100).sqrt()
            step = gradient @ root
            point = point + (root @ (step / step.norm().clamp(min=1))).to(point) @ directions
            if step.norm() < COPIES.probe / 4 and precisions.min() > COPIES.probe**2 / 4:
                return point
            directions = COPIES.probe * root.mT.to(point) @ directions
        return None

    def _is_same(self, peak: Tensor, other: Tensor, spread: Tensor) -> bool:
        both = torch.stack([peak, other])
        heights, (first, second) = self.target.log_density(both), self.invariants(both)
        rounding = LIMITS.rounding
        is_level = (heights[0] - heights[1]).abs() < COPIES.height + rounding * heights[0].abs()
        tolerance = COPIES.probe * spread + rounding * (1 + first.abs())
        return bool(is_level and ((first - second).abs() <= tolerance).all())

    def _jittered_target(self) -> ModelTarget | None:
        """Give the model on other arguments, each of which is moved if the model still runs then.

        A symmetry that holds only for the data at hand would make predictions wrong.
        """
        bound, found = self.target.run_model, None
        if not isinstance(bound, partial):
            return None
        leaves, outline_of_call = tree_flatten((bound.args, bound.keywords))
        for place, leaf in enumerate(leaves):
            with suppress(Exception), probing(place):  # the model may need whole numbers there
                if (moved := _jittered(leaf)) is not leaf:
                    trial = [*leaves[:place], moved, *leaves[place + 1 :]]
                    args, kwargs = tree_unflatten(trial, outline_of_call)
                    twin = copy.copy(self.target)
                    twin.run_model = partial(bound.func, *args, **kwargs)
                    terms = self._terms_of(twin, pick(twin.test_points, 0))
                    if terms["likelihood"][1:].isfinite().any():
                        leaves[place], found = moved, twin
        return found

    @cached_property
    def _row_classes(self) -> list[RowClasses]:
        return find_row_classes(self.target)

    @cached_property
    def _terms(self) -> Vectorized:
        return Vectorized(partial(self._one, self._jittered_target()))

    def _one(self, jittered: ModelTarget | None, values: Values, _: Rows) -> Values:
        terms = self._terms_of(self.target, values)
        if jittered is not None:
            others = self._terms_of(jittered, values)["likelihood"]
            terms["jittered"] = others.nan_to_num(0.0, 0.0, 0.0)
        return {name: _thinned(x) for name, x in terms.items()}

    def _terms_of(self, target: ModelTarget, values: Values) -> Values:
        rows = first_rows(target.minibatched)
        values = target.cut_to_rows(values, rows)
        model = target.conditioned(values, rows)
        nodes = enumerated_trace(model, target.plate_nesting).nodes
        zero = next(iter(values.values())).new_zeros(1)
        likelihood, priors = [zero], [zero]
        for site in (nodes[s["name"]] for s in target.sites if s["name"] not in target.enumerated):
            fn, used = unwrap(site)
            if used is False or site["name"] in target.derived:
                continue
            terms = scale_and_mask(fn.log_prob(site["value"]), mask=used)
            # Summing over the values of enumerated sites makes their labels drop out.
            own_dims = target.plate_nesting + site["fn"].event_dim - fn.event_dim
            if target.enumerated and terms.dim() > own_dims:
                terms = terms.flatten(0, -1 - own_dims).logsumexp(0)
            if site["name"] in values:
                priors.append(terms.sum().unsqueeze(0))
            else:
                likelihood.append(terms.flatten())
        # The user wants to know these, so modes that differ in one are different answers.
        named = [name for name in target.derived if nodes[name]["infer"].get("_deterministic")]
        derived = {f"site {name}": nodes[name]["value"].to(zero).flatten() for name in named}
        own = {"prior": torch.cat(priors).sort().values, "likelihood": torch.cat(likelihood)}
        return own | {name: x.nan_to_num(0.0, 0.0, 0.0) for name, x in derived.items()}


def _thinned(terms: Tensor) -> Tensor:
    return terms[..., :: 1 + terms.shape[-1] // COPIES.terms]


def _jittered(x: Any) -> Any:
    """Move a float or an array of numbers by a good part of its spread. Others stay as they are."""
    if isinstance(x, float):
        return float(_jittered(torch.tensor(x, device="cpu")))
    if isinstance(x, np.ndarray):
        return _jittered(torch.as_tensor(x)).numpy()
    if not isinstance(x, Tensor) or x.dtype == torch.bool or x.layout != torch.strided:
        return x
    x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
    finite = x.detach().nan_to_num(0.0, 0.0, 0.0)
    spread = float(finite.std(correction=0)) or float(finite.abs().mean()) or 1.0
    # Upwards only, so that positive numbers stay so.
    return x.detach() + COPIES.jitter * spread * torch.rand_like(x)


def _signed_permutation(first: Tensor, second: Tensor, spread: Tensor) -> Tensor:
    """Match two vectors' entries by size. Entry ``i + len(first)`` stands for ``-first[i]``."""
    sources = torch.arange(len(first), device=first.device)
    has_moved = (first.abs() - second.abs()).abs() > COPIES.probe * spread
    moved = sources[has_moved]
    sources[moved[second[moved].abs().argsort()]] = moved[first[moved].abs().argsort()]
    is_flipped = (first[sources] - second).abs() > (
        first[sources] + second
    ).abs() + COPIES.probe * spread
    return sources + len(first) * is_flipped


def _applied(move: Tensor, x: Tensor) -> Tensor:
    return torch.cat([x, -x], dim=-1)[..., move]


def _generated_by(moves: list[Tensor]) -> Tensor | None:
    """List all products of these signed permutations, unless there are too many."""
    size = len(moves[0])
    group = newest = torch.arange(size, device=moves[0].device)[None]
    while len(newest):
        both = torch.cat([newest, (newest + size) % (2 * size)], dim=-1)
        everything = torch.cat([group, *(both[:, move] for move in moves)])
        if everything.numel() > LIMITS.numbers_held:
            return None
        known, places = len(group), everything.unique(dim=0, return_inverse=True)
        group, is_new = places[0], torch.ones(len(places[0]), dtype=torch.bool, device=group.device)
        is_new[places[1][:known]] = False
        newest = group[is_new]
    return group
