"""The tuned numbers for finding a structure, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StructureSettings:
    #: Each global adds a feature to every other latent's regression.
    max_globals: int = 32
    #: Enough for a second-order walk, or a level with a slope, to lose no link.
    max_neighbours: int = 8
    #: With this many members a site is a level of a hierarchy, not a handful of parameters.
    min_level: int = 4
    #: A partial correlation. Weaker dependence in a dense graph is left to the correlation matrix.
    min_link: float = 0.3


STRUCTURE = StructureSettings()
