"""How many chains to run, and for how long at most."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import MAX_KEPT, check_memory
from ..density.target import ModelTarget, Target
from ..fitting.guide import VectorGuide
from ..sampling.adaptation import Warmup
from ..sampling.chains import Budget, Chains, group_size
from ..sampling.metric import Metric
from ..sampling.settings import SIZE
from .charts import GuideNoise

_STARTS_TRIED = 20
#: About what the states and statistics of one chain hold, whatever the model's size.
_NUMBERS_BESIDE_A_CHAIN = 2**10


class Plan(NamedTuple):
    num_chains: int
    #: The draws to keep, and the most gradient evaluations, for each chain.
    length: int
    max_steps: int
    target_accept: float
    #: Whether the user has chosen the most gradient evaluations.
    is_limited: bool

    @classmethod
    def for_model(
        cls,
        target: ModelTarget,
        num_samples: int,
        num_chains: int | None = None,
        max_steps: int | None = None,
        target_accept: float = 0.8,
    ) -> "Plan":
        check_memory(num_chains or 0, target.full_size + _NUMBERS_BESIDE_A_CHAIN, "num_chains")
        count = num_chains or _count_chains(target, num_samples)
        each = sum(value.numel() for value in target.example.values())
        draws = max(num_samples, min(SIZE.min_draws, MAX_KEPT // each))
        steps = max_steps or SIZE.max_gradients // min(count, SIZE.chains[1])
        length = max(4, math.ceil(draws / count))
        return cls(count, length, steps, float(target_accept), max_steps is not None)

    def warmup(self, target: ModelTarget, parts: list[VectorGuide], budget: Budget) -> Warmup:
        """Untuned chains, at draws of a guide."""
        chart = GuideNoise(parts)
        in_noise = target.through(chart)
        points = _usable_draws(in_noise, chart, self.num_chains)
        standard = Metric.diagonal(torch.zeros_like(points[0]), torch.ones_like(points[0]))
        chains = Chains(in_noise, standard, points, budget)
        return Warmup(chains, self.target_accept, self.length)


def _usable_draws(target: Target, chart: GuideNoise, count: int) -> Tensor:
    """Noise at which the model can be evaluated, the same for each group of chains."""
    group, points = group_size(count), 0 * chart.noise(count)
    is_bad = torch.ones(count, 1, dtype=torch.bool, device=points.device)
    for _ in range(_STARTS_TRIED):
        points = chart.noise(count // group).repeat_interleave(group, 0).where(is_bad, points)
        is_bad = ~target(points)[0].isfinite().unsqueeze(-1)
        if not is_bad.any():
            break
    return points.masked_fill(is_bad, 0.0)


def _count_chains(target: ModelTarget, num_samples: int) -> int:
    """A multiple of the least number, and if possible one that shares the draws evenly."""
    least, most = SIZE.chains
    affordable = SIZE.numbers_per_step // target.full_size
    if target.loop_reason:  # each chain then costs as much as the first
        affordable = least
    counts = range(max(least, min(most, affordable // least * least)), 0, -least)
    return next((n for n in counts if num_samples % n == 0 and 2 * n >= counts[0]), counts[0])
