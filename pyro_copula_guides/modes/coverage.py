"""Which points lie among some draws, which lie together, and which lie in a copy of a mode."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..density.enumeration import enumerated_trace
from ..density.target import ModelTarget, Target, curvature_along
from ..density.vectorized import Vectorized
from ..devices import precise
from ..model.minibatches import Rows, first_rows
from ..model.sites import Values, unwrap
from ..numerics import chunk_sizes, sort_rows
from ..sampling.evidence import Population
from ..settings import COPIES, LIMITS, MASS, SEARCH
from .mean_field import Normals, outline, valley_between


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


def is_underweighted(target: Target, sets: Sequence[Population], part: Population) -> bool:
    """Whether the sets of draws give the place where some points lie far less than their mass.

    Among many latents no single point need stand out, though all lie where few draws do.
    """

    def with_height(points: Tensor) -> Tensor:
        points = some_of(points, LIMITS.many_points)
        return torch.cat([points, target.log_density(points).unsqueeze(-1).to(points)], dim=-1)

    ordered = sort_rows(with_height(part.points).mT)
    low, high = ordered[:, len(ordered[0]) // 100], ordered[:, -1 - len(ordered[0]) // 100]
    given = 0.0
    for points, evidence in sets:
        draws = with_height(points)
        overlap = float(((low <= draws) & (draws <= high)).float().mean(0).min())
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


class Symmetry:
    """Compares points by their invariants, which are what relabelling and signs leave as it is."""

    def __init__(self, target: ModelTarget) -> None:
        self.target, self.layout = target, target.layout
        self._terms = Vectorized(self._one)

    def are_copies(self, draws: Tensor, points: Tensor) -> Tensor:
        """Whether each point lies in a copy of the mode that holds the draws."""
        none = torch.zeros(len(points), dtype=torch.bool, device=points.device)
        draws = some_of(draws, LIMITS.some_points)
        try:
            own, theirs = self.invariants(draws), self.invariants(points)
        except Exception:  # the model fails at some points, so they count as another answer
            return none
        is_alike = remoteness(own, theirs) < COPIES.radius
        home, scale = typical(draws), outline(draws).scale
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
        """Sorted log priors and sizes, and some log likelihoods and deterministic values."""
        pieces = []
        for site, x in self.layout.unpack(points):
            # Relabelling turns a probability p into 1 - p, which flips its logit.
            x = x if site.kind == "lower and upper" else site.constrain(x)
            pieces.append(x.reshape(len(points), -1))
        sizes = torch.cat(pieces, dim=-1).abs().sort().values
        if any(sum(n > 1 for n in site.shape) > 1 and site.is_real for site in self.layout.sites):
            # The flips of a matrix of factors are joined by its rotations, which keep only lengths.
            sizes = torch.stack([piece.norm(dim=-1) for piece in pieces], dim=-1)
        terms = self._terms(self.target.constrain(points), {})
        groups = (*terms.values(), sizes)
        return torch.cat([precise(x[:, :: 1 + x.shape[1] // COPIES.terms]) for x in groups], dim=-1)

    def _only_crosses_its_range(self, home: Tensor, point: Tensor, scale: Tensor) -> bool:
        """The two ends of an angle's range are no relabelling, as nothing else changes with it."""
        moved = ((point - home).abs() > COPIES.moved * scale[0]).nonzero()[:, 0]
        if len(moved) != 1 or (site := self.layout.site_at(int(moved))).kind != "lower and upper":
            return False
        return bool(torch.as_tensor(site.support.lower_bound + site.support.upper_bound != 0).any())

    def _peak(self, point: Tensor, scale: Tensor) -> Tensor | None:
        """By Newton's method, if that is affordable and there is one. A funnel has none."""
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

    def _one(self, values: Values, _: Rows) -> Values:
        target, rows = self.target, first_rows(self.target.minibatched)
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
