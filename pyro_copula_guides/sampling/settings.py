"""The tuned numbers of the chains."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Adaptation:
    #: A quarter turn gives an independent draw of a standard normal. Real targets like a bit
    #: more, in at least two steps.
    first_length: float = 1.8
    max_step: float = 0.9
    max_leaps: int = 64
    #: Each chain's step is drawn from this range of multiples, so some get through tight spots.
    jitter: tuple[float, float] = (0.4, 1.3)
    #: In transitions. With many chains, this many give a step size.
    window: int = 10
    max_windows: int = 40
    #: In standard deviations. Smaller misfits of the guide's location and log scale are left alone.
    misfit: float = 0.4


@dataclass(frozen=True)
class Checks:
    max_r_hat: float = 1.02
    #: The effective sample size must be this share of the draws, within these limits. The lower
    #: limit keeps sampling noise in any marginal well under 0.2 standard deviations.
    effective_share: float = 0.2
    effective_range: tuple[int, int] = (600, 2000)
    #: Chains that a funnel's neck keeps out diverge more often than this, or fail the other checks.
    max_diverging: float = 0.005


ADAPTATION, CHECKS = Adaptation(), Checks()
