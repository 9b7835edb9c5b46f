"""Leave the guide's noise for another space, where that is safer or quicker."""

from ..sampling.adaptation import Pilot
from ..sampling.chains import Chains
from ..sampling.metric import Metric
from ..sampling.settings import ADAPTATION
from .non_centred import NonCentredSpace, centred_sites
from .spaces import ModelSpace, NoiseSpace


def space_of(chains: Chains) -> ModelSpace:
    assert isinstance(chains.space, ModelSpace)
    return chains.space


def priced(pilot: Pilot, cost: float = 0.0) -> float:
    """What an effective draw costs, in gradients of the model alone."""
    return max(cost, pilot.cost) * space_of(pilot.chains).price


class Choice:
    """Tries each other space at most once, and keeps those chains for later comparisons."""

    def __init__(self) -> None:
        self._trials: dict[type[ModelSpace], Pilot] = {}

    def out_of_funnels(self, pilot: Pilot) -> Pilot:
        """Chains that needed short steps may have missed part of a neck, without any sign of it."""
        space = space_of(pilot.chains)
        is_exposed = pilot.tuning.depth > 0 and not isinstance(space, NonCentredSpace)
        if not (is_exposed and centred_sites(space.log_joint)):
            return pilot
        rival = self._trial(NonCentredSpace, pilot)
        return rival if priced(rival) < ADAPTATION.price_of_safety * priced(pilot) else pilot

    def best(self, pilot: Pilot, cost: float = 0.0) -> Pilot:
        """:param cost: Of an effective draw, if a round has measured it."""
        if (safer := self.out_of_funnels(pilot)) is not pilot:
            return safer
        cost = priced(pilot, cost)
        if cost < ADAPTATION.costly or not isinstance(pilot.chains.space, NoiseSpace):
            return pilot
        rival = self._trial(ModelSpace, pilot)
        return rival if priced(rival) < cost else pilot

    def _trial(self, kind: type[ModelSpace], pilot: Pilot) -> Pilot:
        if kind not in self._trials:
            old = space_of(pilot.chains)
            space = kind(old.log_joint, old.parts)
            points = space.points_of(pilot.recent_states().latent.flatten(0, 1))
            metric = Metric.diagonal(points.mean(0), points.std(0).clamp(min=1e-20))
            chains = Chains(space, metric, points[-pilot.chains.count :], pilot.chains.budget)
            self._trials[kind] = trial = Pilot(chains, pilot.target_accept, pilot.length)
            # There is no use in going on once its trajectories alone cost more than the others.
            limit = ADAPTATION.price_of_safety if kind is NonCentredSpace else 1
            for windows in range(1, ADAPTATION.trial_windows + 1):
                if trial.tune(windows).tuning.mean_leaps > limit * priced(pilot) / 2:
                    break
        return self._trials[kind]
