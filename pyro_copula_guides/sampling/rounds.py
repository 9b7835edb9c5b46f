"""Choose a space, and make longer and longer rounds of draws until one passes its checks."""

import math
from typing import NamedTuple

from torch import Tensor

from ..model.sites import Values
from .adaptation import Pilot
from .chains import Chains, OutOfSteps
from .collection import Collection
from .settings import ADAPTATION, CHECKS
from .spaces import NoiseSpace
from .verdict import Divergences, Verdict, judge


class Round(NamedTuple):
    """The tensors are of shape (draws, chains, ...)."""

    chains: Chains
    latent: Tensor
    #: The posterior's unnormalised log density, less that of the chains' standard normal.
    log_weight: Tensor
    stats: Values
    divergences: Divergences
    verdict: Verdict
    was_interrupted: bool = False


def judged(collection: Collection) -> Round:
    stats = collection.draws()
    latent, log_weight = stats.pop("latent"), stats.pop("log_weight")
    divergences = collection.divergences(latent)
    verdict = judge(latent, divergences, collection.chains.space.site_at)
    return Round(collection.chains, latent, log_weight, stats, divergences, verdict)


class Rounds:
    """:param pilot: Chains in a guide's noise, which may have been tuned already."""

    def __init__(self, pilot: Pilot) -> None:
        self.pilot, self._has_compared = pilot, False
        self._collection: Collection | None = None
        self._finished: Round | None = None

    def run(self) -> Round:
        """The first round that passes, or the last one if no further round could."""
        try:
            return self._run()
        except (OutOfSteps, KeyboardInterrupt) as stop:
            pilot, is_interrupt = self.pilot, isinstance(stop, KeyboardInterrupt)
            last = self._finished or judged(
                self._collection or Collection(pilot.chains, pilot.tuning, pilot.length)
            )
        problems = ("The chains were stopped early.", *last.verdict.problems)
        return last._replace(
            verdict=last.verdict._replace(problems=problems), was_interrupted=is_interrupt
        )

    def _run(self) -> Round:
        self.pilot.tune(ADAPTATION.trial_windows)
        self._compare_spaces(self.pilot.cost)
        goal, spread_before = self.pilot.tune().expected_transitions, math.inf
        while True:
            last = self._collect(goal)
            if not last.verdict.problems:
                return last
            pilot, budget = self.pilot, self.pilot.chains.budget
            if last.divergences.matter:
                if not pilot.take_smaller_steps(ADAPTATION.least_rejection[1]):
                    return last
            # Chains that stay this far apart in a much longer round will never meet.
            elif last.verdict.r_hat - 1 > max(0.5, 0.7 * spread_before):
                return last
            spread_before, done = last.verdict.r_hat - 1, self._transitions()
            goal = math.ceil(done * min(CHECKS.max_shortfall, max(1, last.verdict.shortfall)))
            steps = goal * pilot.tuning.num_leaps
            if steps > budget.steps_left:
                return last
            pilot.tune(min_steps=pilot.steps + ADAPTATION.warm_up_share * steps / 2)
            self._compare_spaces(
                done * pilot.tuning.num_leaps * pilot.chains.count / last.verdict.effective_size
            )
            goal = max(self.pilot.length, steps // self.pilot.tuning.num_leaps)

    def _transitions(self) -> int:
        return self._collection.transitions if self._collection else 0

    def _compare_spaces(self, cost: float) -> None:
        """Leave the guide behind if it does more harm than good."""
        if self._has_compared or cost < ADAPTATION.costly:
            return
        self._has_compared = True
        assert isinstance(self.pilot.chains.space, NoiseSpace)
        rival = self.pilot.in_model_space().tune(ADAPTATION.trial_windows + 2)
        if rival.cost < self.pilot.cost * 1.5:
            self.pilot = rival.tune()

    def _collect(self, goal: int) -> Round:
        """Draw, and go on for as long as only a little is missing."""
        pilot = self.pilot
        self._collection = collection = Collection(pilot.chains, pilot.tuning, pilot.length)
        while True:
            collection.extend_to(goal)
            self._finished = last = judged(collection)
            is_near = last.verdict.shortfall <= CHECKS.max_shortfall
            if not (last.verdict.problems and is_near) or last.divergences.matter:
                return last
            goal = math.ceil(goal * max(1.25, 1.15 * last.verdict.shortfall))
