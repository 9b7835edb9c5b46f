"""The tuned numbers that several stages of a fit share, each with its reason."""

from dataclasses import dataclass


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
class WarmStartSettings:
    """The share of ``fit`` that a guide's first training call takes."""

    #: Its budget is the counted cost of this many of the user's steps, or of this many passes over
    #: the batches if that is more. With the finding of structure, it stays within these counted
    #: seconds, which leave out about a fifth of the work.
    steps: int = 300
    passes: int = 3
    max_seconds: float = 8.0
    #: The search for modes may take this share of the budget. It evaluates the model about this
    #: many times.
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
