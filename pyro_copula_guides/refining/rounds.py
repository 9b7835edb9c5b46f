"""Rounds of draws, each longer than the last, until one passes its checks."""

import math
from dataclasses import dataclass, field

import torch

from ..diagnostics.margins import worst_margins
from ..model.sites import Values
from .chains import Chains, OutOfSteps
from .statistics import mixing

MAX_R_HAT = 1.02
#: The effective sample size must be this share of the draws, within these limits. The lower
#: limit keeps sampling noise in any margin well under 0.2 standard deviations.
_EFFECTIVE_SHARE, _MIN_EFFECTIVE, _MAX_EFFECTIVE = 0.2, 600, 2000
#: Chains that a funnel's neck keeps out diverge more often than this, or fail the other checks.
_MAX_DIVERGING = 0.005
#: After too many divergences, the step is cut by this factor.
_CAUTION = 0.5
_LONGER, _MAX_LENGTH = 1.4, 8.0
_MIN_DRAWS_TO_JUDGE = 4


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
        return self.divergences > _MAX_DIVERGING * self.transitions

    def judge(self, group: int) -> list[str]:
        """Work out the statistics, and say which of them fail."""
        if self.length < _MIN_DRAWS_TO_JUDGE:
            return []
        found = {name: mixing(x[: self.length], group) for name, x in self.draws.items()}
        r_hats = {name: r_hat.nan_to_num(math.inf) for name, (r_hat, _) in found.items()}
        self.r_hat = float(torch.cat([r_hat.flatten() for r_hat in r_hats.values()]).max())
        self.effective_size = float(torch.cat([size.flatten() for _, size in found.values()]).min())
        count = self.length * next(iter(self.draws.values())).shape[1]
        wanted = min(_MAX_EFFECTIVE, max(_MIN_EFFECTIVE, _EFFECTIVE_SHARE * count))
        problems = []
        if not self.r_hat <= MAX_R_HAT:
            problems.append(f"R-hat is over {MAX_R_HAT}: {worst_margins(r_hats, 1)}.")
        if not self.effective_size >= wanted:
            problems.append(f"The effective sample size is under {wanted:.0f}.")
        if self.diverges:
            problems.append(f"{self.divergences / self.transitions:.1%} of transitions diverged.")
        return problems


def run_rounds(chains: Chains, group: int, length: int) -> Round:
    """The first round that passes. At the limit or after Ctrl-C, the last whole one if any."""
    finished, current, thinning = None, Round(), 1
    try:
        while True:
            chains.tune()
            if finished and length * thinning * chains.num_leaps > chains.steps_left:
                return finished
            current = Round()
            for _ in range(length):
                stats = [chains.advance() for _ in range(thinning)]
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
                chains.max_step = _CAUTION * chains.step_size
            if len(current.problems) > current.diverges:
                thinning, chains.length = 2 * thinning, min(_MAX_LENGTH, _LONGER * chains.length)
    except (OutOfSteps, KeyboardInterrupt):
        if finished:
            return finished
    if not current.length:
        current.keep(chains.target.values(chains.state.position), {}, 1)
    current.problems += current.judge(group)
    return current
