"""The tuned numbers of the search for modes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    #: A basin that draws a tenth of the starts is then missed once in thirty searches.
    starts: int = 32
    #: Fewer starts are made where a step would handle more numbers than this. Below an eighth of
    #: the usual count, the search is skipped.
    numbers_per_step: int = 2**19
    #: Half of the starts are each the likeliest of this many draws, which finds narrow basins.
    draws_per_start: int = 16
    #: The starts take turns to be spread this many times as widely as the prior, within this
    #: limit. A mode may lie in a prior's tail, and most draws of a vague prior are useless.
    spreads: tuple[tuple[float, float], ...] = ((1.0, 1e4), (1.0, 2.0), (3.0, 1e4), (3.0, 10.0))
    #: Adam's steps, and its first and last rate in units of the prior's spread.
    steps: int = 100
    rates: tuple[float, float] = (0.2, 0.01)
    #: L-BFGS then follows ridges for at most this many steps.
    polish_steps: int = 150
    #: In nats. Across a shallower dip, importance weights and chains both see the other side.
    valley_depth: float = 1.0
    #: In nats. A mode this far below the best has no mass, even allowing for a rough estimate.
    negligible: float = 20.0
    #: In nats. Chains explore a mode whose evidence has a larger error, if the choice hangs on it.
    max_error: float = 0.3
    #: No more than this many are explored for one choice.
    max_explored: int = 3
    #: Up to this many latents, a mode's evidence is also estimated with their correlations.
    max_dense: int = 256
    #: Chains that test a doubtful mode get this many windows of tuning, within this many steps.
    wandering_windows: int = 8
    wandering_steps: int = 600
    #: Draws have reached a mode if this share of them comes near it in every marginal.
    reached_share: float = 0.0025
    #: In standard deviations. It is half of what a verdict allows, as shares are estimates.
    max_shift: float = 0.1


SEARCH = SearchSettings()
