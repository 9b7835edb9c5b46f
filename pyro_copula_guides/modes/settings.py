"""The tuned numbers of the search, each with its reason."""

from dataclasses import dataclass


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
