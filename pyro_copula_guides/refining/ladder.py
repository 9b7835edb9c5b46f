"""From chains in a guide's noise to draws that pass their checks.

``sample`` holds the steps in order. The functions below it decide, and change nothing.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from torch import Tensor

from ..density.target import ModelTarget
from ..model.sites import Values
from ..sampling.adaptation import Pilot
from ..sampling.chains import Chains, OutOfSteps, Tuning
from ..sampling.collection import Collection
from ..sampling.evidence import Evidence, estimate_evidence
from ..sampling.metric import Metric
from ..sampling.settings import ADAPTATION, CHECKS
from ..sampling.verdict import Obstacle, Verdict, judge
from .charts import GuideNoise, NonCentring, centred_sites

STOPPED_EARLY = "The chains were stopped early."


class Round(NamedTuple):
    """A set of draws and its verdict. The tensors are of shape (draws, chains, ...)."""

    chains: Chains
    latent: Tensor
    #: The posterior's unnormalised log density, less that of the chains' standard normal.
    log_weight: Tensor
    stats: Values
    obstacle: Obstacle
    verdict: Verdict
    was_interrupted: bool = False

    def with_evidence(self) -> tuple[Tensor, Evidence]:
        """The draws as a matrix, and the mass that they stand for."""
        size = self.verdict.effective_size if self.verdict.effective_size > 0 else 1.0
        return self.latent.flatten(0, 1), estimate_evidence(self.chains, self.log_weight, size)


@dataclass
class Run:
    """All that changes while the chains run."""

    target: ModelTarget
    #: The chains in use.
    pilot: Pilot
    #: Those that have been tried without the guide, by whether they are non-centred.
    trials: dict[bool, Pilot] = field(default_factory=dict)
    collection: Collection | None = None
    finished: Round | None = None


class Next(Enum):
    STOP = auto()
    SHORTER_STEPS = auto()
    LONGER_ROUND = auto()


def sample(run: Run) -> Round:
    """The first round that passes, or the last one if no further round could."""
    try:
        _choose_coordinates(run)
        return _run_rounds(run)
    except (OutOfSteps, KeyboardInterrupt) as stop:
        return _salvage(run, is_interrupt=isinstance(stop, KeyboardInterrupt))


def _choose_coordinates(run: Run) -> None:
    run.pilot = out_of_funnels(run, run.pilot.tune(ADAPTATION.trial_windows // 2))
    for windows in (ADAPTATION.trial_windows, math.inf):
        run.pilot = quickest(run, out_of_funnels(run, run.pilot.tune(windows)))


def _run_rounds(run: Run) -> Round:
    goal, spread_before = run.pilot.tune().expected_transitions, math.inf
    while True:
        last, done = _collect(run, goal)
        pilot, move = (
            run.pilot,
            what_next(last.verdict, last.obstacle, run.pilot.tuning, spread_before),
        )
        if move is Next.STOP:
            return last
        if move is Next.SHORTER_STEPS:
            pilot.deepen()
        growth = min(CHECKS.max_shortfall, max(1, last.verdict.shortfall))
        steps = math.ceil(done * growth) * pilot.tuning.mean_leaps
        if steps > pilot.chains.budget.steps_left:
            return last
        cost = done * pilot.chains.count * pilot.tuning.mean_leaps / last.verdict.effective_size
        run.pilot = quickest(run, pilot, cost)
        if run.pilot is pilot:
            pilot.tune(min_steps=pilot.steps + ADAPTATION.warm_up_share * steps / 2)
            goal = max(pilot.expected_transitions, round(steps / pilot.tuning.mean_leaps))
            spread_before = last.verdict.r_hat - 1
        else:
            goal, spread_before = run.pilot.tune().expected_transitions, math.inf


def _collect(run: Run, goal: int) -> tuple[Round, int]:
    """Draw, and go on for as long as only a little is missing. Also counts the transitions."""
    pilot = run.pilot
    run.collection = collection = Collection(pilot.chains, pilot.tuning, pilot.length)
    while True:
        pilot.chains.budget.expect((goal - collection.transitions) * pilot.tuning.mean_leaps)
        collection.extend_to(goal)
        run.finished = last = _judged(collection)
        if not is_nearly_enough(last.verdict, last.obstacle, pilot.tuning):
            return last, collection.transitions
        goal = math.ceil(goal * CHECKS.margin * last.verdict.shortfall)


def _judged(collection: Collection) -> Round:
    stats, layout = collection.draws(), collection.chains.target.layout
    latent, log_weight = stats.pop("latent"), stats.pop("log_weight")
    obstacle = collection.obstacle(latent)
    verdict = judge(latent, obstacle, lambda index: layout.site_at(index).name)
    return Round(collection.chains, latent, log_weight, stats, obstacle, verdict)


def _salvage(run: Run, *, is_interrupt: bool) -> Round:
    pilot = run.pilot
    last = run.finished or _judged(
        run.collection or Collection(pilot.chains, pilot.tuning, pilot.length)
    )
    # After Ctrl-C there is no search for modes, so even a round that passed cannot vouch.
    if run.finished and not (last.verdict.problems or is_interrupt):
        return last
    verdict = last.verdict._replace(problems=(STOPPED_EARLY, *last.verdict.problems))
    return last._replace(verdict=verdict, was_interrupted=is_interrupt)


def out_of_funnels(run: Run, pilot: Pilot) -> Pilot:
    """Chains that needed short steps may have missed part of a neck, without any sign of it."""
    is_exposed = pilot.tuning.depth > 0 and not isinstance(pilot.chains.target.chart, NonCentring)
    if not (is_exposed and centred_sites(run.target)):
        return pilot
    rival = _trial(run, pilot, non_centred=True)
    return rival if priced(rival) < ADAPTATION.price_of_safety * priced(pilot) else pilot


def quickest(run: Run, pilot: Pilot, cost: float = 0.0) -> Pilot:
    """:param cost: Of an effective draw, if a round has measured it."""
    if (safer := out_of_funnels(run, pilot)) is not pilot:
        return safer
    cost = priced(pilot, cost)
    if cost < ADAPTATION.costly or not isinstance(pilot.chains.target.chart, GuideNoise):
        return pilot
    rival = _trial(run, pilot, non_centred=False)
    return rival if priced(rival) < cost else pilot


def _trial(run: Run, pilot: Pilot, *, non_centred: bool) -> Pilot:
    """Briefly tuned chains without the guide. Each kind is tried once, and then kept."""
    if non_centred not in run.trials:
        chart = NonCentring(run.target) if non_centred else None
        latent = pilot.recent_states().latent.flatten(0, 1)
        points = chart.points_of(latent) if chart else latent
        metric = Metric.diagonal(points.mean(0), points.std(0).clamp(min=1e-20))
        starts = points[-pilot.chains.count :]
        chains = Chains(run.target.through(chart), metric, starts, pilot.chains.budget)
        run.trials[non_centred] = trial = Pilot(chains, pilot.target_accept, pilot.length)
        # There is no use in going on once its trajectories alone cost more than the others.
        limit = ADAPTATION.price_of_safety if non_centred else 1
        for windows in range(1, ADAPTATION.trial_windows + 1):
            if trial.tune(windows).tuning.mean_leaps > limit * priced(pilot) / 2:
                break
    return run.trials[non_centred]


def priced(pilot: Pilot, cost: float = 0.0) -> float:
    """What an effective draw costs, in gradients of the model alone."""
    return max(cost, pilot.cost) * pilot.chains.target.price


def needs_shorter_steps(obstacle: Obstacle, tuning: Tuning) -> bool:
    return obstacle.is_worth_curing and tuning.can_deepen


def is_nearly_enough(verdict: Verdict, obstacle: Obstacle, tuning: Tuning) -> bool:
    """Whether a round that has failed would pass if it went on for a little longer."""
    is_near = bool(verdict.problems) and verdict.shortfall <= CHECKS.max_shortfall
    is_blocked = obstacle.share > CHECKS.blocked[1]
    return is_near and not (is_blocked or needs_shorter_steps(obstacle, tuning))


def what_next(verdict: Verdict, obstacle: Obstacle, tuning: Tuning, spread_before: float) -> Next:
    """:param spread_before: R-hat less 1, in the round before."""
    if needs_shorter_steps(obstacle, tuning):
        return Next.SHORTER_STEPS
    # Chains that stay this far apart in a much longer round will never meet.
    is_hopeless = verdict.r_hat - 1 > max(CHECKS.hopeless, CHECKS.stalled * spread_before)
    is_blocked = obstacle.share > CHECKS.blocked[1]
    return Next.LONGER_ROUND if verdict.problems and not (is_hopeless or is_blocked) else Next.STOP
