"""The tuned numbers of ``infer``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InferSettings:
    #: Chains would take many minutes on a model that handles more numbers than this in one run.
    max_size: int = 2**20
    #: The fit pauses after this many windows that gained little, for a trial of the chains.
    pauses: tuple[int, ...] = (1, 3, 5, 9)
    trial_windows: int = 3
    #: The first pause comes after this many steps at the latest, in case the guide is not needed.
    first_pause_by: float = 150
    #: A guide that makes each gradient this many times dearer must first beat chains without it.
    dear_guide: float = 4.0
    #: More fitting seldom makes the chains quicker by more than this factor.
    max_gain: float = 5.0
    #: A step of the fit costs about this many steps of the chains. It goes on only while the
    #: chains would cost more than its next stretch, which takes as many steps as it has so far.
    step_cost: float = 4.0
    min_stretch: int = 120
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
    #: No more modes than this get chains of their own.
    max_modes: int = 8
    #: Discrete latents with at most this many joint values get a fit for each, at as many times
    #: the cost.
    max_choices: int = 8
    #: Two sets of chains are in one mode if this share of the draws of one lies among the other's.
    covered_share: float = 0.8
    #: In nats. With this error in a mode's evidence, its share moves a marginal by under 0.1 sd.
    max_evidence_error: float = 0.15
    #: Of ``max_seconds``: the search must leave time for a fit, and the summary needs the end.
    search_share: float = 0.3
    working_share: float = 0.85


INFER = InferSettings()
