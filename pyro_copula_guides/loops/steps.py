"""How far a user's own optimiser moves a parameter: its units and its step size."""

import math
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.distributions.copula import CopulaDistribution
from ..core.guides.flat import AutoCopula
from ..core.guides.mixing import Mixing
from ..fitting.whitening import Named, StructuredUnits, Units, copula_units, freedom_of, of_copula
from ..structured.guide import AutoStructuredCopula
from ..util.limits import LIMITS

#: The most pace of one entry, which only keeps it finite.
_MAX_OWN_PACE = 1e8
#: At this rate, the jitter of a flat guide's 2.5% quantiles is about 0.03 standard deviations.
#: A structured guide is still improving after its warm start, so it rests at the second.
_RESTING_RATES = (0.003, 0.01)


@dataclass(frozen=True)
class UnitSettings:
    """The units in which a user's own optimiser moves a guide."""

    #: In standard deviations of the guide. Rates from 0.003 to 0.05 then all keep a good fit.
    step: float = 0.25
    #: The longest steps to which a pace leads: in standard deviations, and in a log scale.
    longest_location: float = 0.5
    longest_log_scale: float = 0.05
    #: Jitter in a shape now and then throws a tail to where the model overflows.
    shape: float = 0.2
    #: A latent is tied closely if the others leave it less than this share of its spread.
    tied: float = 0.7
    #: Jitter in the correlation adds up over m latents, so its step is cut by this over sqrt(m).
    correlation_reach: float = 2.0
    #: The same jitter in the regression pins the globals, and all latents share the hidden units.
    weights: float = 0.01
    hidden: float = 0.002
    #: In standard deviations, the longest step to which the pace of those weights leads.
    longest_weights: float = 0.005
    #: A hidden unit's output has a variance of about 1 where it is used.
    idle_ridge: float = 0.3
    #: Jitter in all other latents adds up to a steady pull on the globals, so those move slowly.
    global_pace: float = 0.05
    #: The fewest draws that measure the sizes of the regression's inputs.
    min_probes: int = 8


UNITS = UnitSettings()


class StepSize(NamedTuple):
    """Gives the units and limits of one parameter's steps."""

    units: Units
    #: The longest step, in these units, to which a pace may lead. With ``None``, there is no pace.
    longest: Tensor | float | None = None
    #: The step, in these units, that matches a step of 1 of one of Pyro's guides.
    plain: Tensor | float = math.inf
    #: Whether its steps may pass their limit while the optimum is still far off.
    is_location: bool = False
    #: The most pace that each entry may have.
    most_pace: Tensor | float = _MAX_OWN_PACE
    #: The size of its whitened gradient for each root of a batch. ``None`` if unknown.
    noise: Tensor | float | None = None
    #: Without a trend, its steps shrink to those of this learning rate.
    resting_rate: float = math.inf


def copula_steps(
    tensors: Named,
    copula: CopulaDistribution,
    mixing: Mixing,
    is_whole: bool,
    stretch: Tensor | float = 1.0,
    slowing: Tensor | float = 1.0,
    slant_unit: float = 1.0,
) -> dict[str, StepSize]:
    """The step sizes of a copula's tensors.

    :param is_whole: Whether all tensors are being trained, so that one's step may move another.
    :param stretch: How far a later map widens each latent.
    :param slowing: Shortens each latent's usual steps.
    """
    freedom, loc = freedom_of(copula), tensors["loc"]
    # Where no latent is tied closely, coupled steps would cost time and change little.
    is_coupled = is_whole and "factor" in tensors and freedom.min() < UNITS.tied
    by_factor = (lambda: tensors["factor"].grad) if is_coupled else None
    units = copula_units(tensors, copula, mixing, by_factor, freedom, slant_unit)
    steps = {name: StepSize(Units(loc.new_ones(()))) for name in tensors}

    plain = 1 / units["loc"].times(UNITS.step * stretch).unit
    longest = UNITS.longest_location / UNITS.step
    location, noise = units["loc"].times(slowing), UNITS.step * slowing
    steps["loc"] = StepSize(location, longest, plain, is_location=True, noise=noise)
    is_scale = (torch.arange(len(tensors["margin"]), device=loc.device) == 0).unsqueeze(-1)
    by_row = torch.where(is_scale, UNITS.step, UNITS.shape).to(loc)
    longest, margin = UNITS.longest_log_scale / UNITS.step, units["margin"].times(by_row * slowing)
    limits = longest / slowing, 1 / UNITS.step / slowing
    most = torch.where(is_scale, _MAX_OWN_PACE, 1.0).to(loc)
    steps["margin"] = StepSize(margin, *limits, most_pace=most, noise=by_row * slowing)
    if "slant" in units:
        steps["slant"] = StepSize(units["slant"].times(slant_unit), longest, 1.0, most_pace=1.0)
    if "factor" in tensors:  # a longer plain step would add up to jitter
        step = UNITS.step * min(1.0, UNITS.correlation_reach / math.sqrt(mixing.size))
        steps["factor"] = StepSize(units["factor"].times(step), longest, plain=1.0)
    return steps


@singledispatch
def step_sizes(guide: Any, is_whole: bool) -> dict[str, StepSize]:
    """Give each parameter's step size, in the units of the guide's present posterior."""
    raise NotImplementedError


@step_sizes.register
def _(guide: AutoCopula, is_whole: bool) -> dict[str, StepSize]:
    tensors, unit = guide.tensors(), guide.base_parameter_unit
    steps = copula_steps(
        tensors, guide.distribution(tensors), guide.mixing, is_whole, slant_unit=unit
    )
    return _resting_at(_RESTING_RATES[0], steps)


@step_sizes.register
def _(guide: AutoStructuredCopula, is_whole: bool) -> dict[str, StepSize]:
    family = guide.family
    tensors, count = family.completed(guide.tensors()), family.num_globals
    posterior = family.distribution(tensors, family.minibatch(tensors["loc"], {}), "total")
    copula, frame = posterior.copula, posterior.frame
    size = max(UNITS.min_probes, min(LIMITS.few_points, LIMITS.numbers_per_step // family.size))
    noise = copula.noise([size], torch.Generator(copula.loc.device).manual_seed(0))
    measured = StructuredUnits(family, posterior, shared=True)
    measured.measure(posterior, copula.draw(noise).value[:, :count], noise, UNITS.idle_ridge)

    is_slowed = (torch.arange(family.size, device=noise.device) < count) & bool(family.num_locals)
    slowing = torch.where(is_slowed, UNITS.global_pace, 1.0).to(noise)
    own = of_copula(tensors), copula, family.mixing
    steps = copula_steps(*own, is_whole, measured.stretch, slowing)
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
    return _resting_at(_RESTING_RATES[1], steps)


def _resting_at(rate: float, steps: dict[str, StepSize]) -> dict[str, StepSize]:
    return {name: size._replace(resting_rate=rate) for name, size in steps.items()}
