"""The units of a guide's posterior, in which a step of one size suits every parameter.

Adam moves each number by about its learning rate. So it is shown gradients in units of the guide's
own spread, and its steps are taken in those units.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..distributions import CopulaDistribution, DenseCorrelation
from ..families.mixing import Mixing
from ..families.structured import StructuredFamily
from .preconditioners.base import Named
from .preconditioners.regression import FollowingUnits, Whitening
from .settings import EFFORT, UNITS


class Units:
    """A map from an optimiser's step to the change of one parameter; here, entry by entry.

    :param unit: How far a step of 1 moves each entry.
    :param longest: The longest step, in these units, to which a pace may lead. With ``None``, steps
        are never lengthened.
    :param plain: The step, in these units, that matches a step of 1 of one of Pyro's guides.
    """

    #: Whether its steps may pass that limit while the optimum is still far off.
    is_location = False
    #: The entries whose steps may be lengthened.
    paced: Any = ...

    def __init__(
        self, unit: Tensor, longest: Tensor | float | None = None, plain: Tensor | float = math.inf
    ) -> None:
        self.unit, self.longest, self.plain = unit, longest, plain

    def slow_down(self, factor: Tensor) -> None:
        """Shorten the usual steps, and leave the longest as they are."""
        assert self.longest is not None
        self.unit, self.longest, self.plain = (
            self.unit * factor,
            self.longest / factor,
            self.plain / factor,
        )

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        """The gradient in the step, as a new tensor."""
        return gradient * (self.unit if times == 1 else self.unit * times)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        parameter.addcmul_(step, self.unit)


class RootUnits(Units):
    """The step is first multiplied by ``I + left @ right``, a square root of the correlation."""

    def __init__(self, own: Units, left: Tensor, right: Tensor) -> None:
        vars(self).update(vars(own))
        self.left, self.right = left, right

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        own = super().whiten(gradient, times)
        return own.add_(self.right.mT @ (self.left.mT @ own))

    def move(self, parameter: Tensor, step: Tensor) -> None:
        super().move(parameter, (self.left @ (self.right @ step)).add_(step))


class TriangleUnits(Units):
    """The step ``d`` turns a dense guide's triangle ``T`` into ``T (I + d)``."""

    def __init__(self, own: Units, triangle: Tensor) -> None:
        vars(self).update(vars(own))
        self.triangle = triangle

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        return self.triangle.mT.mm(super().whiten(gradient, times)).tril_(-1)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        super().move(parameter, self.triangle.mm(step.tril(-1)))


class OwnNoiseUnits(Units):
    """A step in a log scale changes that latent's own noise, and not what it shares with others.

    The factor's rows are relative to those scales, so it moves too. In a dense guide, the later
    latents take up this one's noise, and so a column of the factor follows.
    """

    def __init__(self, own: Units, factor: Tensor, is_dense: bool) -> None:
        vars(self).update(vars(own))
        self.factor, self.is_dense = factor, is_dense

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        if self.factor.grad is not None:
            gradient, products = gradient.clone(), self.factor.grad.detach() * self.factor.detach()
            through_rows = products.sum(1)
            through = products.sum(0) - through_rows if self.is_dense else -through_rows
            gradient[0, : len(through)] += through
        return super().whiten(gradient, times)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        change = step * self.unit
        parameter.add_(change)
        factor, growth = self.factor.detach(), change[0, : len(self.factor)].exp()
        (factor.mul_(growth) if self.is_dense else factor).div_(growth.unsqueeze(-1))


class RegressionUnits(Units):
    """For the weights of a regression, in which a step tilts a latent about the globals' mean."""

    def __init__(self, own: Units, whitening: Whitening, spread: Tensor) -> None:
        vars(self).update(vars(own))
        self.whitening, self.spread = whitening, spread

    def whiten(self, gradient: Tensor, times: float = 1.0) -> Tensor:
        return self.whitening.whiten(super().whiten(gradient, times), self.spread)

    def move(self, parameter: Tensor, step: Tensor) -> None:
        super().move(parameter, self.whitening.restore(step, self.spread))


def copula_units(
    tensors: Named,
    copula: CopulaDistribution,
    mixing: Mixing,
    is_whole: bool,
    stretch: Tensor | float = 1.0,
) -> dict[str, Units]:
    """For ``loc``, ``margin``, ``factor`` and the base's own parameters.

    :param is_whole: Whether all of them are being trained, so that one's step may move another.
    :param stretch: How far a later step widens each latent.
    """
    correlation, loc = copula.base.correlation, tensors["loc"]
    spread = UNITS.step * stretch * copula.scale / correlation.row_norms
    # A marginal that is tied to others can change only a little on its own.
    freedom = correlation.precision_diagonal().rsqrt()
    by_row = loc.new_tensor([[UNITS.step], *[[UNITS.shape]] * (len(tensors["margin"]) - 1)])
    location = Units(spread, UNITS.longest_location / UNITS.step, 1 / spread)
    margin = Units(by_row * freedom, UNITS.longest_log_scale / UNITS.step, 1 / UNITS.step)
    location.is_location, margin.paced = True, 0
    units = {name: Units(loc.new_ones(())) for name in tensors} | {
        "loc": location,
        "margin": margin,
    }
    if "factor" not in tensors:
        return units
    inner = mixing.correlation(loc, tensors["factor"])
    left, right = inner.root_factors()
    rest, is_dense = len(loc) - mixing.size, isinstance(inner, DenseCorrelation)
    units["loc"] = RootUnits(location, pad(left, [0, 0, 0, rest]), pad(right, [0, rest]))
    step = UNITS.step * min(1.0, UNITS.correlation_reach / math.sqrt(mixing.size))
    factor = Units(loc.new_full((), step / mixing.unit), margin.longest, UNITS.plain_factor)
    units["factor"] = TriangleUnits(factor, left + right) if is_dense else factor
    # Where no latent is tied closely, the rest would cost time and change little.
    if is_whole and freedom.min() < UNITS.tied:
        margin.unit[0] = UNITS.step
        units["margin"] = OwnNoiseUnits(margin, tensors["factor"], is_dense)
        if not is_dense:
            units["factor"] = RootUnits(factor, left, right.clone())
    return units


def structured_units(
    parameters: Named, family: StructuredFamily, is_whole: bool
) -> dict[str, Units]:
    tensors, count = family.completed(parameters), family.num_globals
    posterior = family.distribution(tensors, family.minibatch(tensors["loc"], {}), "total")
    copula, regression, frame = posterior.copula, posterior.regression, posterior.frame
    generator = torch.Generator(copula.loc.device).manual_seed(0)
    size = max(UNITS.probes[0], min(UNITS.probes[1], EFFORT.numbers_per_step // family.size))
    draws, log_stretch = regression.forward(copula.draw(copula.noise([size], generator)).value)
    stretch = log_stretch.mean(0).exp()
    of_copula = parameters | {"loc": parameters["shift"]}
    units = copula_units(
        of_copula, copula, family.mixing, is_whole, pad(stretch, [count, 0], value=1.0)
    )
    shift = units["shift"] = units.pop("loc")
    spread = frame.unit * shift.unit[frame.inverse_order]
    shift.plain = 1 / frame.in_order(spread)
    if family.num_locals:
        slowing = pad(stretch.new_full((count,), UNITS.global_pace), [0, len(stretch)], value=1.0)
        shift.unit = shift.unit * slowing
        units["margin"].slow_down(slowing)
    # A global that moves by its shift drags its dependants along, which is right only nearby. So
    # a long way is gone by the frame, whose steps count for little until they have gained pace.
    unit = UNITS.global_pace * spread
    is_slowed = (frame.inverse_order < count) & bool(family.num_locals)
    longest = UNITS.longest_location / UNITS.step / UNITS.global_pace
    units["loc"] = Units(unit, longest, torch.where(is_slowed, 1 / unit, 1.0))
    units["loc"].is_location = True
    units["log_unit"] = Units(spread.new_full((), UNITS.hidden))
    if "weights" in parameters:
        spread = (copula.scale * copula.base.correlation.precision_diagonal().rsqrt())[count:]
        whitening = Whitening(regression, shared=True)
        whitening.measure_features(regression, draws[:, :count], UNITS.idle_ridge)
        if len(regression.links.index):
            whitening.measure_neighbours(regression, draws)
        unit = UNITS.weights / family.weight_units(parameters["weights"])
        own = Units(unit, UNITS.longest_weights / UNITS.weights, 1.0)
        units["weights"] = RegressionUnits(own, whitening, spread)
    if posterior.following:
        following = FollowingUnits(posterior.following)
        following.measure(draws)
        units["following"] = Units(UNITS.weights * following.units)
    if "hidden" in parameters:
        units["hidden"] = Units(UNITS.hidden / pad(_size(draws[:, :count]), [0, 1], value=1.0))
    return units


def _size(draws: Tensor) -> Tensor:
    return draws.square().mean(0).sqrt()
