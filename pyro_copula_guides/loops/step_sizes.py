"""How far a user's own optimiser moves each of a guide's parameters, in the posterior's units."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..distributions.copula import CopulaDistribution
from ..families.mixing import Mixing
from ..families.structured import StructuredFamily
from ..fitting.settings import EFFORT, UNITS
from ..fitting.whitening import Named, StructuredUnits, Units, copula_units, freedom_of, of_copula


class StepSize(NamedTuple):
    units: Units
    #: The longest step, in these units, to which a pace may lead. With ``None``, there is no pace.
    longest: Tensor | float | None = None
    #: The step, in these units, that matches a step of 1 of one of Pyro's guides.
    plain: Tensor | float = math.inf
    #: Whether its steps may pass their limit while the optimum is still far off.
    is_location: bool = False
    #: The entries whose steps may be lengthened.
    paced: Any = ...


def copula_steps(
    tensors: Named,
    copula: CopulaDistribution,
    mixing: Mixing,
    is_whole: bool,
    stretch: Tensor | float = 1.0,
    slowing: Tensor | float = 1.0,
) -> dict[str, StepSize]:
    """:param is_whole: Whether all tensors are being trained, so that one's step may move another.

    :param stretch: How far a later map widens each latent.
    :param slowing: Shortens each latent's usual steps.
    """
    freedom, loc = freedom_of(copula), tensors["loc"]
    # Where no latent is tied closely, coupled steps would cost time and change little.
    is_coupled = is_whole and "factor" in tensors and freedom.min() < UNITS.tied
    by_factor = (lambda: tensors["factor"].grad) if is_coupled else None
    units = copula_units(tensors, copula, mixing, by_factor, freedom)
    steps = {name: StepSize(Units(loc.new_ones(()))) for name in tensors}

    plain = 1 / units["loc"].times(UNITS.step * stretch).unit
    longest = UNITS.longest_location / UNITS.step
    steps["loc"] = StepSize(units["loc"].times(slowing), longest, plain, is_location=True)
    by_row = loc.new_tensor([[UNITS.step], *[[UNITS.shape]] * (len(tensors["margin"]) - 1)])
    longest, margin = UNITS.longest_log_scale / UNITS.step, units["margin"].times(by_row * slowing)
    steps["margin"] = StepSize(margin, longest / slowing, 1 / UNITS.step / slowing, paced=0)
    if "factor" in tensors:
        step = UNITS.step * min(1.0, UNITS.correlation_reach / math.sqrt(mixing.size))
        steps["factor"] = StepSize(units["factor"].times(step), longest, UNITS.plain_factor)
    return steps


def structured_steps(
    parameters: Named, family: StructuredFamily, is_whole: bool
) -> dict[str, StepSize]:
    tensors, count = family.completed(parameters), family.num_globals
    posterior = family.distribution(tensors, family.minibatch(tensors["loc"], {}), "total")
    copula, frame = posterior.copula, posterior.frame
    size = max(UNITS.probes[0], min(UNITS.probes[1], EFFORT.numbers_per_step // family.size))
    noise = copula.noise([size], torch.Generator(copula.loc.device).manual_seed(0))
    measured = StructuredUnits(family, posterior, shared=True)
    measured.measure(posterior, copula.draw(noise).value[:, :count], noise, UNITS.idle_ridge)

    is_slowed = (torch.arange(family.size, device=noise.device) < count) & bool(family.num_locals)
    slowing = torch.where(is_slowed, UNITS.global_pace, 1.0).to(noise)
    own = of_copula(tensors), copula, family.mixing, is_whole, measured.stretch, slowing
    steps = copula_steps(*own)
    plain = steps["loc"].plain / frame.in_order(frame.unit)
    steps["shift"] = steps["loc"]._replace(plain=plain)
    # A global that moves by its shift drags its dependants along, which is right only nearby. So
    # a long way is gone by the frame, whose steps count for little until they have gained pace.
    unit = UNITS.global_pace / plain[frame.inverse_order]
    longest = UNITS.longest_location / UNITS.step / UNITS.global_pace
    plain = torch.where(is_slowed[frame.inverse_order], 1 / unit, 1.0)
    steps["loc"] = StepSize(Units(unit), longest, plain, is_location=True)
    steps["log_unit"] = StepSize(Units(unit.new_full((), UNITS.hidden)))

    units = measured.by_name(tensors, copula.scale * freedom_of(copula))
    longest = UNITS.longest_weights / UNITS.weights
    steps["weights"] = StepSize(units["weights"].times(UNITS.weights), longest, 1.0)
    steps["hidden"] = StepSize(units["hidden"].times(UNITS.hidden))
    if "following" in units:
        steps["following"] = StepSize(units["following"].times(UNITS.weights))
    return steps
