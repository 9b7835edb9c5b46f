"""The tuned numbers that several stages of a fit share, each with its reason."""

from dataclasses import dataclass

#: The pairs of draws that a flat guide needs for its locations, scales and correlation.
FLAT_PAIRS = 16


@dataclass(frozen=True)
class ApproachSettings:
    """The first stage, which places the guide by L-BFGS."""

    #: The widest that it makes a bounded latent, in unconstrained space, for each root of a pair.
    widest: float = 0.5
    #: A small flat guide next takes this many steps of Newton's method. Each may widen a direction
    #: by the last factor, which is about as far as float32 can see.
    newton_steps: int = 4
    max_widening: float = 100.0


APPROACH = ApproachSettings()


@dataclass(frozen=True)
class StepSettings:
    """Adam, and the windows of steps after which its progress is judged."""

    #: In standard deviations of the guide.
    first_rate: float = 0.3
    #: Long enough to average over. A later stage gains slowly, and gets twice that.
    first_window: int = 40
    #: Paired estimates behind each judgement; fewer leave its noise unknown.
    comparisons: int = 6


STEPS = StepSettings()


@dataclass(frozen=True)
class WarmStartSettings:
    """The share of ``fit`` that a guide's first training call takes."""

    #: Its budget is the counted cost of this many of the user's steps, or of this many passes over
    #: the batches if that is more. With the finding of structure, it stays within these counted
    #: seconds, which leave out about a fifth of the work.
    steps: int = 300
    passes: int = 3
    max_seconds: float = 8.0


WARM_START = WarmStartSettings()
