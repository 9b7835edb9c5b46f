"""Tell a relabelled or mirrored copy of a mode from a different answer."""

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..density.enumeration import enumerated_trace
from ..density.target import ModelTarget, curvature_along
from ..density.vectorized import Vectorized
from ..devices import precise
from ..model.minibatches import Rows, first_rows
from ..model.sites import Values, unwrap
from .coverage import remoteness, some_of, typical
from .mean_field import Normals, outline, valley_between
from .settings import COPIES


class Symmetry:
    """Compares points by their invariants, which are what relabelling and signs leave as it is."""

    def __init__(self, target: ModelTarget) -> None:
        self.target, self.layout = target, target.layout
        self._terms = Vectorized(self._one)

    def are_copies(self, draws: Tensor, points: Tensor) -> Tensor:
        """Whether each point lies in a copy of the mode that holds the draws."""
        none = torch.zeros(len(points), dtype=torch.bool, device=points.device)
        draws = some_of(draws, COPIES.draws)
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
            rounding = COPIES.rounding * (1 + own.abs().mean(0))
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
        if len(point) > COPIES.max_newton_size:
            return None
        directions = scale[0].diag()
        for _ in range(COPIES.newton_steps):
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
        rounding = COPIES.rounding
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
