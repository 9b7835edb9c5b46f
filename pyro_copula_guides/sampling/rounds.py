"""Rounds of draws, each longer than the last, until one passes its checks."""

import math
from dataclasses import dataclass, field

import torch

from ..density.vectorized import pick
from ..model.sites import Values
from .adaptation import warm_up
from .chains import Chains, OutOfSteps, Tuning
from .settings import CHECKS
from .verdict import judge

#: After too many divergences the step is halved. After slow mixing, trajectories get longer.
_LONGER, _MAX_LENGTH = 1.4, 8.0


@dataclass
class Round:
    """The draws and statistics are of shape (draws, chains, ...)."""

    draws: Values = field(default_factory=dict)
    stats: Values = field(default_factory=dict)
    length: int = 0
    transitions: int = 0
    divergences: int = 0
    r_hat: float = math.nan
    effective_size: float = math.nan
    problems: list[str] = field(default_factory=lambda: ["The chains were stopped early."])

    def keep(self, values: Values, stats: Values, capacity: int) -> None:
        for kept, new in [(self.draws, values), (self.stats, stats)]:
            for name, tensor in new.items():
                if name not in kept:
                    kept[name] = tensor.new_empty((capacity, *tensor.shape))
                kept[name][self.length] = tensor
        self.length += 1

    @property
    def diverges(self) -> bool:
        return self.divergences > CHECKS.max_diverging * self.transitions

    def judge(self, group: int) -> list[str]:
        """Work out the statistics, and say which of them fail."""
        share = self.divergences / max(1, self.transitions)
        verdict = judge(pick(self.draws, slice(self.length)), group, share)
        self.r_hat, self.effective_size, problems = verdict
        return list(problems)


def run_rounds(chains: Chains, group: int, length: int) -> Round:
    """The first round that passes. At the limit or after Ctrl-C, the last whole one if any."""
    finished, current, thinning, tuning = None, Round(), 1, Tuning()
    try:
        while True:
            tuning = warm_up(chains, tuning)
            if finished and length * thinning * tuning.num_leaps > chains.steps_left:
                return finished
            current = Round()
            for _ in range(length):
                stats = [chains.advance(tuning) for _ in range(thinning)]
                diverging = torch.stack([each["diverging"] for each in stats])
                current.transitions += diverging.numel()
                current.divergences += int(diverging.sum())
                last = stats[-1] | {"diverging": diverging.any(0)}
                current.keep(chains.target.values(chains.state.position), last, length)
            current.problems = current.judge(group)
            finished = current
            if not current.problems:
                return current
            if current.diverges:
                tuning = tuning._replace(max_step=tuning.step_size / 2)
            if len(current.problems) > current.diverges:
                thinning *= 2
                tuning = tuning._replace(length=min(_MAX_LENGTH, _LONGER * tuning.length))
    except (OutOfSteps, KeyboardInterrupt):
        if finished:
            return finished
    if not current.length:
        current.keep(chains.target.values(chains.state.position), {}, 1)
    current.problems += current.judge(group)
    return current
