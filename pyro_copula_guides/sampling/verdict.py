"""Whether the chains' draws can be trusted."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .chains import group_size
from .settings import CHECKS
from .statistics import mixing, suspects


class Obstacle(NamedTuple):
    """Failures with the shortest steps. Only these bias the draws, by keeping the chains out."""

    #: Of the transitions with those steps.
    share: float = 0.0
    #: The latent whose values differ most from the rest where a failure began.
    latent: int = 0

    @property
    def is_worth_curing(self) -> bool:
        return self.share > CHECKS.blocked[0]


class Verdict(NamedTuple):
    r_hat: float = math.nan
    effective_size: float = math.nan
    #: By what factor the chains would have to be longer.
    shortfall: float = math.inf
    problems: tuple[str, ...] = ()


def wanted_effective_size(num_draws: int) -> float:
    least, most = CHECKS.effective_range
    return min(most, max(least, CHECKS.effective_share * num_draws))


def judge(latent: Tensor, obstacle: Obstacle, site_at: Callable[[int], str]) -> Verdict:
    """:param latent: Unconstrained draws of shape (draws, chains, latents)."""
    length, count = latent.shape[:2]
    if length < 4:  # each half of a chain needs a variance
        return Verdict()
    checked = suspects(latent, CHECKS.closely_checked)
    r_hats, sizes = mixing(latent[..., checked], group_size(count))
    r_hats, sizes = r_hats.nan_to_num(math.inf), sizes.nan_to_num(1.0)
    r_hat, size, wanted = (
        float(r_hats.max()),
        float(sizes.min()),
        wanted_effective_size(length * count),
    )
    problems = []
    if r_hat > CHECKS.max_r_hat:
        site = site_at(int(checked[r_hats.argmax()]))
        problems.append(f"The chains disagree on site {site!r}, whose R-hat is {r_hat:.3f}.")
    if size < wanted:
        site = site_at(int(checked[sizes.argmin()]))
        problems.append(
            f"Site {site!r} mixes slowly: its effective sample size is {size:.0f}, and "
            f"{wanted:.0f} are needed."
        )
    if obstacle.share > CHECKS.blocked[1]:
        problems.append(
            f"Even with the shortest steps, {obstacle.share:.1%} of transitions diverged, which "
            f"biases the draws. That depends most on site {site_at(obstacle.latent)!r}."
        )
    shortfall = max(wanted / size, (r_hat - 1) / (CHECKS.max_r_hat - 1))
    return Verdict(r_hat, size, shortfall, tuple(problems))
