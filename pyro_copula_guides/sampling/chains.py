"""Many chains in one space, and the count of their gradient evaluations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import Target
from .kernel import State, standard_log_density, transition
from .metric import Metric
from .settings import ADAPTATION


class Tuning(NamedTuple):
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

    #: Under ArviZ's names.
    stats: dict[str, Tensor]
    halfway: Tensor
    #: How many times shorter than usual its steps were.
    shortening: int
    #: Which chains took the shortest steps there are, and which failed even so.
    is_shortest: Tensor
    blocked: Tensor


class OutOfSteps(Exception):
    """The limit on gradient evaluations has been reached."""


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
    """Chains start in groups of this size from one draw, as nested R-hat needs."""
    largest = max(1, min(4, num_chains // 8), num_chains // 16)
    return next(size for size in range(largest, 0, -1) if num_chains % size == 0)


class Chains:
    """:param points: One for each chain, in the target's coordinates."""

    def __init__(self, target: Target, metric: Metric, points: Tensor, budget: Budget) -> None:
        self.target, self.metric, self.budget, self.count = target, metric, budget, len(points)
        self._transitions = 0
        self.state = self.evaluate(metric.position(points))

    def evaluate(self, position: Tensor) -> State:
        log_density, gradient, latent = self.target.with_latents(self.metric.point(position))
        return State(position, log_density, self.metric.gradient_by_position(gradient), latent)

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
        jitter = self.state.position.new_empty(self.count, 1).uniform_(*ADAPTATION.jitter)
        steps = jitter * (tuning.step_size / shortening)
        self.state, report = transition(self.evaluate, self.state, steps, count)
        stats = report._asdict()
        stats["step_size"] = steps[:, 0]
        stats["n_steps"] = torch.full_like(report.diverging, count, dtype=torch.long)
        # The longer half of the steps is near the limit even where there is no obstacle.
        is_shortest = (jitter[:, 0] < sum(ADAPTATION.jitter) / 2) & (shortening == tuning.period)
        halfway, blocked = stats.pop("halfway"), stats.pop("blocked") & is_shortest
        return Move(stats, halfway, shortening, is_shortest, blocked)
