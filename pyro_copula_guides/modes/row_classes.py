"""Rows that each have a class and continuous latents, and so may each have a mode for each class.

A *class* is a joint value of a row's discrete latents. All other latents are *globals*.
"""

import math
from functools import cached_property
from itertools import product
from typing import NamedTuple

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..core.model.handlers import SetLatents
from ..core.model.minibatches import AllRows, Rows
from ..core.model.sites import Site, Values
from ..density.discrete import support_of
from ..density.enumeration import guarded_log_prob
from ..density.target import ModelTarget
from ..density.vectorized import Vectorized, count_draws, sample_from
from ..util.devices import precise, seeded
from ..util.limits import LIMITS
from ..util.numerics import agree, chunk_sizes

#: Each class takes a run of the model, and each of a row's latents three more.
_MAX_CLASSES, _MAX_IN_A_ROW = 32, 16
#: In each class, the rows are moved this many times, each twice as far as the one before.
_PROBES = 4
#: Stands for the log of an impossible term.
_IMPOSSIBLE = -1e30
#: Newton's method begins with this spread, and may widen a direction by this factor in a step.
_FIRST_SPREAD, _MAX_WIDENING = 0.1, 4.0
#: It takes at most so many steps, until no peak moves by this many standard deviations. A step that
#: loses is quartered up to this many times.
_MAX_STEPS, _TOLERANCE, _MAX_CUTS = 20, 0.05, 4


class Peaks(NamedTuple):
    """A normal for each draw of the globals, class and row: ``centre + root @ noise``."""

    centre: Tensor
    #: Upper triangular.
    root: Tensor
    #: The log of the mass there, up to a constant.
    log_mass: Tensor


def find_row_classes(target: ModelTarget) -> list["RowClasses"]:
    """Give one for each set of plates that holds both discrete and continuous latents."""
    if not target.enumerated or target.why_no_layout() or target.why_inexact():
        return []
    discrete = [site for site in target.sites if site["name"] in target.enumerated]
    found = []
    for plates in filter(None, dict.fromkeys(map(_plates, discrete))):
        own = [site for site in discrete if _plates(site) == plates]
        continuous = [
            s for s in target.sites if s["name"] in target.example and plates <= _plates(s)
        ]
        if continuous and math.prod(len(support_of(site)) for site in own) <= _MAX_CLASSES:
            found.append(RowClasses(target, own, continuous))
    return [classes for classes in found if classes.places.numel()]


def _plates(site: Site) -> frozenset[tuple[str, int]]:
    return frozenset((f.name, f.dim) for f in site["cond_indep_stack"] if f.vectorized)


class RowClasses:
    """The model's density row by row, with each row in a class of the caller's choice."""

    def __init__(self, target: ModelTarget, discrete: list[Site], continuous: list[Site]) -> None:
        self.target, self.layout, centre = target, target.layout, target.centre()
        self.names = [site["name"] for site in discrete]
        self.continuous = [site["name"] for site in continuous]
        self._dims = sorted(dim for _, dim in _plates(discrete[0]))
        everything = torch.arange(len(centre), device=centre.device)
        own = [
            self.by_row(places[None], site.batch_dim)[0]
            for site, places in self.layout.unpack(everything)
            if site.name in self.continuous
        ]
        #: Where each row's latents lie in the vector, and where the globals do.
        self.places = torch.cat(own, dim=-1)
        self.globals = everything[~torch.isin(everything, self.places)]
        self._order = torch.cat([self.globals, self.places.flatten()]).argsort()
        joint = list(product(*map(support_of, discrete)))
        self.count = len(joint)
        self._values = {n: torch.stack([x[i] for x in joint]) for i, n in enumerate(self.names)}
        sizes = {
            f.dim: f.full_size or f.size for f in discrete[0]["cond_indep_stack"] if f.vectorized
        }
        self._shape = [sizes.get(dim, 1) for dim in range(self._dims[0], 0)]
        self._test_points = self.layout.pack(target.test_points, [count_draws(target.test_points)])
        self._log_probs, self._prior = Vectorized(self._run), Vectorized(self._draw_rows)

    def by_row(self, x: Tensor, batch_dim: int) -> Tensor:
        """Reshape draws of a site that has so many batch dimensions to (draws, rows, the rest)."""
        axes = [1 + batch_dim + dim for dim in self._dims]
        x = x.movedim(axes, list(range(1, 1 + len(axes))))
        return x.flatten(1, len(axes)).unsqueeze(-1).flatten(2)

    def joined(self, of_globals: Tensor, of_rows: Tensor) -> Tensor:
        """Put the globals and the rows' latents together, as unconstrained vectors."""
        of_globals = of_globals.expand(*of_rows.shape[:-2], -1)
        return torch.cat([of_globals, of_rows.flatten(-2)], dim=-1)[..., self._order]

    @cached_property
    def owners(self) -> Tensor | None:
        """Find the row to which each term of the density belongs, unless some belongs to several.

        The terms of the globals alone get the number of rows. Moving the rows that have one binary
        digit in common shows that digit of each term's row, even where data only index the rows.
        """
        if self.places.shape[-1] > _MAX_IN_A_ROW or len(self.names) < len(self.target.enumerated):
            return None
        rows, point = len(self.places), self._test_points[0]
        digits = 2 ** torch.arange(rows.bit_length(), device=point.device).unsqueeze(-1)
        has_digit = torch.arange(rows, device=point.device) & digits > 0
        is_moved = torch.cat([has_digit, ~has_digit, has_digit[:1] & False])
        own, changes = point[self.places], []
        # A term may depend on its row in one class only, or by chance be the same at two values.
        for step in range(self.count * _PROBES):
            with seeded(step):
                moved = own + torch.randn_like(own) * 2 ** (step // self.count - 2)
            points = self.joined(point[self.globals], moved.where(is_moved.unsqueeze(-1), own))
            terms = self._terms(points, (step + is_moved.long()) % self.count)
            changes.append(~torch.isclose(terms[:-1], terms[-1], rtol=1e-6, atol=1e-7))
        has_changed = torch.stack(changes).any(0)
        ones, zeros = has_changed.chunk(2)
        if (ones & zeros).any():
            return None
        owners = torch.where(has_changed.any(0), (ones * digits).sum(0), rows)
        if owners.max() > rows:
            return None
        points = self._test_points
        of_rows, rest = self._sums(points[:, None].expand(-1, self.count, -1), owners)
        total = of_rows.logsumexp(1).sum(-1) + rest
        return owners if agree(total, self.target.log_density(points)) else None

    def heights(self, of_globals: Tensor, of_rows: Tensor) -> tuple[Tensor, Tensor]:
        """Give the log density of each draw, class and row, and that of each draw's globals.

        :param of_rows: Of shape (draws, classes, rows, latents in a row).
        """
        assert self.owners is not None
        return self._sums(self.joined(of_globals[:, None], of_rows), self.owners)

    def chances(self, latent: Tensor) -> Tensor:
        """Give the chance of each class for each row, on average over these draws."""
        total = latent.new_zeros(())
        for some in latent.split(self.chunks(len(latent))):
            of_rows = some[:, None, self.places].expand(-1, self.count, -1, -1)
            total = total + self.heights(some[:, self.globals], of_rows)[0].softmax(1).sum(0)
        return total / len(latent)

    def chunks(self, draws: int) -> list[int]:
        return chunk_sizes(draws, self.count * self.target.full_size)

    def peaks(self, latent: Tensor) -> Peaks:
        """Climb from each draw to every row's peak in every class, with the globals held."""
        found = map(self._peaks, latent.split(self.chunks(len(latent))))
        return Peaks(*map(torch.cat, zip(*found, strict=True)))

    def _peaks(self, latent: Tensor) -> Peaks:
        """Newton's method along directions that are made conjugate, one after another."""
        held, size = latent[:, self.globals], self.places.shape[-1]
        centre = latent[:, None, self.places].expand(-1, self.count, -1, -1)
        identity = torch.eye(size, dtype=latent.dtype, device=latent.device)
        axes = [_FIRST_SPREAD * axis.expand_as(centre) for axis in identity]
        height = self.heights(held, centre)[0]
        for _ in range(_MAX_STEPS):
            is_settled = torch.ones_like(height, dtype=torch.bool)
            for j in range(size):
                below, here, above = (self._slope(held, centre + s * axes[j]) for s in (-1, 0, 1))
                bend = (below - above) / 2
                precision = (bend * axes[j]).sum(-1, True).abs().clamp(_MAX_WIDENING**-2, 1e12)
                for later in range(j + 1, size):
                    axes[later] = (
                        axes[later] - (bend * axes[later]).sum(-1, True) / precision * axes[j]
                    )
                axes[j] = axes[j] / precision.sqrt()
                length = (here * axes[j]).sum(-1, True)
                before = centre
                centre, height = self._uphill(held, centre, height, length, axes[j])
                is_still = ((centre - before).abs() <= _TOLERANCE * axes[j].abs()).all(-1)
                is_settled &= is_still & (precision[..., 0].log().abs() < 1)
            if is_settled.all():
                break
        root = torch.stack(axes, dim=-1)
        return Peaks(centre, root, height + root.diagonal(dim1=-2, dim2=-1).log().sum(-1))

    @torch.enable_grad()
    def _slope(self, held: Tensor, of_rows: Tensor) -> Tensor:
        of_rows = of_rows.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(self.heights(held, of_rows)[0].sum(), of_rows)
        return gradient.nan_to_num(0.0).clamp(-LIMITS.max_gradient, LIMITS.max_gradient)

    def _uphill(
        self, held: Tensor, centre: Tensor, height: Tensor, length: Tensor, axis: Tensor
    ) -> tuple[Tensor, Tensor]:
        for _ in range(_MAX_CUTS):
            trial = centre + length * axis
            reached = self.heights(held, trial)[0]
            is_better = (reached > height).unsqueeze(-1)
            centre, height = trial.where(is_better, centre), reached.maximum(height)
            length = (length / 4).masked_fill(is_better, 0.0)
            if length.abs().max() < _TOLERANCE:
                break
        return centre, height

    def from_prior(self, latent: Tensor, classes: Tensor) -> Tensor:
        """Draw all rows' latents from their prior in these classes, given each draw's globals."""
        values = self.target.constrain(latent) | self._discrete(classes)
        return self.layout.pack(values | self._prior(values, {}), [len(latent)])[:, self.places]

    def log_priors(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Give the log prior of each class in each row, and of the row's latents in that class."""
        points = latent.repeat_interleave(self.count, 0)
        found = self._by_site(points, self._every_class(len(latent)))

        def total(names: list[str]) -> Tensor:
            terms = [self.by_row(found[name], found[name].dim() - 1).sum(-1) for name in names]
            return torch.stack(terms).sum(0).unflatten(0, (-1, self.count))

        return total(self.names), total(self.continuous)

    def shares_in(self, draws: Values) -> Tensor:
        """Give the share of these draws of the discrete latents that has each row in each class."""
        matches = [
            self.by_row(draws[name], len(self._shape)) == values.reshape(self.count, 1, 1, -1)
            for name, values in self._values.items()
        ]
        return torch.cat(matches, dim=-1).all(-1).float().mean(1)

    def _every_class(self, draws: int) -> Tensor:
        classes = torch.arange(self.count, device=self.places.device).repeat(draws)
        return classes.unsqueeze(-1).expand(-1, len(self.places))

    def _sums(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        terms = precise(self._terms(points.flatten(0, 1), self._every_class(len(points))))
        sums = terms.new_zeros(len(terms), len(self.places) + 1).index_add(1, owners, terms)
        sums = sums.unflatten(0, (-1, self.count))
        return sums[..., :-1], sums[:, 0, -1]

    def _terms(self, latent: Tensor, classes: Tensor) -> Tensor:
        by_site = self._by_site(latent, classes).values()
        terms = torch.cat([x.reshape(len(latent), -1).to(latent) for x in by_site], dim=-1)
        return terms.nan_to_num(_IMPOSSIBLE, _IMPOSSIBLE, _IMPOSSIBLE)

    def _by_site(self, latent: Tensor, classes: Tensor) -> Values:
        values = self.target.constrain(latent)
        found = self._log_probs(values | self._discrete(classes), {})
        for site, x in self.layout.unpack(latent):
            found[site.name] = found[site.name] + site.log_det(x, values[site.name])
        return found

    def _discrete(self, classes: Tensor) -> Values:
        classes = classes.reshape(len(classes), *self._shape)
        return {name: values[classes] for name, values in self._values.items()}

    def _trace(self, values: Values, other: SetLatents) -> dict[str, Site]:
        model = other(poutine.condition(AllRows()(self.target.run_model), values))
        return poutine.trace(model).get_trace().nodes

    def _run(self, values: Values, _: Rows) -> Values:
        nodes, found = self._trace(values, SetLatents(otherwise=_first_value)), {}
        for site in (nodes[site["name"]] for site in self.target.sites):
            if site["name"] in self.names:  # as for Pyro, no mask takes its prior out of the sum
                site = site | {"mask": None}
            if site["mask"] is not False or site["name"] in values:
                found[site["name"]] = scale_and_mask(
                    guarded_log_prob(site), site["scale"], site["mask"]
                )
        return found

    def _draw_rows(self, values: Values, _: Rows) -> Values:
        def drawn(site: Site) -> Tensor:
            return (
                sample_from(site["fn"]) if site["name"] in self.continuous else _first_value(site)
            )

        held = {name: x for name, x in values.items() if name not in self.continuous}
        nodes = self._trace(held, SetLatents(otherwise=drawn))
        return {name: nodes[name]["value"] for name in self.continuous}


def _first_value(site: Site) -> Tensor:
    return support_of(site)[0].expand(site["fn"].shape())
