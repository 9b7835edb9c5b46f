"""Run the chains, and tune their step between the draws that are kept."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .kernel import Transition, transition
from .target import Target

#: A quarter turn gives an independent draw of a standard normal. Real targets like a bit more,
#: in at least two steps.
_MAX_STEP, _FIRST_LENGTH = 0.9, 1.8
_ACCEPTANCE = 0.8
_MAX_LEAPS = 64
#: Each chain's step is drawn from this range of multiples, so that some get through tight spots.
_JITTER = (0.4, 1.3)
_TUNING_BLOCK, _MIN_BLOCKS, _MAX_BLOCKS = 10, 3, 40
#: In standard deviations. Smaller misfits of the guide's location and log scale are left alone.
_MISFIT = 0.4
_STARTS_TRIED = 20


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
        self.step_size, self.max_step, self.length = 0.5, _MAX_STEP, _FIRST_LENGTH
        position = target.centre.new_empty(count, len(target.centre))
        is_bad = torch.ones(count, 1, dtype=torch.bool, device=position.device)
        for _ in range(_STARTS_TRIED):
            fresh = torch.randn_like(position[::group]).repeat_interleave(group, 0)
            position = torch.where(is_bad, fresh, position)
            is_bad = ~target(position).excess.isfinite().unsqueeze(-1)
            if not is_bad.any():
                break
        self.state = target(position.masked_fill(is_bad, 0.0))

    @property
    def num_leaps(self) -> int:
        return min(_MAX_LEAPS, math.ceil(self.length / self.step_size))

    def advance(self) -> dict[str, Tensor]:
        """One transition, and its statistics under ArviZ's names."""
        count = self.num_leaps
        if count > self.steps_left:
            raise OutOfSteps
        self.steps_left -= count
        step = min(self.step_size, self.length / count)
        steps = self.state.position.new_empty(len(self.state.position), 1).uniform_(*_JITTER) * step
        self.state, report = transition(self.target, self.state, steps, count)
        self.on_steps(count)
        extras = {
            "step_size": steps[:, 0],
            "n_steps": torch.full_like(report.diverging, count, dtype=torch.long),
        }
        return dict(zip(Transition._fields, report, strict=True)) | extras

    def tune(self) -> None:
        """Adapt the step, and move the noise's location and scale for as long as they are off."""
        for block in range(_MAX_BLOCKS):
            positions = []
            for _ in range(_TUNING_BLOCK):
                rate = float(self.advance()["acceptance_rate"].mean())
                gain = 1.5 if block < _MIN_BLOCKS - 1 else 0.5
                self.step_size *= math.exp(gain * (rate - _ACCEPTANCE))
                self.step_size = min(self.step_size, self.max_step)
                positions.append(self.state.position)
            recent = torch.cat(positions[_TUNING_BLOCK // 2 :])
            mean, sd = recent.mean(0), recent.std(0).clamp(min=0.1)
            # With few chains the estimates are noisy, so the largest of many must not count.
            noise = math.sqrt(2 * math.log(2 * len(mean)) / len(self.state.position))
            is_off = torch.maximum(mean.abs(), sd.log().abs()) > _MISFIT + noise
            if is_off.any():
                self.state = self.target.restandardize(self.state, mean * is_off, sd**is_off)
            elif block + 1 >= _MIN_BLOCKS:
                return
