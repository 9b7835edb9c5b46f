"""Many chains in one space, and the count of their gradient evaluations."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .kernel import State, transition
from .metric import Metric
from .settings import ADAPTATION
from .spaces import ModelSpace, NoiseSpace

_STARTS_TRIED = 20


class Tuning(NamedTuple):
    step_size: float = ADAPTATION.max_step / 2
    num_leaps: int = 3


class OutOfSteps(Exception):
    """The limit on gradient evaluations has been reached."""


class Budget:
    """The gradient evaluations that each chain has left.

    :param on_steps: Told of each transition's number of them.
    """

    def __init__(self, steps: int, on_steps: Callable[[int], object] = lambda count: None) -> None:
        self.steps_left, self.on_steps = steps, on_steps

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
    """:param points: One in ``space`` for each chain."""

    def __init__(self, space: ModelSpace, metric: Metric, points: Tensor, budget: Budget) -> None:
        self.space, self.metric, self.budget, self.count = space, metric, budget, len(points)
        self.state = self.evaluate(metric.position(points))

    @classmethod
    def from_guide(cls, space: NoiseSpace, count: int, budget: Budget) -> "Chains":
        """Start at draws of the guide at which the model can be evaluated."""
        group, points = group_size(count), 0 * space.noise(count)
        is_bad = torch.ones(count, 1, dtype=torch.bool, device=points.device)
        for _ in range(_STARTS_TRIED):
            points = space.noise(count // group).repeat_interleave(group, 0).where(is_bad, points)
            is_bad = ~space(points)[0].isfinite().unsqueeze(-1)
            if not is_bad.any():
                break
        standard = Metric.diagonal(torch.zeros_like(points[0]), torch.ones_like(points[0]))
        return cls(space, standard, points.masked_fill(is_bad, 0.0), budget)

    def evaluate(self, position: Tensor) -> State:
        log_density, gradient, latent = self.space(self.metric.point(position))
        return State(position, log_density, self.metric.gradient_by_position(gradient), latent)

    def change_metric(self, metric: Metric) -> None:
        """The chains stay where they are."""
        points, self.metric = self.metric.point(self.state.position), metric
        self.state = self.evaluate(metric.position(points))

    def advance(self, tuning: Tuning) -> tuple[dict[str, Tensor], Tensor]:
        """One transition: its statistics under ArviZ's names, and the latents halfway along."""
        self.budget.spend(tuning.num_leaps)
        steps = self.state.position.new_empty(self.count, 1).uniform_(*ADAPTATION.jitter)
        steps *= tuning.step_size
        self.state, report = transition(self.evaluate, self.state, steps, tuning.num_leaps)
        stats = report._asdict()
        stats["step_size"] = steps[:, 0]
        stats["n_steps"] = torch.full_like(report.diverging, tuning.num_leaps, dtype=torch.long)
        return stats, stats.pop("halfway")
