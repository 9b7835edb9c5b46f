"""The tuned numbers of the search for modes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    #: A basin that draws a tenth of the starts is then missed once in thirty searches.
    starts: int = 32
    #: Fewer starts are made where a step would handle more numbers than this. Below an eighth of
    #: the usual count, the search is skipped.
    numbers_per_step: int = 2**19
    #: Up to this many latents a population is tempered, in this many independent runs. It has this
    #: many points for each start, and with fewer than the last number it could not find its way.
    max_tempered: int = 16
    runs: int = 4
    points_per_start: int = 64
    min_points: int = 128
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
    max_explored: int = 3
    max_rivals: int = 8
    #: Those chains get this many windows of tuning, within this many steps.
    chain_windows: int = 8
    chain_steps: int = 600
    #: Their first metric comes from this many points.
    chain_starts: int = 128


@dataclass(frozen=True)
class MassSettings:
    """When mass counts as missing from some draws."""

    #: This many of a population's points are looked at, and one alone proves nothing.
    points: int = 1024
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
    #: Peaks are told apart on this many points, each with links to the neighbours of these ranks.
    #: A link is tested at shares of its length that periodic modes do not line up with.
    nodes: int = 384
    links: tuple[int, ...] = (0, 1, 2, 4, 8, 16, 32)
    stops: tuple[float, ...] = (0.21, 0.47, 0.73)


@dataclass(frozen=True)
class CopySettings:
    """When a mode counts as a copy of another."""

    #: The draws, and the most invariants of each kind, that are compared.
    draws: int = 384
    terms: int = 32
    #: Wider than for missing mass, since the draws may come from a guide with light tails.
    radius: float = 2.0
    #: This many points are followed to their peaks, on models with at most this many latents.
    checked: int = 6
    max_newton_size: int = 256
    newton_steps: int = 12
    #: In standard deviations: the steps that measure curvature, and how well two peaks must agree.
    probe: float = 0.1
    #: In nats. Peaks that differ in height by more than this would change the modes' shares.
    height: float = 0.02
    #: In standard deviations. Where there is no peak, the invariants' means must agree this well.
    max_gap: float = 2.0
    #: Relative, and safe for float32.
    rounding: float = 1e-5
    #: In standard deviations. A latent that differs by more between two modes has moved.
    moved: float = 5.0


@dataclass(frozen=True)
class ScaleSettings:
    """How a scale is tried at other sizes."""

    #: Each size takes a Hessian, so larger models go without.
    max_latents: int = 1024
    max_numbers: int = 2**22
    #: A scale's site has no more entries than this, and no more scales than this are tried.
    max_site_size: int = 3
    max_scales: int = 4
    #: In its log. One step of Newton's method keeps up with such a change.
    step: float = 0.5
    max_steps: int = 80
    #: In nats. The steps end this far below the highest so far.
    deepest: float = 50.0
    #: The most by which one step may widen a direction, which keeps a flat one from running away.
    max_widening: float = 10.0
    #: The spread given to the latents that are held, so that chains can start from there.
    jitter: float = 0.03


SCALES = ScaleSettings()
SEARCH, MASS, COPIES = SearchSettings(), MassSettings(), CopySettings()
