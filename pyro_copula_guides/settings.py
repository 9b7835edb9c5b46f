"""The tuned numbers, each with its reason, in the order of the layers that use them.

``python -m benchmarks.quick --set GROUP.field=value`` shows what changing one of them does.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """Those that several layers share."""

    #: The Python in a step takes about as long as handling this many numbers. So further draws and
    #: chains are nearly free until the model's tensors are this large.
    numbers_per_step: int = 2**17
    #: The most numbers that a summary keeps of its draws, which is 64 MB in float32.
    numbers_held: int = 2**24
    #: Up to this many latents, a dense matrix and Newton's method cost little.
    max_dense: int = 256
    #: Up to this many, a few Hessians can be afforded.
    max_hessian: int = 1024
    #: On a normal posterior, one step of Newton's method is exact.
    newton_steps: int = 12
    #: Enough points to show a population's centre and spread, its peaks, and its tails.
    few_points: int = 128
    some_points: int = 384
    many_points: int = 1024
    #: A wrong result may by chance be right at one point, but hardly at this many.
    test_points: int = 3
    #: Whatever is random, even a small minibatch, will not repeat in this many runs.
    reruns: int = 8
    #: Relative, for what float32 leaves of a sum or a rescaling.
    rounding: float = 1e-5
    #: A spread is kept above the first and a gradient below the second, so that float32 holds all
    #: that is worked out from them.
    least_spread: float = 1e-20
    max_gradient: float = 1e12


LIMITS = Limits()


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


@dataclass(frozen=True)
class TemperingSettings:
    #: Each stage keeps this share of the effective size, and then makes this many moves.
    kept_share: float = 0.7
    moves: int = 6
    #: Enough for unscaled regressions. The last stage goes all the way, however far that is.
    max_stages: int = 80
    #: This share of the moves takes a whole difference. The others take a uniform fraction to this
    #: power, as most differences between narrow modes are far too long.
    jump_share: float = 0.2
    short_step_power: float = 2.0
    #: Relative, in each coordinate of a short step.
    noise: float = 0.05
    #: A finished population must not widen by more than this factor.
    max_growth: float = 1.05


TEMPERING = TemperingSettings()


@dataclass(frozen=True)
class SearchSettings:
    #: A basin that draws a tenth of the starts is then missed once in thirty searches.
    starts: int = 32
    #: Fewer starts are made where a step would handle more numbers than this. Below an eighth of
    #: the usual count, the search is skipped.
    numbers_per_step: int = 2**19
    #: A compiled model may handle this many times as many, as long as they are not latents.
    compiled_gain: int = 16
    #: Up to this many latents a population is tempered, in this many independent runs. It has this
    #: many points for each start.
    max_tempered: int = 16
    runs: int = 4
    points_per_start: int = 64
    #: About what the points of one start hold, whatever the model's size.
    numbers_beside_a_start: int = 2**12
    #: Beside it, up to this many points for each start take this many steps uphill. They feel the
    #: density over this share of the prior's spread, and are one peak within this many times that.
    uphill_per_start: int = 192
    uphill_steps: int = 30
    first_scale: float = 0.003
    apart: float = 10.0
    #: Runs of the model that show how its priors depend on each other.
    prior_runs: int = 16
    #: The spread of a prior that says nothing, and the degrees of freedom of the wide start.
    vague: float = 10.0
    degrees: float = 3.0
    #: A narrow part of a start is fitted to this many neighbours, and then widened by this factor.
    neighbours: int = 12
    widening: float = 1.5
    #: Half of the starts are each the likeliest of this many draws, which finds narrow basins.
    draws_per_start: int = 16
    #: The starts take turns to be spread this many times as widely as the prior, within this
    #: limit. A mode may lie in a prior's tail, and most draws of a vague prior are useless.
    spreads: tuple[tuple[float, float], ...] = ((1.0, 1e4), (1.0, 2.0), (3.0, 1e4), (3.0, 10.0))
    #: One rough fit in this many begins wider than the priors. The others begin narrow.
    wide_every: int = 8
    #: Adam's steps, and its first and last rate in units of the prior's spread.
    steps: int = 100
    rates: tuple[float, float] = (0.2, 0.01)
    #: L-BFGS then follows ridges for at most this many steps.
    polish_steps: int = 150
    #: Fits are compared by the median of this many estimates, and a valley is sought at this many
    #: points between them.
    estimates: int = 4
    points_on_a_path: int = 16
    #: In nats. Across a shallower dip, importance weights and chains both see the other side.
    valley_depth: float = 1.0
    #: In nats. A mode this far below the best has no mass, even allowing for a rough estimate.
    negligible: float = 20.0
    #: In nats. Where an evidence has a larger error, the rough fits' ELBOs are compared instead.
    max_error: float = 2.0
    #: Chains explore no more modes than the first number to choose a start, or the second in all.
    #: Each value of the discrete latents that gets a fit of its own counts as a mode.
    max_explored: int = 3
    max_modes: int = 8
    #: Those chains get a trial's windows of tuning, within this many steps.
    chain_steps: int = 600


SEARCH = SearchSettings()


@dataclass(frozen=True)
class MassSettings:
    """When mass counts as missing from some draws."""

    #: One point of a population alone proves nothing.
    min_points: int = 3
    #: The least and the most draws that they are compared with, in about this many differences.
    draws: tuple[int, int] = (192, 1536)
    numbers: int = 2**25
    #: A point is outside if it is this many times further from the draws than this quantile of
    #: their own distances. Then about one in a thousand of the draws themselves would be.
    radius: float = 1.5
    level: float = 0.99
    #: It matters beyond this share, or if it moves a marginal by this many standard deviations.
    #: Both are half of what a verdict allows, as they are estimates.
    max_share: float = 0.03
    max_shift: float = 0.1
    #: An error that is judged from four runs is exceeded by this factor once in a hundred times.
    standard_errors: float = 4.5
    #: In nats, beyond those: the most by which a population may outweigh the draws.
    max_excess: float = 0.1
    #: Draws must give each part that has been weighed this share of its mass at least.
    least_weight: float = 0.5
    #: To tell peaks apart, points get links to the neighbours of these ranks.
    #: A link is tested at shares of its length that periodic modes do not line up with.
    links: tuple[int, ...] = (0, 1, 2, 4, 8, 16, 32)
    stops: tuple[float, ...] = (0.21, 0.47, 0.73)


MASS = MassSettings()


@dataclass(frozen=True)
class CopySettings:
    """When a mode counts as a copy of another."""

    #: The most invariants of each kind that are compared.
    terms: int = 32
    #: Wider than for missing mass, since the draws may come from a guide with light tails.
    radius: float = 2.0
    #: This many points are followed to their peaks.
    checked: int = 6
    #: To count the copies, this many are. Each has at least an even chance to show a way of
    #: relabelling that is still unknown.
    followed: int = 16
    #: The model's arguments are moved by up to this many of their own standard deviations.
    jitter: float = 0.5
    #: In standard deviations: the steps that measure curvature, and how well two peaks must agree.
    probe: float = 0.1
    #: In nats. Peaks that differ in height by more than this would change the modes' shares.
    height: float = 0.02
    #: In standard deviations. Where there is no peak, the invariants' means must agree this well.
    max_gap: float = 2.0
    #: In standard deviations. A latent that differs by more between two modes has moved.
    moved: float = 5.0


COPIES = CopySettings()


@dataclass(frozen=True)
class ScaleSettings:
    """How a scale is tried at other sizes."""

    #: Each size takes a Hessian, so a model goes without if one would handle more numbers.
    max_numbers: int = 2**22
    #: A scale's site has no more entries than this, and no more scales than this are tried.
    max_site_size: int = 3
    max_scales: int = 4
    #: A scale that starts below this may hide what depends on it.
    tiny: float = 0.01
    #: In its log. One step of Newton's method keeps up with such a change.
    step: float = 0.5
    max_steps: int = 80
    #: In nats. The steps end this far below the highest so far.
    deepest: float = 50.0
    #: In nats. They also end where rounding changes the log density by this much.
    max_noise: float = 0.25
    #: In nats. Without a valley between them, another size must be this much better.
    least_rise: float = 5.0
    #: The most by which one step may widen a direction, which keeps a flat one from running away.
    max_widening: float = 10.0
    #: The spread given to the latents that are held, so that chains can start from there.
    jitter: float = 0.03


SCALES = ScaleSettings()


@dataclass(frozen=True)
class StructureSettings:
    #: Each global adds a feature to every other latent's regression.
    max_globals: int = 32
    #: Enough for a second-order walk, or a level with a slope, to lose no link.
    max_neighbours: int = 8
    #: A hub has at least this share of all latents as neighbours, and twice the usual number.
    hub_share: float = 0.05
    #: With this many members a site is a level of a hierarchy, not a handful of parameters.
    min_level: int = 4
    #: Up to here each latent is moved alone. Beyond, the cost grows as ``size * log(size)``.
    max_moved_alone: int = 5000
    #: The largest site that is turned to its principal axes, which takes its size squared numbers.
    max_turned: int = 512
    #: A partial correlation. Weaker dependence in a dense graph is left to the correlation matrix.
    min_link: float = 0.3
    #: A latent is a scale if one of its standard deviations changes others' precisions this much.
    min_precision_change: float = 0.3
    #: A site's sum counts as constrained if this share of its precision ties all pairs alike.
    min_shared: float = 0.8
    #: How far a latent is moved. The probed point is jittered by a fifth of that, so that a move
    #: crosses any kink between two latents.
    move: float = 0.5
    #: Moves are shrunk by these in turn, as a model of unscaled data can overflow.
    shrinks: tuple[float, ...] = (1.0, 1e-2, 1e-4, 1e-6)
    #: A latent that two thirds of this many random sets of this size move is a hub.
    hub_probes: int = 32
    #: With up to four neighbours, over 99% of the links are alone in their set in some round.
    rounds: int = 3
    #: The share of unexplained changes up to which the links count as all found.
    max_unexplained: float = 0.01


STRUCTURE = StructureSettings()


@dataclass(frozen=True)
class EffortSettings:
    """How many draws and steps a fit takes."""

    #: The pairs of draws that a flat guide needs for its locations, scales and correlation.
    flat_pairs: int = 16
    #: Its shapes and slant trade off along flat valleys, which take longer strides and so more
    #: pairs: up to the first number, within one part in the second of those that a step can afford.
    most_flat_pairs: int = 128
    free_share: int = 4
    #: Funnels make noisy gradients, so a structured guide takes up to this many pairs while they
    #: are nearly free, which is while the pairs times the latents stay under the next number.
    structured_pairs: int = 64
    latents_times_pairs: int = 2**13
    #: The default limit on steps. With subsampled latents, it is at least a fifth of this many
    #: sweeps over them.
    max_steps: int = 10_000
    #: Where passes are long, it is also this many of the first windows.
    max_windows: int = 30


EFFORT = EffortSettings()


@dataclass(frozen=True)
class ApproachSettings:
    """The first stage, which places the guide by L-BFGS."""

    #: Enough for unscaled regressions; what is left after that, Adam does as quickly.
    max_steps: int = 1000
    #: Under a budget, it stops once this share has been spent.
    budget_share: float = 0.65
    #: It stops once this many gains add up to less than twice as many tolerances.
    patience: int = 10
    #: A collapsing scale costs little, so without this limit any large gain would carry it along.
    max_log_scale_step: float = 2.0
    #: The widest that it makes a bounded latent, in unconstrained space, for each root of a pair.
    widest: float = 0.5
    #: In standard deviations. Mirrored draws would never leave a point of symmetry without it.
    nudge: float = 0.3
    #: A small flat guide then takes this many steps of Newton's method. Each may widen a direction
    #: by the last factor, which is about as far as float32 can see.
    newton_steps: int = 4
    max_widening: float = 100.0


APPROACH = ApproachSettings()


@dataclass(frozen=True)
class SignSettings:
    """The first stage if latents lie in several subsampled plates."""

    #: For log scales and for parameters of unknown units. A location starts with its own spread.
    first_step: float = 0.1
    #: Steps grow faster than Rprop's usual 1.2, to cross unscaled data. With random signs they
    #: must still shrink.
    growth: float = 1.35
    shrinkage: float = 0.5
    #: In standard deviations. Noise must not freeze a location that will have to move later.
    shortest_step: float = 0.1
    #: The same for a log scale, and the most that keeps its draws out of trouble.
    log_scale_steps: tuple[float, float] = (0.02, 0.5)
    #: A latent is moving while its location's step is over a standard deviation, or its log scale's
    #: is over this. The stage stops once fewer than a share have moved for some sweeps in a row.
    calm_scale: float = 0.2
    moving_share: float = 0.1
    patience: int = 4


SIGNS = SignSettings()


@dataclass(frozen=True)
class StepSettings:
    """Adam, and the windows of steps after which its progress is judged."""

    #: Shorter than torch's defaults: in whitened coordinates there is little to remember.
    momentum: float = 0.6
    #: A longer stride forgets its momentum more slowly, by this power. At 1, stiff directions ring.
    stride_power: float = 0.7
    memory: float = 0.98
    #: A gradient is clipped to this many times its usual size, or one wild draw would freeze it.
    outlier: float = 10.0
    #: In standard deviations of the guide.
    first_rate: float = 0.3
    #: A fit that goes wrong at this rate is not going wrong because of the rate.
    last_rate: float = 1e-4
    #: A plateau halves the rate. A loss shows that it was far too high, and cuts it by this.
    cut_after_loss: float = 3.0
    #: A gain wins some of that back. Without this, a sparse prior's early losses slow all the rest.
    recovery: float = 1.3
    #: Long enough to average over. A later stage gains slowly, and gets twice that.
    first_window: int = 40
    #: A slant's direction is tried for this many steps, of which the first half let the rest adapt.
    trial_window: int = 30
    #: Under a budget, the steps end at this share, which leaves enough to judge them.
    budget_share: float = 0.9
    #: Over this last share of them, a structured guide's rate falls to this share of itself.
    cooling_share: float = 0.8
    coolest: float = 0.05
    #: The last estimate of the ELBO takes this many batches.
    final_batches: int = 16
    #: Paired estimates behind each judgement; fewer leave its noise unknown.
    comparisons: int = 6
    #: With more subsampled latents, half as many do, and the fit ends one window sooner.
    many_latents: int = 10**5
    #: Measuring the whitening costs about as much as three steps.
    steps_per_refresh: int = 10
    #: In nats. A smaller gain is not worth another window.
    tolerance: float = 0.005
    #: In nats. A fit whose windows gain more than this is still far from the posterior.
    slow_gain: float = 2.0
    #: In nats. A state this far below the best so far is never kept, whatever else speaks for it.
    max_fall: float = 10.0
    #: The same for the mean, which one draw of a heavy tail often lowers by hundreds.
    wild_fall: float = 1000.0


STEPS = StepSettings()


@dataclass(frozen=True)
class MoveSettings:
    """Limits on how far each kind of parameter moves."""

    #: For a parameter of unknown units. It suits a network's weights, and others outgrow it.
    first_unit: float = 0.03
    #: Such a unit grows by this share while its gradient keeps its sign, up to this share of the
    #: parameter's size. A drift of a fifth of that shrinks it where the gradient is pure noise.
    unit_growth: float = 0.1
    #: The ELBO is nearly flat in a short slant, so its natural gradient is held to this multiple.
    slant_gain: float = 30.0
    #: Noise in a factor's entries adds up to a spurious correlation past this many latents.
    max_undamped_rows: float = 900
    #: Many factors at once grow too slowly to show a gain, so each stage doubles their number.
    first_factors: int = 32
    #: Noise in the regression's weights adds up over the latents and pins the globals, so the rate
    #: times the squared gradient is held to this.
    max_jitter: float = 3.0
    #: Every latent's regression depends on the hidden units, so they move slowly.
    hidden_rate: float = 0.02
    #: A follower's weights overlap with each other and with its regression, so they move slowly.
    following_rate: float = 0.5
    #: Where successive hidden units on one global bend, in its standard deviations.
    knots: tuple[float, ...] = (0.0, -1.5, 1.5, -0.75, 0.75, -2.25, 2.25, -3.0)
    #: Each unit also depends this much on the other globals, or a long walk's step ends too narrow.
    hidden_mixing: float = 0.3
    #: Up to this many latents, each gets a whitening of its own. It takes features^2 numbers.
    max_own_whitenings: int = 4096
    #: Relative. Hidden units are often nearly linear.
    ridge: float = 0.03
    #: In median deviations. Draws this far below the median keep their importance weight of 1, or
    #: nothing holds a tail out of a funnel, and a warm start there is given up for its wild draws.
    far_off: float = 5.0


MOVES = MoveSettings()


@dataclass(frozen=True)
class UnitSettings:
    """The units in which a user's own optimiser moves a guide."""

    #: In standard deviations of the guide. Rates from 0.003 to 0.05 then all keep a good fit.
    step: float = 0.25
    #: The longest steps to which a pace leads: in standard deviations, and in a log scale.
    longest_location: float = 0.5
    longest_log_scale: float = 0.05
    #: Jitter in a shape now and then throws a tail to where the model overflows.
    shape: float = 0.2
    #: A latent is tied closely if the others leave it less than this share of its spread.
    tied: float = 0.7
    #: Jitter in the correlation adds up over m latents, so its step is cut by this over sqrt(m).
    correlation_reach: float = 2.0
    #: The same jitter in the regression pins the globals, and all latents share the hidden units.
    weights: float = 0.01
    hidden: float = 0.002
    #: In standard deviations, the longest step to which the pace of those weights leads.
    longest_weights: float = 0.005
    #: A hidden unit's output has a variance of about 1 where it is used.
    idle_ridge: float = 0.3
    #: Jitter in all other latents adds up to a steady pull on the globals, so those move slowly.
    global_pace: float = 0.05
    #: The fewest draws that measure the sizes of the regression's inputs.
    min_probes: int = 8


UNITS = UnitSettings()


@dataclass(frozen=True)
class WarmStartSettings:
    """The share of ``fit`` that a guide's first training call takes."""

    #: Its budget is the counted cost of this many of the user's steps, or of this many passes over
    #: the batches if that is more. With the finding of structure, it stays within these counted
    #: seconds, which leave out about a fifth of the work.
    steps: int = 300
    passes: int = 3
    max_seconds: float = 8.0
    #: The finding of structure may take this share of those, and the search for modes this share
    #: of the budget. A search evaluates the model about this many times.
    structure_share: float = 0.4
    search_share: float = 0.5
    search_steps: int = 400
    #: The most numbers in a step of the search for modes.
    search_size: int = 2**16
    #: Work that cannot be broken off, such as an inspection of the model, ends at this share.
    overrun: float = 1.3
    #: Inspecting a model and recording it cost about this many runs, before any step is taken.
    fewest_runs: int = 40
    #: With fewer steps, judging the result would cost more than getting it.
    fewest_steps: int = 25
    #: The data are cut down to a good part if this many steps of this many draws would not fit.
    wanted_steps: int = 60
    fewest_draws: int = 4
    #: It must not end more than this many nats below the loop's own values, on this many estimates.
    tie: float = 0.1
    comparisons: int = 4
    #: It is narrowed, up to this many times, while the mean of this many estimates of the ELBO lies
    #: this many nats below their median, beyond their usual spread. After a sound start that is a
    #: few hundredths.
    narrowings: int = 3
    checks: int = 32
    wild_shortfall: float = 2.0


WARM_START = WarmStartSettings()


@dataclass(frozen=True)
class LoaderSettings:
    """How a loader is read, and the last stage of a fit that streams it."""

    #: A pass of more batches is not joined, as checking each takes a run of the model.
    max_joined: int = 20_000
    #: Of a pass that is too large, this many numbers are kept for a start.
    start_numbers: int = 2**19
    #: Beyond what a dropped last batch can explain.
    max_miscount: float = 1.5
    #: In standard deviations. A step under the first is small, and none over the second is noise.
    settled_margin: float = 0.5
    unsettled: float = 3.0


LOADER = LoaderSettings()


@dataclass(frozen=True)
class JoiningSettings:
    """How batches are gathered for one call of the model."""

    #: The most numbers that are kept, which is 64 MB in float32.
    max_numbers: int = 2**24
    #: After this many batches of a long pass, those that have come will do if they are a good part.
    max_batches: int = 500
    #: If the pass has no more than this many, the warm start is taken again once it is whole.
    max_awaited: int = 4000
    #: A part is good with this many observations for each latent, or with this share of all.
    data_per_latent: int = 10
    nearly_all: float = 0.8
    #: Batches that are drawn at random show 95% of the rows in this many passes' worth. They are
    #: awaited for no more than the second number of steps.
    passes: int = 3
    max_resampled: int = 200
    #: With under this share of the distinct rows that chance predicts, the data repeat themselves.
    min_distinct: float = 0.9
    #: A batch that has come this many times in a row is the only one.
    repeats: int = 20


JOINING = JoiningSettings()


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


@dataclass(frozen=True)
class VerdictSettings:
    #: The usual limit, of Vehtari and others (2024).
    max_pareto_k: float = 0.7
    #: With fewer effective draws, the weighted marginals are mostly noise.
    min_effective_to_tell: int = 50
    #: This many effective draws keep a shift's own noise under 0.07.
    min_effective_to_pass: int = 200
    #: Weights see only part of an error, as they cannot see where the guide never goes. So a
    #: promise of 0.2 standard deviations needs a shift well under that.
    max_shift: float = 0.075
    #: Of a 2.5% or 97.5% quantile. The weights give its error to within about 0.1.
    max_tail_shift: float = 0.3
    #: In nats. A guide that is far too wide can look fine by all else.
    max_divergence: float = 2.0
    #: With this share of effective draws, no mean can move by much over 0.2, seen or not.
    nearly_exact: float = 0.95
    #: The density falls steeply past a dtype's limit, so this share there stands for much more.
    max_share_at_limit: float = 0.004


VERDICT = VerdictSettings()


@dataclass(frozen=True)
class InferSettings:
    #: Chains would take many minutes on a model that handles more numbers than this in one run.
    max_size: int = 2**20
    #: A guide is fitted for chains that take more gradients than this for an effective draw. Its
    #: fit and its dearer gradients would outweigh a smaller gain.
    worth_a_guide: float = 1000.0
    #: That fit ends after this many windows that gained little.
    slow_windows: int = 5
    #: Where the population is the answer, it has this many independent runs of this many points.
    #: They are fewer where a move would handle more than this many numbers.
    runs: int = 16
    points_per_run: int = 2048
    numbers: int = 2**23
    #: Where the density jumps, chains take only this many steps before the population is tried.
    steps_with_jumps: int = 200
    #: Its start has a part for at most this many modes of each earlier population.
    max_groups: int = 64
    #: In nats. More rounding than the first shows in the evidence. With more than the second,
    #: chains reject nearly every move.
    max_rounding: float = 0.03
    hopeless_rounding: float = 1.0
    #: In nats. An evidence with a larger error cannot rank two models, and is said to be useless.
    useless_error: float = 1.0
    #: Two sets of chains are in one mode if this share of the draws of one lies among the other's.
    covered_share: float = 0.8
    #: In nats. With this error in a mode's evidence, its share moves a marginal by under 0.1 sd.
    max_evidence_error: float = 0.15
    #: Of ``max_seconds``: the search must leave time for a fit, and the summary needs the end.
    search_share: float = 0.3
    working_share: float = 0.85


INFER = InferSettings()
