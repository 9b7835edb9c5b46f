"""The tuned numbers of the chains."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SizeSettings:
    #: The chains are as many as keep the model's tensors about this large, within these limits.
    #: Beyond that a chain costs as much as the first, and its tuning is wasted.
    numbers_per_step: int = 2**17
    chains: tuple[int, int] = (8, 80)
    #: The default limit on gradients, over all chains. NUTS makes as many on a hard posterior.
    max_gradients: int = 2**21
    #: Fewer draws cannot show that the chains have mixed, so this many are made in any case.
    min_draws: int = 2000


@dataclass(frozen=True)
class AdaptationSettings:
    #: A quarter turn gives an independent draw of a standard normal, and takes two such steps.
    max_step: float = 0.9
    #: As in NUTS, whose trees have about this many leaves at most.
    max_leaps: int = 1024
    #: Each chain's step is drawn from this range of multiples, so some get through tight spots.
    jitter: tuple[float, float] = (0.4, 1.3)
    #: The transitions between two changes of the tuning. Twice as many gain nothing.
    window: int = 10
    #: A user's few chains take more, or the window could not show a variance.
    min_draws_per_window: int = 64
    #: The metric is fitted to the later windows, and to no more than this many.
    pooled_windows: int = 4
    #: Up to this size the metric may stretch any direction. Beyond, it looks at this many.
    max_dense: int = 256
    directions: int = 64
    #: A direction whose variance is within this factor of 1 is left alone, as that may be noise.
    min_stretch: float = 1.6
    #: A trajectory is long enough once it takes the slowest marginal this share of the way to an
    #: independent draw. Until then it grows while it is this much better than its first half.
    enough_jump: float = 0.65
    worthwhile_gain: float = 1.1
    #: Tuning goes on until it has cost this share of what the draws are expected to cost.
    warm_up_share: float = 0.25
    #: The guide's noise gets this many windows. If an effective draw still costs more of the
    #: model's gradients than the next number, the model's own space gets as many.
    trial_windows: int = 8
    costly: float = 250.0
    #: A space without funnels is preferred at up to this many times the cost.
    cost_of_safety: float = 3.0
    #: In this many first windows, a chain that is stuck or far below the others joins another.
    rescue_windows: int = 3
    #: The shortest steps are a 27th of the usual ones, and a round takes them at least this often.
    max_depth: int = 3
    min_periods: int = 5


@dataclass(frozen=True)
class CheckSettings:
    max_r_hat: float = 1.02
    #: The effective sample size must be this share of the draws, within these limits. The lower
    #: limit keeps sampling noise in any marginal well under 0.2 standard deviations.
    effective_share: float = 0.21
    effective_range: tuple[int, int] = (600, 2000)
    #: The exact statistics are worked out for this many marginals, which a rough one picks.
    closely_checked: int = 64
    #: Of the transitions with the shortest steps, the first share may fail before yet shorter ones
    #: are tried, and the second if there are none. A few times as much mass is then out of reach.
    blocked: tuple[float, float] = (0.005, 0.015)
    #: A round that falls short by more than this factor counts as more tuning.
    max_shortfall: float = 3.0
    #: Any other is extended by this factor beyond what seems to be missing, so that once is enough.
    margin: float = 1.15
    #: Chains are given up if R-hat less 1 is over the first, and kept the second share of its
    #: value in the round before.
    hopeless: float = 0.5
    stalled: float = 0.7


@dataclass(frozen=True)
class TemperingSettings:
    #: Each stage keeps this share of the effective size, and then makes this many moves.
    kept_share: float = 0.7
    moves: int = 6
    #: Enough for unscaled regressions. The last stage goes all the way, however far that is.
    max_stages: int = 80
    #: This many points tell how far a stage may go.
    points_to_schedule: int = 1024
    #: This share of the moves takes a whole difference. The others take a uniform fraction to this
    #: power, as most differences between narrow modes are far too long.
    jump_share: float = 0.2
    short_step_power: float = 2.0
    #: Relative, in each coordinate of a short step.
    noise: float = 0.05
    #: A finished population must not widen by more than this factor.
    max_growth: float = 1.05


SIZE, ADAPTATION, CHECKS, TEMPERING = (
    SizeSettings(),
    AdaptationSettings(),
    CheckSettings(),
    TemperingSettings(),
)
