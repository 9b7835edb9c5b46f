"""Choose a space, and make longer and longer rounds of draws until one passes its checks."""

import math
from typing import NamedTuple

from torch import Tensor

from ..model.sites import Values
from ..sampling.adaptation import Pilot
from ..sampling.chains import Chains, OutOfSteps
from ..sampling.collection import Collection
from ..sampling.settings import ADAPTATION, CHECKS
from ..sampling.verdict import Obstacle, Verdict, judge
from .choice import Choice, space_of
from .spaces import ModelSpace


class Round(NamedTuple):
    """The tensors are of shape (draws, chains, ...)."""

    chains: Chains
    latent: Tensor
    #: The posterior's unnormalised log density, less that of the chains' standard normal.
    log_weight: Tensor
    stats: Values
    obstacle: Obstacle
    verdict: Verdict
    was_interrupted: bool = False

    @property
    def space(self) -> ModelSpace:
        return space_of(self.chains)


def judged(collection: Collection) -> Round:
    stats = collection.draws()
    latent, log_weight = stats.pop("latent"), stats.pop("log_weight")
    obstacle = collection.obstacle(latent)
    verdict = judge(latent, obstacle, space_of(collection.chains).site_at)
    return Round(collection.chains, latent, log_weight, stats, obstacle, verdict)


class Rounds:
    """:param pilot: Chains in a guide's noise, which may have been tuned already."""

    def __init__(self, pilot: Pilot, choice: Choice | None = None) -> None:
        self.pilot, self._choice = pilot, choice or Choice()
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
        # After Ctrl-C there is no search for modes, so even a round that passed cannot vouch.
        if self._finished and not (last.verdict.problems or is_interrupt):
            return last
        problems = ("The chains were stopped early.", *last.verdict.problems)
        return last._replace(
            verdict=last.verdict._replace(problems=problems), was_interrupted=is_interrupt
        )

    def _run(self) -> Round:
        for windows in (ADAPTATION.trial_windows // 2, ADAPTATION.trial_windows, math.inf):
            self.pilot = self._choice.out_of_funnels(self.pilot.tune(windows))
            if windows >= ADAPTATION.trial_windows:
                self.pilot = self._choice.best(self.pilot)
        goal, spread_before = self.pilot.tune().expected_transitions, math.inf
        while True:
            last = self._collect(goal)
            pilot, budget = self.pilot, self.pilot.chains.budget
            if not self._is_worth_another(last, spread_before):
                return last
            spread_before, done = last.verdict.r_hat - 1, self._transitions()
            goal = math.ceil(done * min(CHECKS.max_shortfall, max(1, last.verdict.shortfall)))
            steps = goal * pilot.tuning.mean_leaps
            if steps > budget.steps_left:
                return last
            cost = done * pilot.chains.count * pilot.tuning.mean_leaps / last.verdict.effective_size
            self.pilot = self._choice.best(pilot, cost)
            if self.pilot is pilot:
                pilot.tune(min_steps=pilot.steps + ADAPTATION.warm_up_share * steps / 2)
                goal = max(pilot.expected_transitions, round(steps / pilot.tuning.mean_leaps))
            else:
                goal, spread_before = self.pilot.tune().expected_transitions, math.inf

    def _should_deepen(self, last: Round) -> bool:
        return last.obstacle.is_worth_curing and self.pilot.tuning.depth < ADAPTATION.max_depth

    def _is_worth_another(self, last: Round, spread_before: float) -> bool:
        """If the chains need shorter steps, it also arranges those."""
        if self._should_deepen(last):
            return self.pilot.deepen()
        # Chains that stay this far apart in a much longer round will never meet.
        is_hopeless = last.verdict.r_hat - 1 > max(0.5, 0.7 * spread_before)
        is_blocked = last.obstacle.share > CHECKS.blocked[1]
        return bool(last.verdict.problems) and not (is_hopeless or is_blocked)

    def _transitions(self) -> int:
        return self._collection.transitions if self._collection else 0

    def _collect(self, goal: int) -> Round:
        """Draw, and go on for as long as only a little is missing."""
        pilot = self.pilot
        self._collection = collection = Collection(pilot.chains, pilot.tuning, pilot.length)
        while True:
            collection.extend_to(goal)
            self._finished = last = judged(collection)
            is_near = last.verdict.shortfall <= CHECKS.max_shortfall
            if not (last.verdict.problems and is_near) or self._should_deepen(last):
                return last
            goal = math.ceil(goal * max(1.25, 1.15 * last.verdict.shortfall))
