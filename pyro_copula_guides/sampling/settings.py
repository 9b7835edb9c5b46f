"""The tuned numbers of the chains, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SizeSettings:
    #: For a model that runs draw by draw, and for any other. More chains are shorter, and the
    #: ordinary R-hat of short chains is high unless their draws are nearly independent.
    chains: tuple[int, int] = (8, 16)
    #: The defaults of the tools, which are those of Stan's four chains.
    num_samples: int = 4000
    target_accept: float = 0.8
    #: The default limit on gradients, over all chains. NUTS makes as many on a hard posterior.
    max_gradients: int = 2**21
    #: Fewer draws cannot show that the chains have mixed, so this many are made in any case.
    min_draws: int = 2000


SIZE = SizeSettings()


@dataclass(frozen=True)
class AdaptationSettings:
    #: A quarter turn gives an independent draw of a standard normal, and takes two such steps.
    max_step: float = 0.9
    #: As in NUTS, whose trees have about this many leaves at most.
    max_leaps: int = 1024
    #: Each chain's step is drawn from this range of multiples, so some get through tight spots.
    jitter: tuple[float, float] = (0.4, 1.3)
    #: The transitions between two changes of the tuning. At first there are this many, and each
    #: window is longer by the factor, up to this many transitions or this many numbers.
    window: int = 10
    growth: float = 1.25
    longest_window: int = 100
    window_numbers: int = 2**19
    #: A user's few chains take more, or the window could not show a variance.
    min_draws_per_window: int = 64
    #: The metric is fitted to the later windows, and to no more than this many, and of each to
    #: no more than this many transitions.
    pooled_windows: int = 4
    pooled_transitions: int = 20
    #: Where a dense metric would be too dear, it looks at this many directions.
    directions: int = 64
    #: A direction whose variance is within this factor of 1 is left alone, as that may be noise.
    min_stretch: float = 1.6
    #: A trajectory is long enough once it takes the slowest marginal this share of the way to an
    #: independent draw. Until then it grows while it is this much better than its first half.
    enough_jump: float = 0.65
    worthwhile_gain: float = 1.1
    #: Beginning and ending a transition costs about as much as this many of its steps.
    leaps_per_transition: float = 2.0
    #: Tuning goes on until it has cost this share of what the draws are expected to cost.
    warm_up_share: float = 0.25
    #: Chains get this many windows. If an effective draw still costs more gradients than the next
    #: number, other coordinates get as many.
    trial_windows: int = 8
    costly: float = 80.0
    #: A space without funnels is preferred at up to this many times the cost.
    cost_of_safety: float = 3.0
    #: In this many first windows, a chain that is stuck or far below the others joins another.
    rescue_windows: int = 3
    #: The shortest steps are a 27th of the usual ones, and a round takes them at least this often.
    max_depth: int = 3
    min_periods: int = 5


ADAPTATION = AdaptationSettings()


@dataclass(frozen=True)
class CheckSettings:
    max_r_hat: float = 1.02
    #: A little under ArviZ's 1.01, as that sees the latents on their own scales. To get there, the
    #: effective size of all transitions must be about the next share of the draws.
    max_ordinary_r_hat: float = 1.009
    expected_share: float = 0.5
    #: The effective sample size must be this share of the draws, within these limits. The lower
    #: limit keeps sampling noise in any marginal well under 0.2 standard deviations.
    effective_share: float = 0.21
    effective_range: tuple[int, int] = (600, 2000)
    #: The exact statistics are worked out for this many marginals, which a rough one picks.
    closely_checked: int = 64
    #: Of the transitions with the shortest steps, the first share may fail before yet shorter ones
    #: are tried, and the second if there are none. A few times as much mass is then out of reach.
    blocked: tuple[float, float] = (0.005, 0.015)
    #: If more of all transitions diverge, the chains leave the guide's noise whatever that costs.
    max_diverged: float = 0.03
    #: No chain's median may lie in a tail of one draw in this many, or in as many as the chains.
    finest_tail: int = 40
    #: A round that falls short by more than this factor counts as more tuning.
    max_shortfall: float = 3.0
    #: Any other is extended by this factor beyond what seems to be missing, so that once is enough.
    margin: float = 1.15
    #: Chains are given up if R-hat less 1 is over the first, and kept the second share of its
    #: value in the round before.
    hopeless: float = 0.5
    stalled: float = 0.7


CHECKS = CheckSettings()
