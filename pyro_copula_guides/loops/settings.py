"""The tuned numbers of a user's own loop, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PaceSettings:
    #: Steps between two measurements of the units, and between two changes of pace.
    window: int = 20
    #: A pace waits for a whole pass over the batches, of up to this many steps.
    longest_window: int = 100
    #: A cold guide's least step falls by this factor in a window, from that of Pyro's guides.
    cooling: float = 0.93
    #: The share of an entry's trend that outlasts a window.
    memory: float = 0.8
    #: A window forgets this share of an entry's noise.
    forgetting: float = 0.5
    #: In standard errors. A pace doubles while its entry's trend is stronger.
    significance: float = 2.5
    #: A resting guide wakes at twice that, or at this many in one window. Its least pace then falls
    #: by this factor in each window.
    alarm: float = 3.8
    settling: float = 0.9
    #: If its mean makes up this share of a gradient's square, the optimum is many windows away.
    steady: float = 0.95
    #: The most pace of one entry, which only keeps it finite, and the most that all share.
    max_own: float = 1e8
    max_shared: float = 16.0
    #: At this rate, the jitter of a flat guide's 2.5% quantiles is about 0.03 standard deviations.
    #: A structured guide is still improving after its warm start, so it rests at the second.
    resting_rates: tuple[float, float] = (0.003, 0.01)
    #: A pace may always reach the step that Pyro's guide takes, at a rate within this range.
    rates: tuple[float, float] = (0.01, 0.05)
    #: A cold guide's steps grow with the rate only this far, or its log scales would overflow.
    highest_cold_rate: float = 0.3
    #: A gradient's usual size is the median over this many steps.
    recent_steps: int = 5
    #: A whole gradient this many times that size would stay in Adam's memory for good.
    wild: float = 30.0
    #: At this rate or less, the user wants nothing to move.
    idle_rate: float = 1e-5
    #: The path gradient takes over once no more than this share of the scales is still growing.
    growing_share: float = 0.6
    #: Of this many last steps, at most half may fail.
    watched_steps: int = 50


PACE = PaceSettings()
