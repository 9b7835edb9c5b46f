"""From the structured guide's tensors to its distribution, with no Pyro state and no optimiser."""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.distributions.base import GaussianBase
from ..core.distributions.copula import CopulaDistribution
from ..core.distributions.correlation import (
    Correlation,
    IndependentCorrelation,
)
from ..core.guides.mixing import Rank, Tensors, mixing_for
from ..core.model.layout import Layout
from ..core.model.minibatches import Rows
from ..core.transforms import TRANSFORMS
from ..util.numerics import limit_log_scale
from .distribution import Frame, LeadingCorrelation, StructuredDistribution
from .regression import KNOT, LINKS, Axes, Following, Regression, Shrinkage
from .structure import Arrangement, Structure


class Columns(NamedTuple):
    """Some entries along the last dimension; by default, all of them."""

    chosen: Tensor | None = None
    #: The length of the whole dimension.
    total: int = 0

    def zeros_for_all(self, part: Tensor) -> Tensor:
        """Zeros in the shape of the full tensor."""
        return part.new_zeros(part.shape if self.chosen is None else (*part.shape[:-1], self.total))

    def take(self, full: Tensor) -> Tensor:
        return full if self.chosen is None else full.index_select(-1, self.chosen)

    def put(self, full: Tensor, part: Tensor) -> None:
        """Write back what ``take`` gave, once it has been changed in place."""
        if self.chosen is not None:
            full.index_copy_(-1, self.chosen, part)

    def after(self, count: int) -> "Columns":
        """The same entries of a tensor that lacks the first ``count``, which are all chosen."""
        if self.chosen is None:
            return self
        return Columns(self.chosen[count:] - count, self.total - count)


_NUM_HIDDEN = 8
#: More latents pin the globals so closely that linear features serve, at a third of the cost.
_MAX_LOCALS_WITH_HIDDEN = 10**4


class Minibatch(NamedTuple):
    """Says where a minibatch's latents lie in the full vector, and how often each counts."""

    layout: Layout
    arrangement: Arrangement
    #: Their places in the order of drawing, and in the model's order.
    columns: Columns
    positions: Tensor | None
    weight: Tensor | None


class StructuredFamily:
    """Builds the structured guide's distribution from its tensors, which docs/saving.md describes.

    :param correlated: How many of the first latents the correlation matrix covers.
    """

    def __init__(
        self,
        structure: Structure,
        layout: Layout,
        transform: str,
        rank: Rank,
        correlated: int,
        *,
        weight_reach: float,
    ) -> None:
        self.structure, self.layout, self.margins = structure, layout, TRANSFORMS[transform]
        self.mixing = mixing_for(rank, correlated)
        self.size, self.num_globals = sum(layout.sizes), structure.num_globals
        self._weight_unit = min(0.2, weight_reach / math.sqrt(self.size))
        self.num_locals = self.size - self.num_globals
        is_curved = self.num_globals and 0 < self.num_locals <= _MAX_LOCALS_WITH_HIDDEN
        self.num_hidden = _NUM_HIDDEN if is_curved else 0
        features = 1 + self.num_globals + self.num_hidden
        self._weights_shape = (features, LINKS + structure.num_links, self.num_locals)
        self._arranged: dict[tuple[object, ...], tuple[Layout, Arrangement]] = {}
        self._pairs = (
            torch.tensor(structure.leaders, dtype=torch.long, device="cpu").reshape(-1, 2).mT
        )
        self._axes: dict[tuple[object, ...], Axes] = {}

    @torch.inference_mode(False)  # what it keeps must serve training too
    def axes(self, like: Tensor) -> Axes:
        if (key := (like.dtype, like.device)) not in self._axes:
            turns, shrinkages, ends = [], [], pairwise(accumulate([0, *self.layout.sizes]))
            for site, (start, stop) in zip(self.layout.sites, ends, strict=True):
                if factor := self.structure.squeezes.get(site.name):
                    shrinkages.append(Shrinkage(start, stop, factor))
                if saved := self.structure.axes.get(site.name):
                    # The saved numbers are rounded, but the density needs an exact rotation.
                    q, r = torch.linalg.qr(torch.tensor(saved, dtype=torch.float64, device="cpu"))
                    turns.append((start, (q * r.diagonal().sign()).to(like)))
            self._axes[key] = Axes(tuple(turns), tuple(shrinkages))
        return self._axes[key]

    def initial_tensors(self, start: Tensor, scale: float) -> Tensors:
        count, generator = self.num_globals, torch.Generator("cpu").manual_seed(0)
        hidden = torch.randn(self.num_hidden, count + 1, generator=generator, device="cpu")
        tensors = {
            "loc": self.axes(start).inverse(start),
            "log_unit": limit_log_scale(start.new_full((1, self.size), math.log(scale))),
            "shift": torch.zeros_like(start),
            "margin": start.new_zeros(1 + len(self.margins.arg_constraints), self.size),
            **self.mixing.initial_factor(start),
            "weights": start.new_zeros(self._weights_shape),
            "following": start.new_zeros(KNOT + 1 + count, len(self.structure.leaders)),
            "hidden": hidden.to(start) / math.sqrt(count + 1),
        }
        return {name: tensor for name, tensor in tensors.items() if tensor.numel()}

    def completed(self, parameters: Tensors) -> Tensors:
        """Add empty tensors for the parts that this model does not need."""
        shapes = {"weights": self._weights_shape, "hidden": (0, self.num_globals + 1)}
        missing = shapes.keys() - parameters.keys()
        return parameters | {n: parameters["loc"].new_zeros(shapes[n]) for n in sorted(missing)}

    def weight_units(self, weights: Tensor) -> Tensor:
        """What ``weights`` is multiplied by before the regression gets it."""
        units = weights.new_full((*weights.shape[:2], 1), self._weight_unit)
        units[0, LINKS:] = 1.0
        return units

    @torch.inference_mode(False)
    def arranged(self, rows: Rows, device: torch.device) -> tuple[Layout, Arrangement]:
        key = (*((name, len(index)) for name, index in rows.items()), device)
        if key not in self._arranged:
            layout = self.layout.with_rows(rows) if rows else self.layout
            self._arranged[key] = layout, self.structure.arrange(layout, device)
        return self._arranged[key]

    def minibatch(self, like: Tensor, rows: Rows) -> Minibatch:
        """Find where a minibatch's latents lie.

        :param rows: Of the subsampled plates. Each row counts for its share of its plate.
        """
        layout, all_rows = self.arranged({}, like.device)
        if not rows:
            return Minibatch(layout, all_rows, Columns(), None, None)
        start = len(self.structure.shared.order)
        places, weights = [torch.arange(start, device=like.device)], [like.new_ones(start)]
        for plate, _, block in self.structure.row_patterns:
            total, each = layout.num_rows[plate], len(block.order)
            own = (
                rows[plate].to(like.device)
                if plate in rows
                else torch.arange(total, device=like.device)
            )
            starts = start + total * torch.arange(each, device=like.device).unsqueeze(-1)
            places.append((starts + own).flatten())
            weights.append(like.new_full((each * len(own),), total / len(own)))
            start += total * each
        index, (layout, arrangement) = torch.cat(places), self.arranged(rows, like.device)
        positions = all_rows.order[index][arrangement.inverse_order]
        columns = Columns(index, self.size)
        return Minibatch(layout, arrangement, columns, positions, torch.cat(weights))

    def select(self, tensors: Tensors, batch: Minibatch) -> Tensors:
        """The parts of the tensors that belong to a minibatch."""
        in_model_order = Columns(batch.positions)
        return tensors | {
            "loc": in_model_order.take(tensors["loc"]),
            "log_unit": in_model_order.take(tensors["log_unit"]),
            "shift": batch.columns.take(tensors["shift"]),
            "margin": batch.columns.take(tensors["margin"]),
            "weights": batch.columns.after(self.num_globals).take(tensors["weights"]),
        }

    def copula(self, shift: Tensor, margin: Tensor, correlation: Correlation) -> CopulaDistribution:
        log_scale, *shape = margin.unbind()
        return CopulaDistribution(
            GaussianBase(correlation, validate_args=False),
            self.margins.from_unconstrained(*shape),
            shift,
            limit_log_scale(log_scale).exp() * correlation.row_norms,
            validate_args=False,
        )

    def correlation(self, tensors: Tensors) -> Correlation:
        shift, count = tensors["shift"], self.mixing.size
        if "factor" not in tensors:
            return IndependentCorrelation(shift)
        inner = self.mixing.correlation(shift[:count], tensors["factor"])
        return inner if count == len(shift) else LeadingCorrelation(inner, len(shift) - count)

    def regression(self, tensors: Tensors, batch: Minibatch) -> Regression:
        weights = tensors["weights"] * self.weight_units(tensors["weights"])
        centre = tensors["shift"][self.num_globals :]
        return Regression(batch.arrangement.links, weights, tensors["hidden"], centre)

    def following(self, tensors: Tensors, batch: Minibatch) -> Following | None:
        if not self.structure.leaders:
            return None
        followers, parents = batch.arrangement.inverse_order[self._pairs]
        return Following(followers, parents, tensors["following"])

    def distribution(
        self, tensors: Tensors, batch: Minibatch, gradient: str
    ) -> StructuredDistribution:
        """Build the guide's distribution.

        :param tensors: As ``select`` gives them.
        """
        _, order, inverse_order = batch.arrangement
        unit = limit_log_scale(tensors["log_unit"][0]).exp()
        return StructuredDistribution(
            self.copula(tensors["shift"], tensors["margin"], self.correlation(tensors)),
            self.regression(tensors, batch),
            Frame(tensors["loc"], unit, order, inverse_order, self.axes(unit)),
            batch.weight,
            following=self.following(tensors, batch),
            gradient=gradient,
            validate_args=False,
        )
