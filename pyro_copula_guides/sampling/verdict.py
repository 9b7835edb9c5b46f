"""Whether the chains' draws can be trusted."""

import math
from typing import NamedTuple

import torch

from ..diagnostics.margins import worst_margins
from ..model.sites import Values
from .settings import CHECKS
from .statistics import mixing


class Verdict(NamedTuple):
    r_hat: float = math.nan
    effective_size: float = math.nan
    problems: tuple[str, ...] = ()


def judge(draws: Values, group: int, diverging: float) -> Verdict:
    """:param draws: Of shape (draws, chains, ...).

    :param diverging: The share of transitions that diverged.
    """
    length, count = next(iter(draws.values())).shape[:2]
    if length < 4:  # each half of a chain needs a variance
        return Verdict()
    found = {name: mixing(x, group) for name, x in draws.items()}
    r_hats = {name: r_hat.nan_to_num(math.inf) for name, (r_hat, _) in found.items()}
    r_hat = float(torch.cat([each.flatten() for each in r_hats.values()]).max())
    size = float(torch.cat([each.flatten() for _, each in found.values()]).min())
    least, most = CHECKS.effective_range
    wanted = min(most, max(least, CHECKS.effective_share * length * count))
    problems = []
    if not r_hat <= CHECKS.max_r_hat:
        problems.append(f"R-hat is over {CHECKS.max_r_hat}: {worst_margins(r_hats, 1)}.")
    if not size >= wanted:
        problems.append(f"The effective sample size is under {wanted:.0f}.")
    if diverging > CHECKS.max_diverging:
        problems.append(f"{diverging:.1%} of transitions diverged.")
    return Verdict(r_hat, size, tuple(problems))
