"""The tuned numbers for finding a structure, each with its reason."""

from dataclasses import dataclass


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
