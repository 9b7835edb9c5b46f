"""The tuned numbers of the chains, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SizeSettings:
    #: For a model that runs draw by draw, and for any other. More chains are shorter, and the
    #: ordinary R-hat of short chains is high unless their draws are nearly independent.
    chains: tuple[int, int] = (8, 16)
    #: The defaults of the tools, which are those of Stan's four chains.
    num_samples: int = 4000
    target_accept: float = 0.8
    #: Fewer draws cannot show that the chains have mixed, so this many are made in any case.
    min_draws: int = 2000


SIZE = SizeSettings()


@dataclass(frozen=True)
class AdaptationSettings:
    #: A quarter turn gives an independent draw of a standard normal, and takes two such steps.
    max_step: float = 0.9
    #: Tuning goes on until it has cost this share of what the draws are expected to cost.
    warm_up_share: float = 0.25
    #: Chains get this many windows. If an effective draw still costs more gradients than the next
    #: number, other coordinates get as many.
    trial_windows: int = 8
    costly: float = 80.0
    #: The shortest steps are a 27th of the usual ones, and a round takes them at least this often.
    max_depth: int = 3
    min_periods: int = 5


ADAPTATION = AdaptationSettings()


@dataclass(frozen=True)
class CheckSettings:
    #: A little under ArviZ's 1.01, as that sees the latents on their own scales. To get there, the
    #: effective size of all transitions must be about the next share of the draws.
    max_ordinary_r_hat: float = 1.009
    expected_share: float = 0.5
    #: Of the transitions with the shortest steps, the first share may fail before yet shorter ones
    #: are tried, and the second if there are none. A few times as much mass is then out of reach.
    blocked: tuple[float, float] = (0.005, 0.015)


CHECKS = CheckSettings()
