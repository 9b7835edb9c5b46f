"""The units in which a user's own optimiser moves a guide's parameters.

Adam moves every number by about its learning rate in a step. So the optimiser is given offsets
from an anchor, which are scaled by the guide's own spread there. A saved param store names these
classes, so they must stay in this module with the same fields.
"""

import math

import torch
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.nn.functional import pad

from ..distributions import CopulaDistribution, DenseCorrelation
from ..distributions.regression import LINKS, OFFSET, SHIFT
from ..families.mixing import Mixing
from ..families.structured import StructuredFamily
from .preconditioners.base import Named
from .preconditioners.regression import FollowingUnits
from .settings import EFFORT, UNITS


class Units(Transform):
    """Maps an offset to ``anchor + unit * offset``."""

    domain = codomain = constraints.real
    bijective = True

    def __init__(self, anchor: Tensor, unit: Tensor | float) -> None:
        super().__init__()
        self.anchor, self.unit = anchor, torch.as_tensor(unit, device=anchor.device).to(anchor)

    def _call(self, offset: Tensor) -> Tensor:
        return torch.addcmul(self.anchor, self.unit, self._shape(offset))

    def _inverse(self, value: Tensor) -> Tensor:
        return self._unshape((value - self.anchor) / self.unit)

    def _shape(self, offset: Tensor) -> Tensor:
        return offset

    def _unshape(self, shaped: Tensor) -> Tensor:
        return shaped


class GrowingUnits(Units):
    """Steps lengthen with the distance from the anchor, so that no optimum is out of reach."""

    def __init__(self, anchor: Tensor, unit: Tensor, growth: Tensor | float) -> None:
        super().__init__(anchor, unit / growth)
        self.growth = growth

    def _shape(self, offset: Tensor) -> Tensor:
        return (offset * self.growth).clamp(-UNITS.max_log_growth, UNITS.max_log_growth).sinh()

    def _unshape(self, shaped: Tensor) -> Tensor:
        return shaped.asinh() / self.growth


class LocationUnits(GrowingUnits):
    """The offset is also multiplied by ``I + left @ right``, a square root of the covariance."""

    def __init__(self, anchor: Tensor, unit: Tensor, left: Tensor, right: Tensor) -> None:
        super().__init__(anchor, unit, UNITS.location_growth)
        self.left, self.right = left, right

    def _shape(self, offset: Tensor) -> Tensor:
        grown = super()._shape(offset)
        return torch.addmv(grown, self.left, self.right.mv(grown))

    def _unshape(self, shaped: Tensor) -> Tensor:
        left, right, precise = self.left.double(), self.right.double(), shaped.double()
        core = right @ left + torch.eye(len(right), device=right.device)
        grown = precise - left @ torch.linalg.solve(core, right @ precise)
        return super()._unshape(grown.to(shaped.dtype))


class TriangleUnits(Units):
    """The offset ``d`` turns a dense guide's triangle ``T`` into ``T (I + d)``."""

    def __init__(self, anchor: Tensor, unit: float, triangle: Tensor) -> None:
        super().__init__(anchor, unit)
        self.triangle = triangle

    def _shape(self, offset: Tensor) -> Tensor:
        return self.triangle.mm(offset.tril(-1))

    def _unshape(self, shaped: Tensor) -> Tensor:
        triangle, lower = self.triangle.double(), shaped.tril(-1).double()
        return torch.linalg.solve_triangular(triangle, lower, upper=False).to(shaped.dtype)


def plain_units(tensors: Named) -> dict[str, Units]:
    """For a guide that is not near the posterior: Pyro's units, less the jitter that adds up."""
    units: dict[str, Tensor | float] = {"margin": _by_row(tensors, 1.0, UNITS.plain_shape)}
    if "factor" in tensors and tensors["factor"].shape[0] != tensors["factor"].shape[1]:
        units["factor"] = UNITS.plain_factor / math.sqrt(len(tensors["factor"]))
    # The frame's scale repeats the marginals', which would double their jitter.
    units |= {n: UNITS.plain_weights for n in ("weights", "following", "log_unit") if n in tensors}
    return {name: Units(torch.zeros_like(tensors[name]), unit) for name, unit in units.items()}


def copula_units(
    anchors: Named, copula: CopulaDistribution, mixing: Mixing, stretch: Tensor | float = 1.0
) -> dict[str, Units]:
    """For ``loc``, ``margin`` and ``factor``.

    :param stretch: How far a later step widens each latent.
    """
    correlation, loc = copula.base.correlation, anchors["loc"]
    own_spread = UNITS.step * stretch * copula.scale / correlation.row_norms
    # A marginal that is tied to others can change only a little on its own.
    freedom = _by_row(anchors, UNITS.step, UNITS.shape) * correlation.precision_diagonal().rsqrt()
    units: dict[str, Units] = {
        "loc": GrowingUnits(loc, own_spread, UNITS.location_growth),
        "margin": GrowingUnits(anchors["margin"], freedom, _by_row(anchors, *UNITS.margin_growth)),
    }
    if "factor" not in anchors:
        return units
    inner = mixing.correlation(loc, anchors["factor"])
    left, right = inner.root_factors()
    rest = len(loc) - mixing.size
    units["loc"] = LocationUnits(loc, own_spread, pad(left, [0, 0, 0, rest]), pad(right, [0, rest]))
    step = UNITS.step * min(1.0, UNITS.correlation_reach / math.sqrt(mixing.size))
    if isinstance(inner, DenseCorrelation):
        units["factor"] = TriangleUnits(anchors["factor"], step / mixing.unit, left + right)
    else:
        units["factor"] = Units(anchors["factor"], step)
    return units


def structured_units(anchors: Named, family: StructuredFamily) -> dict[str, Units]:
    tensors, count = family.completed(anchors), family.num_globals
    posterior = family.distribution(tensors, family.minibatch(tensors["loc"], {}), "total")
    copula, regression = posterior.copula, posterior.regression
    generator = torch.Generator(copula.loc.device).manual_seed(0)
    size = max(UNITS.probes[0], min(UNITS.probes[1], EFFORT.numbers_per_step // family.size))
    draws, log_stretch = regression.forward(copula.draw(copula.noise([size], generator)).value)
    stretch = log_stretch.mean(0).exp()
    own = anchors | {"loc": anchors["shift"]}
    units = copula_units(own, copula, family.mixing, pad(stretch, [count, 0], value=1.0))
    units["shift"] = units.pop("loc")
    if family.num_locals:
        units["shift"].unit[:count] *= UNITS.global_pace
        units["margin"].unit[:, :count] *= UNITS.global_pace
    # The frame would only repeat the copula's moves, so it all but stands still.
    frame = anchors["log_unit"][0].exp() * units["shift"].unit[posterior.frame.inverse_order]
    units["loc"] = Units(anchors["loc"], UNITS.hidden * frame)
    units["log_unit"] = Units(anchors["log_unit"], UNITS.hidden)
    if "weights" in anchors:
        spread = (copula.scale * copula.base.correlation.precision_diagonal().rsqrt())[count:]
        outputs = torch.ones_like(anchors["weights"][0])
        outputs[OFFSET], outputs[SHIFT] = spread, spread * stretch
        outputs[LINKS:] = spread * stretch / _size(regression.links.neighbours_in(draws))
        features = _size(regression.features(draws[:, :count])).clamp(min=1.0)[:, None, None]
        unit = UNITS.weights * outputs / features / family.weight_units(anchors["weights"])
        units["weights"] = Units(anchors["weights"], unit)
    if posterior.following:
        following = FollowingUnits(posterior.following)
        following.measure(draws)
        units["following"] = Units(anchors["following"], UNITS.weights * following.units)
    if "hidden" in anchors:
        inputs = pad(_size(draws[:, :count]), [0, 1], value=1.0)
        units["hidden"] = Units(anchors["hidden"], UNITS.hidden / inputs)
    return units


def newton_offset(gradient: Tensor) -> Tensor:
    """Where a location's optimum lies if the guide's covariance is right.

    :param gradient: Of the ELBO in the offset, at the anchor.
    """
    return (UNITS.location_growth * gradient / UNITS.step**2).asinh() / UNITS.location_growth


def _by_row(tensors: Named, of_scale: float, of_shapes: float) -> Tensor:
    """A column with one number for the marginals' log scales, and another for their shapes."""
    margin = tensors["margin"]
    return margin.new_tensor([[of_scale], *[[of_shapes]] * (len(margin) - 1)])


def _size(draws: Tensor) -> Tensor:
    return draws.square().mean(0).sqrt()
