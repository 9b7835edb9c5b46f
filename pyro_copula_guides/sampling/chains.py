"""Many Hamiltonian chains in one batch: their transition and their budget."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..compiler import Compiled, CompiledLoop
from ..compiler.loop import Repeat, repeat
from ..density.target import Target
from ..util.devices import precise_sum
from .metric import FixedShapeMetric, Metric
from .settings import ADAPTATION

#: Each chain's step is drawn from this range of multiples, so some get through tight spots.
_STEP_JITTER = (0.4, 1.3)

#: An error in the energy beyond this means that the integrator has failed, as in Pyro's NUTS.
DIVERGENCE = 1000.0
#: An error that a step of a suitable size practically never makes.
BLOCKED = 10.0


class State(NamedTuple):
    """One row for each chain."""

    log_density: Tensor
    position: Tensor
    gradient: Tensor
    #: The unconstrained latents that the position stands for.
    latent: Tensor


class Noise(NamedTuple):
    """All that is random in a transition."""

    momentum: Tensor
    #: Two columns, for the length of the steps and for the acceptance.
    uniforms: Tensor


class Size(NamedTuple):
    """The usual angle of a step, and half of the number of steps, rounded down."""

    step: Tensor
    half: Tensor


class Report(NamedTuple):
    """What a transition showed, for each chain. All but the error are under ArviZ's names."""

    #: In the energy, whether or not the move was accepted.
    error: Tensor
    acceptance_rate: Tensor
    energy: Tensor
    step_size: Tensor
    n_steps: Tensor


def transition(
    evaluate: Callable[[Tensor], State], repeat: Repeat, state: State, noise: Noise, size: Size
) -> tuple[State, Tensor, Tensor]:
    """Make a move of split Hamiltonian Monte Carlo, of Shahbaba and others (2014).

    The motion in a standard normal is an exact rotation, so only what is left limits the step.
    It gives the new state, the latents at which a trajectory of half the length would have ended,
    and the columns of a ``Report``.
    """
    low, high = _STEP_JITTER
    angle = size.step * (low + (high - low) * noise.uniforms[:, :1])
    cos, sin, before = angle.cos(), angle.sin(), _energy(state, noise.momentum)

    def leap(momentum: Tensor, halfway: Tensor, count: Tensor, *old: Tensor) -> list[Tensor]:
        position = State(*old).position
        new = evaluate(cos * position + sin * momentum)
        momentum = cos * momentum - sin * position + angle * (new.gradient + new.position)
        return [momentum, new.latent.where(count + 1 == size.half, halfway), count + 1, *new]

    first = noise.momentum + angle / 2 * (state.gradient + state.position)
    momentum, halfway, count, *last = repeat(leap, [first, state.latent, 0 * angle, *state])
    trial = State(*last)
    after = _energy(trial, momentum - angle / 2 * (trial.gradient + trial.position))
    error = (after - before).nan_to_num(math.inf, math.inf, math.inf)
    rate = (-error).exp().clamp(max=1)
    accepted = noise.uniforms[:, 1] < rate

    def chosen(new: Tensor, old: Tensor) -> Tensor:
        return torch.where(accepted.reshape(-1, *[1] * (new.dim() - 1)), new, old)

    report = Report(error, rate, chosen(after, before), angle[:, 0].to(rate), count[:, 0].to(rate))
    return State(*map(chosen, trial, state)), chosen(halfway, state.latent), torch.stack(report, -1)


def _energy(state: State, momentum: Tensor) -> Tensor:
    return precise_sum(momentum.square(), -1) / 2 - state.log_density


def standard_log_density(points: Tensor) -> Tensor:
    return -(points.square().sum(-1) + points.shape[-1] * math.log(2 * math.pi)) / 2


class Tuning(NamedTuple):
    """Sets the step size and the length of a trajectory."""

    step_size: float = ADAPTATION.max_step / 2
    num_leaps: int = 3
    #: Every third transition takes steps a third as long, every ninth a ninth, and so on to this
    #: depth. That gets into a funnel's neck for far less than short steps throughout would cost.
    depth: int = 0

    @property
    def period(self) -> int:
        return 3**self.depth

    @property
    def can_deepen(self) -> bool:
        return self.depth < ADAPTATION.max_depth

    @property
    def mean_leaps(self) -> float:
        return self.num_leaps * (1 + 2 / 3 * self.depth)


class Move(NamedTuple):
    """What one transition of all chains showed."""

    #: The columns of a ``Report``.
    report: Tensor
    halfway: Tensor
    #: How many times shorter than usual its steps were.
    shortening: int
    #: A step under this size is among the shortest that there are; 0 unless any can be.
    shortest: float

    @property
    def tries(self) -> float:
        """How many chains take the shortest steps, on average."""
        return len(self.report) / 2 if self.shortest else 0

    def blocked(self) -> Tensor:
        """Say which chains took the shortest steps, and failed even so."""
        report = Report(*self.report.unbind(-1))
        return (report.error > BLOCKED) & (report.step_size < self.shortest)


class OutOfSteps(Exception):
    """Raised once the limit on gradient evaluations has been reached."""


class Budget:
    """The gradient evaluations that each chain has left.

    :param on_steps: Told of each transition's number of them.
    :param expect: Told how many more the draws should take, whenever that is estimated.
    """

    def __init__(
        self,
        steps: int,
        on_steps: Callable[[int], object] = lambda count: None,
        expect: Callable[[float], object] = lambda count: None,
    ) -> None:
        self.steps_left, self.on_steps, self.expect = steps, on_steps, expect

    def spend(self, steps: int) -> None:
        if steps > self.steps_left:
            raise OutOfSteps
        self.steps_left -= steps
        self.on_steps(steps)


def group_size(num_chains: int) -> int:
    """Give the size of the groups of chains that start from one draw, as nested R-hat needs."""
    largest = max(1, min(4, num_chains // 8), num_chains // 16)
    return next(size for size in range(largest, 0, -1) if num_chains % size == 0)


def _state_at(target: Target, metric: Metric | FixedShapeMetric, position: Tensor) -> State:
    log_density, gradient, latent = target.with_latents(metric.point(position))
    return State(log_density, position, metric.gradient_by_position(gradient), latent)


class Mover:
    """Makes transitions with torch."""

    def __init__(self, target: Target, like: Tensor) -> None:
        self.target, self.size = target, Size(like.new_zeros(()), like.new_zeros(()))
        self._sizes = (math.nan, 0)

    def __call__(
        self, metric: Metric, state: State, noise: Noise, step_size: float, num_steps: int
    ) -> tuple[State, Tensor, Tensor]:
        if self._sizes != (step_size, num_steps):
            self._sizes = step_size, num_steps
            self.size.step.fill_(step_size)
            self.size.half.fill_(num_steps // 2)
        return self._move(metric, state, noise, num_steps)

    def _move(
        self, metric: Metric, state: State, noise: Noise, num_steps: int
    ) -> tuple[State, Tensor, Tensor]:
        evaluate = partial(_state_at, self.target, metric)
        return transition(evaluate, partial(repeat, num_steps), state, noise, self.size)


class CompiledMover(Mover):
    """Makes a whole transition in one call of machine code."""

    def __init__(self, target: Target, like: Tensor, gradient: Compiled) -> None:
        super().__init__(target, like)
        self._metric = FixedShapeMetric(like)
        self.compiled = CompiledLoop(
            self._by_position, gradient, [*self._metric.tensors, *self.size]
        )

    def _move(
        self, metric: Metric, state: State, noise: Noise, num_steps: int
    ) -> tuple[State, Tensor, Tensor]:
        self._metric.hold(metric)
        self.compiled.times = num_steps
        *new, halfway, report = self.compiled(*state, *noise)
        return State(*new), halfway, report

    def _by_position(self, repeat: Repeat, *inputs: Tensor) -> list[Tensor]:
        evaluate = partial(_state_at, self.target, self._metric)
        state, noise = State(*inputs[:-2]), Noise(*inputs[-2:])
        new, halfway, report = transition(evaluate, repeat, state, noise, self.size)
        return [*new, halfway, report]


#: Past this many latents, torch is quicker at the metric's products. Past these counted seconds for
#: a gradient, its own cost no longer shows.
_MOST_COMPILED_LATENTS, _DEAREST_COMPILED_GRADIENT = 4096, 1e-3


def _mover_for(target: Target, like: Tensor) -> Mover:
    """Give the one mover that all chains on a target share, so that it is compiled only once."""
    if target.mover is None:
        gradient, target.mover = target.gradient_function, Mover(target, like)
        if (
            isinstance(gradient, Compiled)
            and gradient.kernel is not None
            and gradient.kernel.seconds(1) < _DEAREST_COMPILED_GRADIENT
            and len(like) <= _MOST_COMPILED_LATENTS
        ):
            target.mover = CompiledMover(target, like, gradient)
    return target.mover


class Chains:
    """A batch of Markov chains on one target.

    :param points: One for each chain, in the target's coordinates.
    """

    def __init__(self, target: Target, metric: Metric, points: Tensor, budget: Budget) -> None:
        self.target, self.metric, self.budget, self.count = target, metric, budget, len(points)
        self._transitions = 0
        self.state = self.evaluate(metric.position(points))
        self._mover = _mover_for(target, points[0])

    def evaluate(self, position: Tensor) -> State:
        return _state_at(self.target, self.metric, position)

    def log_weights(self, state: State) -> Tensor:
        """The posterior's unnormalised log density, less the standard normal's."""
        return state.log_density + self.metric.log_det() - standard_log_density(state.position)

    def change_metric(self, metric: Metric) -> None:
        """The chains stay where they are."""
        points, self.metric = self.metric.point(self.state.position), metric
        self.state = self.evaluate(metric.position(points))

    def advance(self, tuning: Tuning) -> Move:
        shortening = math.gcd(self._transitions + 1, tuning.period)
        count = tuning.num_leaps * shortening
        self.budget.spend(count)
        self._transitions += 1
        position, step_size = self.state.position, tuning.step_size / shortening
        noise = Noise(torch.randn_like(position), position.new_empty(self.count, 2).uniform_())
        self.state, halfway, report = self._mover(self.metric, self.state, noise, step_size, count)
        # The longer half of the steps is near the limit even where there is no obstacle.
        shortest = step_size * sum(_STEP_JITTER) / 2 if shortening == tuning.period else 0.0
        return Move(report, halfway, shortening, shortest)
