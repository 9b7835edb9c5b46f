"""How far a user's own optimiser moves a parameter: its units, its step size and its pace."""

import math
import statistics
from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions.copula import CopulaDistribution
from ..families import Mixing, StructuredFamily
from ..fitting.whitening import Named, StructuredUnits, Units, copula_units, freedom_of, of_copula
from ..settings import LIMITS, PACE, UNITS


class StepSize(NamedTuple):
    units: Units
    #: The longest step, in these units, to which a pace may lead. With ``None``, there is no pace.
    longest: Tensor | float | None = None
    #: The step, in these units, that matches a step of 1 of one of Pyro's guides.
    plain: Tensor | float = math.inf
    #: Whether its steps may pass their limit while the optimum is still far off.
    is_location: bool = False
    #: The most pace that each entry may have.
    most_pace: Tensor | float = PACE.max_own
    #: The entries that get no pace while they are rising.
    rises_slowly: Tensor | None = None
    #: Without a trend, its steps shrink to those of this learning rate.
    resting_rate: float = math.inf


def copula_steps(
    tensors: Named,
    copula: CopulaDistribution,
    mixing: Mixing,
    is_whole: bool,
    bounded_unit: Tensor,
    stretch: Tensor | float = 1.0,
    slowing: Tensor | float = 1.0,
    slant_unit: float = 1.0,
) -> dict[str, StepSize]:
    """The step sizes of a copula's tensors.

    :param is_whole: Whether all tensors are being trained, so that one's step may move another.
    :param bounded_unit: Takes a bounded latent's scale to unconstrained space. It is 0 for others.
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
    steps["loc"] = StepSize(units["loc"].times(slowing), longest, plain, is_location=True)
    is_scale = (torch.arange(len(tensors["margin"]), device=loc.device) == 0).unsqueeze(-1)
    by_row = torch.where(is_scale, UNITS.step, UNITS.shape).to(loc)
    longest, margin = UNITS.longest_log_scale / UNITS.step, units["margin"].times(by_row * slowing)
    is_wide = copula.scale * bounded_unit * stretch > UNITS.wide
    limits = longest / slowing, 1 / UNITS.step / slowing
    most = torch.where(is_scale, PACE.max_own, 1.0).to(loc)
    steps["margin"] = StepSize(margin, *limits, most_pace=most, rises_slowly=is_wide & is_scale)
    if "slant" in units:
        steps["slant"] = StepSize(units["slant"].times(slant_unit), longest, 1.0, most_pace=1.0)
    if "factor" in tensors:  # a longer plain step would add up to jitter
        step = UNITS.step * min(1.0, UNITS.correlation_reach / math.sqrt(mixing.size))
        steps["factor"] = StepSize(units["factor"].times(step), longest, plain=1.0)
    return steps


def at_rest(steps: dict[str, StepSize]) -> dict[str, StepSize]:
    """The same steps for a guide whose warm start tends to reach the optimum, and must keep it."""
    return {name: size._replace(resting_rate=PACE.resting_rate) for name, size in steps.items()}


def structured_steps(
    parameters: Named, family: StructuredFamily, is_whole: bool
) -> dict[str, StepSize]:
    tensors, count = family.completed(parameters), family.num_globals
    posterior = family.distribution(tensors, family.minibatch(tensors["loc"], {}), "total")
    copula, frame = posterior.copula, posterior.frame
    size = max(UNITS.min_probes, min(LIMITS.few_points, LIMITS.numbers_per_step // family.size))
    noise = copula.noise([size], torch.Generator(copula.loc.device).manual_seed(0))
    measured = StructuredUnits(family, posterior, shared=True)
    measured.measure(posterior, copula.draw(noise).value[:, :count], noise, UNITS.idle_ridge)

    is_slowed = (torch.arange(family.size, device=noise.device) < count) & bool(family.num_locals)
    slowing = torch.where(is_slowed, UNITS.global_pace, 1.0).to(noise)
    bounded_unit = frame.in_order(frame.unit * ~family.layout.real_latents().to(noise.device))
    own = of_copula(tensors), copula, family.mixing
    steps = copula_steps(*own, is_whole, bounded_unit, measured.stretch, slowing)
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


class Pace:
    """For each entry of a parameter, a factor on its steps.

    After each window of steps, it grows if the entry's gradient has kept to one side, and
    otherwise shrinks.

    :param steps_per_pass: How many steps it takes to see all of the data.
    :param is_cold: Whether the guide is at its plain start. Its steps then begin as long as those
        of Pyro's guides, and are never longer.
    """

    def __init__(self, like: Tensor, size: StepSize, steps_per_pass: float, is_cold: bool) -> None:
        self.is_cold = is_cold
        self._window = min(max(PACE.window, round(steps_per_pass)), PACE.longest_window)
        self._forgetting = min(PACE.forgetting, self._window / (PACE.passes * steps_per_pass))
        #: The share of Pyro's step below which a cold guide's steps do not yet fall.
        self._least_plain = 1.0
        self._sum, self._squares, self._trend, self._last_trend = like.new_zeros(4, *like.shape)
        self._count = 0
        self._noise: Tensor | None = None
        #: No pace falls below that of the resting rate, at which a guide that is not cold begins.
        self._own, self._shared = torch.full_like(like, float(is_cold)), float(is_cold)
        #: How far a location's steps may exceed their usual limit.
        self._stride: Tensor | float = 1.0
        if is_cold:
            self._own.mul_(size.plain).clamp_(min=1).clamp_(max=size.most_pace)
        self._factor: Tensor | None = None
        self._limits: tuple[Tensor, Tensor] | None = None
        self._size = size

    def observe(self, gradient: Tensor) -> None:
        self._sum.add_(gradient)
        self._squares.addcmul_(gradient, gradient)
        self._count += 1

    def lengthen(self, step: Tensor, size: StepSize, rate: float) -> None:
        """In place."""
        if self._factor is None:
            self._factor = self._own.clamp_(min=self._least(size, rate)).clone()
        if self._count >= self._window:
            self._end_window(step.abs(), size, rate)
        if self._limits is None or size is not self._size:
            limit = self._limit(step, size, rate)
            self._limits, self._size = (-limit, limit), size
        step.mul_(self._factor).clamp_(*self._limits)

    def _least(self, size: StepSize, rate: float) -> float:
        return 1.0 if self.is_cold or rate <= size.resting_rate else size.resting_rate / rate

    def _limit(self, like: Tensor, size: StepSize, rate: float) -> Tensor:
        plain = torch.as_tensor(size.plain, dtype=like.dtype, device=like.device)
        if self.is_cold:
            return plain * min(max(rate, PACE.rates[0]), PACE.highest_cold_rate)
        return (plain * min(rate, PACE.rates[1])).clamp(min=size.longest) * self._stride

    def _end_window(self, step: Tensor, size: StepSize, rate: float) -> None:
        total, squares, least = self._sum, self._squares, self._least(size, rate)
        if self._noise is None:  # an entry's rare rows may not have come up yet
            self._noise = squares.mean().expand_as(squares).clone()
        self._noise.lerp_(squares, self._forgetting)
        # In standard errors, for this window and then for the last few.
        trend = (total / self._noise.maximum(squares).sqrt_()).nan_to_num_(0.0)
        self._trend.mul_(PACE.memory).add_(trend, alpha=math.sqrt(1 - PACE.memory**2))
        support = self._trend * trend.sign()
        is_steady = total.square() > PACE.steady * self._count * squares
        growth = torch.where(support > PACE.significance, 2.0 + 2 * is_steady, 0.5)
        growth = torch.where(support < 0, 0.25, growth)
        self._own.mul_(growth.where(squares > 0, 1.0))  # a row that was in no batch keeps its pace
        # A trend that chance cannot explain ends the rest at once.
        self._own.clamp_(min=(support > 2 * PACE.significance).to(step.dtype))
        if size.is_location and self._factor is not None:
            is_held_back = self._factor * step > self._limit(step, size, rate) / 2
            self._stride = (self._stride * torch.where(is_steady, 1.0 + is_held_back, 0.25)).clamp(
                min=1
            )
        # Once a step has reached its limit, more pace would only be slow to wear off.
        useful = (self._limit(step, size, rate) / step).clamp_(min=1)
        torch.minimum(self._own, useful, out=self._own).clamp_(min=least)
        if self.is_cold:
            self._least_plain *= PACE.cooling
            self._own.clamp_(min=self._least_plain * size.plain)
        self._share(trend, least)
        most = size.most_pace if rate > PACE.idle_rate else 1.0
        self._factor = self._own.clamp_(max=size.most_pace).clamp(min=self._shared).clamp_(max=most)
        if size.rises_slowly is not None and not self.is_cold:
            is_rising = size.rises_slowly & (self._trend < 0)
            self._own = self._own.where(~is_rising, self._own.clamp(max=1))
            self._factor = self._factor.where(~is_rising, self._factor.clamp(max=1))
        self._count, self._limits = 0, None
        total.zero_()
        squares.zero_()

    def _share(self, trend: Tensor, least: float) -> None:
        """Trends that are too weak to show one by one still agree from window to window."""
        products = trend * self._last_trend
        agree = bool(products.sum() > PACE.significance * torch.linalg.vector_norm(products))
        self._shared = min(max(self._shared, least) * (2.0 if agree else 0.5), PACE.max_shared)
        self._last_trend = trend


class _Whitened(NamedTuple):
    gradient: Tensor
    #: Its root mean square.
    size: float
    #: The parameter's own gradient, and the state in which that was.
    source: Tensor | None
    mark: tuple[int, float]


class StandIn:
    """Turns a parameter's gradient into the posterior's units, and the optimiser's step back."""

    def __init__(
        self, parameter: Tensor, size: StepSize, steps_per_pass: float, is_cold: bool
    ) -> None:
        self.parameter, self.step_size = parameter, size
        #: It is zero before each step, so afterwards it holds the step.
        self.tensor = torch.zeros_like(parameter, requires_grad=True)
        self._step = self.tensor.detach()
        self._sizes: deque[float] = deque(maxlen=PACE.recent_steps)
        self._whitened: _Whitened | None = None
        # Until Adam has met an entry's rare rows, it takes full steps towards the prior. So a guide
        # that is already in place begins gently.
        other_batches = min(steps_per_pass, PACE.longest_window) - 1
        self._gentle_steps = 0 if is_cold else PACE.gentle_passes * other_batches
        self._steps_taken = 0
        self._pace = None
        if size.longest is not None:
            self._pace = Pace(parameter.detach(), size, steps_per_pass, is_cold)

    @staticmethod
    def whiten_together(stand_ins: list["StandIn"], loss_scale: float) -> None:
        """Their sizes are read in one go, as each reading waits for the device."""
        gradients = [each._whiten(loss_scale) for each in stand_ins]
        lengths = torch.stack([torch.linalg.vector_norm(x) for x in gradients]).tolist()
        for each, gradient, length in zip(stand_ins, gradients, lengths, strict=True):
            size = _root_mean_square(gradient, length)
            each._whitened = _Whitened(gradient, size, each.parameter.grad, each._mark(loss_scale))

    def needs_whitening(self, loss_scale: float) -> bool:
        """Pyro clips each parameter's gradient only when its turn comes."""
        known, gradient = self._whitened, self.parameter.grad
        if gradient is None or known is None:
            return gradient is not None
        return known.source is not gradient or known.mark != self._mark(loss_scale)

    def _mark(self, loss_scale: float) -> tuple[int, float]:
        assert self.parameter.grad is not None
        return self.parameter.grad._version, loss_scale

    def _divisor(self) -> float:
        """A gradient that stays large is scaled down, or Adam would long remember it.

        The divisor comes from earlier steps, so it favours no draw and no batch.
        """
        return max(1.0, statistics.median_low(self._sizes or [1.0]))

    def _whiten(self, loss_scale: float) -> Tensor:
        assert self.parameter.grad is not None
        return self.step_size.units.whiten(
            self.parameter.grad.detach(), 1 / (self._divisor() * loss_scale)
        )

    def show_gradient(self, loss_scale: float) -> bool:
        """The whitened one, unless it is not finite."""
        assert self._whitened is not None
        (gradient, size, *_), self._whitened = self._whitened, None
        if not math.isfinite(size):
            return False
        if size > (largest := PACE.wild if self._sizes else 1.0):
            gradient.mul_(largest / size)
        self._sizes.append(size * self._divisor())
        if self._pace is not None:
            self._pace.observe(gradient)
        self.tensor.grad = gradient if loss_scale == 1 else gradient * loss_scale
        return True

    def take_step(self, rate: float) -> None:
        if self._pace is not None:
            self._pace.lengthen(self._step, self.step_size, rate)
        self._steps_taken += 1
        if self._steps_taken < self._gentle_steps:
            self._step.mul_((self._steps_taken / self._gentle_steps) ** 2)
        self.step_size.units.move(self.parameter.detach(), self._step)
        self._step.zero_()
        self.tensor.grad = None


def _root_mean_square(x: Tensor, length: float) -> float:
    if length == math.inf and math.isfinite(peak := float(x.abs().max())):  # the squares overflow
        length = peak * float(torch.linalg.vector_norm(x / peak))
    return length / math.sqrt(x.numel())
