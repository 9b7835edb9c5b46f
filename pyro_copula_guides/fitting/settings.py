"""The tuned numbers of ``fit``. ``benchmarks/quick.py`` shows what changing one of them does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EffortSettings:
    """How many draws and steps a fit takes."""

    #: A step takes as many draws as keep the model's tensors about this large.
    numbers_per_step: int = 2**17
    #: More pairs of draws than this gain a flat guide little.
    flat_pairs: int = 16
    #: Funnels make noisy gradients, so a structured guide takes up to this many pairs while they
    #: are nearly free, which is while the pairs times the latents stay under the next number.
    structured_pairs: int = 64
    latents_times_pairs: int = 2**13
    #: The default limit on steps. With subsampled latents, it is at least a fifth of this many
    #: sweeps over them.
    max_steps: int = 10_000
    #: Where passes are long, it is also this many of the first windows.
    max_windows: int = 30


@dataclass(frozen=True)
class ApproachSettings:
    """The first stage, which places the guide by L-BFGS."""

    #: Enough for unscaled regressions; what is left after that, Adam does as quickly.
    max_steps: int = 1000
    #: It stops once this many gains add up to less than twice as many tolerances.
    patience: int = 10
    #: A collapsing scale costs little, so without this limit any large gain would carry it along.
    max_log_scale_step: float = 2.0
    #: The widest that it makes a bounded latent, in unconstrained space, for each root of a pair.
    widest: float = 0.5
    #: In standard deviations. Mirrored draws would never leave a point of symmetry without it.
    nudge: float = 0.3
    #: Up to this many latents, a dense guide then takes this many steps of Newton's method. Each
    #: may widen a direction by the last factor, which is about as far as float32 can see.
    max_newton_size: int = 128
    newton_steps: int = 4
    max_widening: float = 100.0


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


@dataclass(frozen=True)
class StepSettings:
    """Adam, and the windows of steps after which its progress is judged."""

    #: Shorter than torch's defaults: in whitened coordinates there is little to remember.
    momentum: float = 0.6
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


@dataclass(frozen=True)
class MoveSettings:
    """Limits on how far each kind of parameter moves."""

    #: For a parameter of unknown units. It suits a network's weights, and others outgrow it.
    first_unit: float = 0.03
    #: Such a unit grows by this share while its gradient keeps its sign, up to this share of the
    #: parameter's size. A drift of a fifth of that shrinks it where the gradient is pure noise.
    unit_growth: float = 0.1
    #: Slants start where the ELBO is nearly flat in them, so they get a push.
    slant_gain: float = 30.0
    #: Noise in a factor's entries adds up to a spurious correlation past this many latents.
    max_undamped_rows: float = 900
    #: In standard deviations. Small steps that line up with the factors must not add up to more.
    max_leap: float = 0.5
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
    #: Enough draws of the globals to see a funnel's neck.
    probes: int = 1024
    #: Up to this many latents, each gets a whitening of its own. It takes features^2 numbers.
    max_own_whitenings: int = 4096
    #: Relative. Hidden units are often nearly linear.
    ridge: float = 0.03
    #: In median deviations. Draws this far below the median keep their importance weight of 1, or
    #: nothing holds a tail out of a funnel, and a warm start there is given up for its wild draws.
    far_off: float = 5.0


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
    #: The least and most draws that measure the sizes of the regression's inputs.
    probes: tuple[int, int] = (8, 128)
    #: In these units, the step of the factors that matches Pyro's. A longer one adds up to jitter.
    plain_factor: float = 1.0


@dataclass(frozen=True)
class WarmStartSettings:
    """The share of ``fit`` that a guide's first training call takes."""

    #: The Python in a step of SVI takes about as long as handling this many numbers.
    overhead: int = 2**17
    #: What a step of ``fit`` spends on each parameter, over what Adam does.
    parameter_cost: float = 2.5
    #: The most numbers in a step of the search for modes, which holds it to a third of the cost.
    search_size: int = 2**16
    #: With fewer steps for each sweep over the latents, the first stage is all that would run.
    min_steps: int = 40
    #: It is given up if the mean of this many estimates of the ELBO lies this many nats below their
    #: median, beyond their usual spread. After a sound start it is a few hundredths. A few
    #: estimates often miss the wildest draws, so a doubtful case gets the larger number.
    checks: tuple[int, int] = (32, 128)
    wild_shortfall: float = 2.0


@dataclass(frozen=True)
class LoaderSettings:
    """How a loader is read, and the last stage of a fit that streams it."""

    #: A pass of more batches is not joined, as checking each takes a run of the model.
    max_joined: int = 20_000
    #: Of a pass that is too large, this many numbers are kept for a start.
    start_numbers: int = 2**19
    #: Beyond what a dropped last batch can explain.
    max_miscount: float = 1.5
    #: Each takes one pass. On a normal posterior, one is exact.
    newton_steps: int = 12
    #: In standard deviations. A step under the first is small, and none over the second is noise.
    settled_margin: float = 0.5
    unsettled: float = 3.0


@dataclass(frozen=True)
class JoiningSettings:
    """How batches are gathered for one call of the model."""

    #: The most numbers that are kept, which is 64 MB in float32.
    max_numbers: int = 2**24
    #: After this many batches of a long pass, those that have come will do if they are a good part.
    max_batches: int = 500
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
    #: Relative, for sums of log densities in float32 and for sums of shares.
    rounding: float = 1e-5


LOADER, SIGNS, JOINING = LoaderSettings(), SignSettings(), JoiningSettings()
EFFORT, APPROACH, STEPS, MOVES = (
    EffortSettings(),
    ApproachSettings(),
    StepSettings(),
    MoveSettings(),
)
UNITS, WARM_START = UnitSettings(), WarmStartSettings()
