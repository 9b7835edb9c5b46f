"""The tuned numbers of the search, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    #: A basin that draws a tenth of the starts is then missed once in thirty searches.
    starts: int = 32
    #: Fewer starts are made where a step would handle more numbers than this. Below an eighth of
    #: the usual count, the search is skipped.
    numbers_per_step: int = 2**19
    #: Up to this many latents a population is tempered, in this many independent runs. It has this
    #: many points for each start.
    max_tempered: int = 16
    runs: int = 4
    points_per_start: int = 64
    #: A narrow part of a start is fitted to this many neighbours, and then widened by this factor.
    neighbours: int = 12
    widening: float = 1.5
    #: Adam's steps, and its first and last rate in units of the prior's spread.
    steps: int = 100
    rates: tuple[float, float] = (0.2, 0.01)
    #: Fits are compared by the median of this many estimates, and a valley is sought at this many
    #: points between them.
    estimates: int = 4
    points_on_a_path: int = 16
    #: In nats. Across a shallower dip, importance weights and chains both see the other side.
    valley_depth: float = 1.0
    #: In nats. A mode this far below the best has no mass, even allowing for a rough estimate.
    negligible: float = 20.0
    #: Chains explore no more modes than the first number to choose a start, or the second in all.
    #: Each value of the discrete latents that gets a fit of its own counts as a mode.
    max_explored: int = 3
    max_modes: int = 8


SEARCH = SearchSettings()
