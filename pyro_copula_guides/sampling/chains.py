"""Many chains, and the count of their gradient evaluations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .kernel import Transition, transition
from .settings import ADAPTATION
from .target import Target

_STARTS_TRIED = 20


class Tuning(NamedTuple):
    step_size: float = ADAPTATION.max_step / 2
    max_step: float = ADAPTATION.max_step
    length: float = ADAPTATION.first_length

    @property
    def num_leaps(self) -> int:
        return min(ADAPTATION.max_leaps, math.ceil(self.length / self.step_size))


class OutOfSteps(Exception):
    """The limit on gradient evaluations has been reached."""


class Chains:
    """:param group: Chains start in groups of this size from one draw, as nested R-hat needs.

    :param on_steps: Told of each transition's number of gradient evaluations.
    """

    def __init__(
        self,
        target: Target,
        count: int,
        group: int,
        max_steps: int,
        on_steps: Callable[[int], object],
    ) -> None:
        self.target, self.steps_left, self.on_steps = target, max_steps, on_steps
        position = target.centre.new_empty(count, len(target.centre))
        is_bad = torch.ones(count, 1, dtype=torch.bool, device=position.device)
        for _ in range(_STARTS_TRIED):
            fresh = torch.randn_like(position[::group]).repeat_interleave(group, 0)
            position = torch.where(is_bad, fresh, position)
            is_bad = ~target(position).excess.isfinite().unsqueeze(-1)
            if not is_bad.any():
                break
        self.state = target(position.masked_fill(is_bad, 0.0))

    def advance(self, tuning: Tuning) -> dict[str, Tensor]:
        """One transition, and its statistics under ArviZ's names."""
        count = tuning.num_leaps
        if count > self.steps_left:
            raise OutOfSteps
        self.steps_left -= count
        step = min(tuning.step_size, tuning.length / count)
        steps = (
            self.state.position.new_empty(len(self.state.position), 1).uniform_(*ADAPTATION.jitter)
            * step
        )
        self.state, report = transition(self.target, self.state, steps, count)
        self.on_steps(count)
        extras = {
            "step_size": steps[:, 0],
            "n_steps": torch.full_like(report.diverging, count, dtype=torch.long),
        }
        return dict(zip(Transition._fields, report, strict=True)) | extras
