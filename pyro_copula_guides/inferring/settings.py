"""The tuned numbers of ``infer``, each with its reason."""

from dataclasses import dataclass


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
