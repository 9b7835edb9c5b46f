"""The units of a guide's posterior, in which a step of one size suits every parameter.

Adam moves each number by about its learning rate. So it is shown gradients in units of the guide's
own spread, and its steps are taken in those units, which is close to a natural gradient. ``fit``
and a user's own optimiser share these units, and each sets its own step sizes in them.
"""

import copy
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.distributions.base import SkewNormalBase
from ..core.distributions.copula import CopulaDistribution
from ..core.distributions.correlation import DenseCorrelation
from ..core.guides.mixing import Mixing
from ..structured.distribution import LeadingCorrelation, StructuredDistribution
from ..structured.family import StructuredFamily
from ..structured.regression import (
    ANCHOR,
    FOLLOWER_SHIFT,
    HINGED,
    KNOT,
    LINEAR,
    LINKS,
    OFFSET,
    SHIFT,
    STRETCH,
    Following,
    Regression,
)
from ..util.devices import precise
from .shapes import ShapeRoot, inverse_root, shape_root

#: The ELBO is nearly flat in a short slant, so its natural gradient is held to this multiple.
_SLANT_GAIN = 30.0
#: A follower's weights overlap with each other and with its regression, so they move slowly.
_FOLLOWING_RATE = 0.5
#: Up to this many latents, each gets a whitening of its own. It takes features^2 numbers.
_MAX_OWN_WHITENINGS = 4096
#: Relative. Hidden units are often nearly linear.
_RIDGE = 0.03

#: Tensors by the name of a parameter.
Named = dict[str, Tensor]
#: Neighbours in a smooth walk are nearly equal, yet their difference is what a link must learn.
_NEIGHBOUR_RIDGE = 1e-7


class Units:
    """A linear map from a step to the change of one parameter; here, entry by entry.

    :param unit: How far a step of 1 moves each entry.
    """

    def __init__(self, unit: Tensor) -> None:
        self.unit = unit

    def times(self, factor: Tensor | float) -> Self:
        """Lengthen all steps by this factor."""
        self.unit = self.unit * factor
        return self

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        """The gradient in the step, as a new tensor."""
        return gradient * (self.unit if times == 1 else self.unit * times)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        """Move the parameter by a step in these units. It may overwrite the step."""
        parameter.addcmul_(step, self.unit)

    def natural(self, whitened: Tensor) -> Tensor:
        """Make up, in place, for units that are kept shorter than the natural gradient's."""
        return whitened


class RootUnits(Units):
    """Multiplies a step's first rows by ``I + left @ right``, a root of their correlation."""

    def __init__(self, unit: Tensor, left: Tensor, right: Tensor) -> None:
        self.unit, self.left, self.right = unit, left, right

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        whitened = super().whiten(gradient, times)
        first = self._correlated(whitened)
        first.add_(self.right.mT @ (self.left.mT @ first))
        return whitened

    def move(self, parameter: Tensor, step: Tensor) -> None:
        first = self._correlated(step)
        first.add_(self.left @ (self.right @ first))
        super().move(parameter, step)

    def _correlated(self, rows: Tensor) -> Tensor:
        return rows if len(rows) == len(self.left) else rows[: len(self.left)]


class TriangleUnits(Units):
    """The step ``d`` turns a dense guide's triangle ``T`` into ``T (I + d)``."""

    def __init__(self, unit: Tensor, triangle: Tensor) -> None:
        self.unit, self.triangle = unit, triangle

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        return self.triangle.mT.mm(super().whiten(gradient, times)).tril_(-1)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        super().move(parameter, self.triangle.mm(step.tril(-1)))


class MarginUnits(Units):
    """The first row holds the log scales. The others hold the shapes, which move together."""

    def __init__(self, unit: Tensor, shapes: ShapeRoot | None) -> None:
        self.unit, self.shapes = unit, shapes

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        whitened = super().whiten(gradient, times)
        if self.shapes is not None:
            whitened[1:] = self.shapes.times(whitened[1:], transposed=True)
        return whitened

    def move(self, parameter: Tensor, step: Tensor) -> None:
        if self.shapes is not None:
            step[1:] = self.shapes.times(step[1:])
        super().move(parameter, step)

    def natural(self, whitened: Tensor) -> Tensor:
        if self.shapes is not None:
            whitened[1:].mul_(self.shapes.gain)
        return whitened


class OwnNoiseUnits(MarginUnits):
    """A step in a log scale changes that latent's own noise, and not what it shares with others.

    The factor's rows are relative to those scales, so it moves too. In a dense guide, the later
    latents take up this one's noise, and so a column of the factor follows.
    """

    def __init__(
        self,
        shapes: ShapeRoot | None,
        factor: Tensor,
        by_factor: Callable[[], Tensor | None],
        is_dense: bool,
    ) -> None:
        super().__init__(factor.new_ones(1, 1), shapes)
        self.factor, self.by_factor, self.is_dense = factor, by_factor, is_dense

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        if (by_factor := self.by_factor()) is not None:
            gradient, products = gradient.clone(), by_factor.detach() * self.factor.detach()
            through_rows = products.sum(1)
            through = products.sum(0) - through_rows if self.is_dense else -through_rows
            gradient[0, : len(through)].add_(through)
        return super().whiten(gradient, times)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        factor = self.factor.detach()
        growth = (step[0] * self.unit[0])[: len(factor)].exp()
        (factor.mul_(growth) if self.is_dense else factor).div_(growth.unsqueeze(-1))
        super().move(parameter, step)


class SlantUnits(RootUnits):
    """Gives the units of a skew-normal base's slant.

    The longer a skew-normal base's slant is, the less a change in its length matters.

    :param slant: As the base has it.
    :param unit: What the parameter is multiplied by to give that.
    """

    def __init__(self, slant: Tensor, unit: float) -> None:
        square = slant.dot(slant)
        left = slant / (1 + (1 + square).sqrt())
        super().__init__(slant.new_full((), 1 / unit), left.unsqueeze(-1), slant.clone()[None])
        # The Fisher information across the slant, closely enough.
        across = (1 + 8 / math.pi**2 * square).rsqrt() - 1 / (1 + square)
        self._gain = 1 / (2 / math.pi * across + 1 / _SLANT_GAIN)

    def natural(self, whitened: Tensor) -> Tensor:
        return whitened.mul_(self._gain)


def copula_units(
    tensors: Named,
    copula: CopulaDistribution,
    mixing: Mixing,
    by_factor: Callable[[], Tensor | None] | None,
    freedom: Tensor,
    slant_unit: float = 1.0,
) -> dict[str, Units]:
    """The units of each of a copula's tensors, in the order in which they must be moved.

    :param by_factor: Gives the factor's gradient. Without it, no step moves another parameter.
    :param freedom: As ``freedom_of`` gives it.
    """
    correlation, loc, raw = copula.base.correlation, tensors["loc"], tensors["margin"][1:]
    inner = correlation.inner if isinstance(correlation, LeadingCorrelation) else correlation
    spread = copula.scale / correlation.row_norms
    shapes = shape_root(raw, copula, inner, freedom) if len(raw) else None
    margin = MarginUnits(pad(freedom.unsqueeze(0), [0, 0, 0, len(raw)], value=1.0), shapes)
    units = {"loc": Units(spread)}
    if "factor" in tensors:
        (left, right), is_dense = inner.root_factors(), isinstance(inner, DenseCorrelation)
        right = right.detach().clone()  # it is a view of the factor, which the steps change
        unit = loc.new_full((), 1 / mixing.unit)
        factor = TriangleUnits(unit, left + right) if is_dense else Units(unit)
        if by_factor is not None:
            factor = factor if is_dense else RootUnits(unit, left, right)
            margin = OwnNoiseUnits(shapes, tensors["factor"], by_factor, is_dense)
        units = {"loc": RootUnits(spread, left, right), "factor": factor}
    if isinstance(copula.base, SkewNormalBase):
        units["slant"] = SlantUnits(copula.base.slant, slant_unit)
    return units | {"margin": margin}


def of_copula(tensors: Named) -> Named:
    """The tensors of a structured guide's copula, by the flat guides' names."""
    return {"loc": tensors["shift"]} | {n: tensors[n] for n in ("margin", "factor") if n in tensors}


def freedom_of(copula: CopulaDistribution) -> Tensor:
    """The share of each latent's spread that the others leave. Only that can change by itself."""
    return copula.base.correlation.precision_diagonal().rsqrt()


class RegressionUnits(Units):
    """Makes the Fisher information of each latent's regression roughly the identity.

    That information is close to a product: of the features' second moment, weighted by the
    latent's precision, and of the second moment of its neighbours.
    """

    def __init__(self, regression: Regression, shared: bool) -> None:
        features, outputs, count = regression.weights.shape
        links, like = outputs - LINKS, regression.weights
        #: Each latent's own spread, before the regression stretches it.
        self.spread = self.unit = like.new_ones(())
        self.shared = shared or count > _MAX_OWN_WHITENINGS
        #: For the stretch and the offset, and weighted by precision for the shift and the links.
        self.features = like.new_zeros(1, features, features)
        self.weighted = self.features if self.shared else like.new_zeros(count, features, features)
        #: How far the regression widens each latent, where its density is sharpest.
        self.stretch = like.new_ones(count)
        self.neighbour_mean = like.new_zeros(links, count)
        self.neighbours = like.new_zeros(links, links, count)

    def tensors(self) -> list[Tensor]:
        return [self.features, self.weighted, self.stretch, self.neighbour_mean, self.neighbours]

    def measure_features(self, regression: Regression, probes: Tensor, idle: float = 0.0) -> None:
        """Measure the features' second moments.

        :param probes: Draws of the globals.

        :param idle: A ridge for the hidden units, or one that is switched off gets huge weights.
        """
        features, stretch = regression.features(probes), regression.weights[:, STRETCH]
        exact = precise(features)
        products, ridge = (
            exact.unsqueeze(-1) * exact.unsqueeze(-2),
            _RIDGE * exact.var(0),
        )
        ridge[1 + probes.shape[-1] :] += idle
        self.features.copy_(inverse_root(products.mean(0), ridge))
        if self.shared:
            self.stretch.copy_((features.mean(0) @ stretch).exp())
            return
        log_precision = -2 * precise((features @ stretch).mT)
        self.stretch.copy_(((log_precision.logsumexp(-1) - math.log(len(probes))) / -2).exp())
        weights = log_precision.softmax(-1)
        self.weighted.copy_(inverse_root(torch.tensordot(weights, products, 1), ridge))

    def measure_neighbours(self, regression: Regression, probes: Tensor) -> None:
        """Measure the neighbours' means and second moments.

        :param probes: Draws of all the latents.
        """
        if not len(regression.links.index):
            return
        values = regression.links.neighbours_in(probes) * regression.links.present
        self.neighbour_mean.copy_(values.mean(0))
        centred = precise((values - self.neighbour_mean).permute(2, 1, 0).contiguous())
        moments = centred @ centred.mT / len(values)
        absent = 1 - regression.links.present.mT
        ridge = _NEIGHBOUR_RIDGE * moments.diagonal(dim1=1, dim2=2) + absent
        self.neighbours.copy_(inverse_root(moments, ridge).permute(1, 2, 0))

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        gradient = super().whiten(gradient, times)
        stretch, offset = _mix(self.features, gradient[:, :SHIFT]).split(1, dim=1)
        placed = _mix(self.weighted, gradient[:, SHIFT:]) * (self.spread * self.stretch)
        shift, links = placed[:, :1], placed[:, 1:]
        links = (self.neighbours * (links - self.neighbour_mean * shift).unsqueeze(1)).sum(2)
        return torch.cat([stretch / 2, offset * self.spread, shift, links], dim=1)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        links = (self.neighbours * step[:, LINKS:].unsqueeze(2)).sum(1)
        shift = step[:, SHIFT : SHIFT + 1] - (links * self.neighbour_mean).sum(1, keepdim=True)
        placed = torch.cat([shift, links], dim=1) * (self.spread * self.stretch)
        inner = torch.stack([step[:, STRETCH] / 2, step[:, OFFSET] * self.spread], dim=1)
        parts = [_mix(self.features.mT, inner), _mix(self.weighted.mT, placed)]
        super().move(parameter, torch.cat(parts, dim=1))


def _mix(matrices: Tensor, weights: Tensor) -> Tensor:
    """Multiply each latent's weights by its own matrix, or all by the only one."""
    if len(matrices) == 1:
        return (matrices[0] @ weights.flatten(1)).reshape(weights.shape)
    return torch.bmm(matrices, weights.permute(2, 0, 1).contiguous()).permute(1, 2, 0)


class HiddenUnits(Units):
    """Measures slopes and biases against the globals' present means and spreads."""

    def __init__(self, hidden: Tensor) -> None:
        self.unit, self.moments = hidden.new_ones(()), hidden.new_ones(2, hidden.shape[1] - 1)

    def measure(self, probes: Tensor) -> None:
        mean = probes.mean(0)
        self.moments.copy_(torch.stack([mean, (probes - mean).square().mean(0).sqrt()]))

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        (mean, sd), bias = self.moments, gradient[:, -1:]
        whitened = torch.cat([(gradient[:, :-1] - bias * mean) / sd, bias], dim=-1)
        return super().whiten(whitened, times)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        mean, sd = self.moments
        slope = step[:, :-1] / sd
        bias = step[:, -1:] - (slope * mean).sum(-1, keepdim=True)
        super().move(parameter, torch.cat([slope, bias], dim=-1))


def following_units(following: Following, probes: Tensor) -> Tensor:
    """Measure each weight against the spreads of what it multiplies and what it moves.

    :param probes: Draws of all the latents, before any of them follows its parent.
    """
    followers, parents, weights = following
    own, sizes = probes[:, followers].std(0), probes.square().mean(0).sqrt()
    units = torch.empty_like(weights)
    units[LINEAR], units[HINGED] = 1 / (2 * sizes[parents]), 1 / sizes[parents]
    units[FOLLOWER_SHIFT] = 2 * own / sizes[parents]
    units[ANCHOR], units[KNOT] = own, sizes[parents]
    units[KNOT + 1 :] = sizes[parents] / sizes[: len(weights) - KNOT - 1, None] / 2
    return units * _FOLLOWING_RATE


class StructuredUnits:
    """The units of the structured guide's regression. ``measure`` changes only ``tensors()``.

    :param shared: Whether one whitening of the features serves all latents.
    """

    def __init__(
        self, family: StructuredFamily, posterior: StructuredDistribution, shared: bool
    ) -> None:
        self.family, self.weights = family, RegressionUnits(posterior.regression, shared)
        self.hidden, following = HiddenUnits(posterior.regression.hidden), posterior.following
        self.following = torch.zeros_like(following.weights) if following else None

    def tensors(self) -> list[Tensor]:
        own = [*self.weights.tensors(), self.hidden.moments]
        return own if self.following is None else [*own, self.following]

    def measure(
        self,
        posterior: StructuredDistribution,
        of_globals: Tensor,
        noise: Tensor,
        idle: float = 0.0,
    ) -> None:
        """Measure all of the units anew.

        :param of_globals: Draws of the globals. ``noise`` is for fewer draws of all latents.
        """
        regression = posterior.regression
        self.hidden.measure(of_globals)
        self.weights.measure_features(regression, of_globals, idle)
        if len(regression.links.index) or posterior.following:
            draws, _ = regression.forward(posterior.copula.draw(noise).value)
            self.weights.measure_neighbours(regression, draws)
        if posterior.following and self.following is not None:
            self.following.copy_(following_units(posterior.following, draws))

    @property
    def stretch(self) -> Tensor:
        """How far the regression widens each latent."""
        return pad(self.weights.stretch, [self.family.num_globals, 0], value=1.0)

    def by_name(self, tensors: Named, spread: Tensor) -> dict[str, Units]:
        """Give the units of each parameter.

        :param spread: Of each of the copula's latents, given the others.
        """
        weights = copy.copy(self.weights)
        weights.spread = spread[self.family.num_globals :]
        weights.unit = 1 / self.family.weight_units(tensors["weights"])
        following = {} if self.following is None else {"following": Units(self.following)}
        return {"weights": weights, "hidden": copy.copy(self.hidden)} | following
