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
from ..sampling.adaptation import Warmup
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
    warmup: Warmup
    #: Those that have been tried without the guide, by whether they are non-centred.
    trials: dict[bool, Warmup] = field(default_factory=dict)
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
    run.warmup = out_of_funnels(run, run.warmup.tune(ADAPTATION.trial_windows // 2))
    for windows in (ADAPTATION.trial_windows, math.inf):
        run.warmup = quickest(run, out_of_funnels(run, run.warmup.tune(windows)))


def _run_rounds(run: Run) -> Round:
    goal, spread_before = run.warmup.tune().expected_transitions, math.inf
    while True:
        last, done = _collect(run, goal)
        warmup, move = (
            run.warmup,
            what_next(last.verdict, last.obstacle, run.warmup.tuning, spread_before),
        )
        if move is Next.STOP:
            return last
        if move is Next.SHORTER_STEPS:
            warmup.deepen()
        growth = min(CHECKS.max_shortfall, max(1, last.verdict.shortfall))
        steps = math.ceil(done * growth) * warmup.tuning.mean_leaps
        if steps > warmup.chains.budget.steps_left:
            return last
        cost = done * warmup.chains.count * warmup.tuning.mean_leaps / last.verdict.effective_size
        run.warmup = quickest(run, warmup, cost)
        if run.warmup is warmup:
            warmup.tune(min_steps=warmup.steps + ADAPTATION.warm_up_share * steps / 2)
            goal = max(warmup.expected_transitions, round(steps / warmup.tuning.mean_leaps))
            spread_before = last.verdict.r_hat - 1
        else:
            goal, spread_before = run.warmup.tune().expected_transitions, math.inf


def _collect(run: Run, goal: int) -> tuple[Round, int]:
    """Draw, and go on for as long as only a little is missing. Also counts the transitions."""
    warmup = run.warmup
    run.collection = collection = Collection(warmup.chains, warmup.tuning, warmup.length)
    while True:
        warmup.chains.budget.expect((goal - collection.transitions) * warmup.tuning.mean_leaps)
        collection.extend_to(goal)
        run.finished = last = _judged(collection)
        if not is_nearly_enough(last.verdict, last.obstacle, warmup.tuning):
            return last, collection.transitions
        goal = math.ceil(goal * CHECKS.margin * last.verdict.shortfall)


def _judged(collection: Collection) -> Round:
    stats, layout = collection.draws(), collection.chains.target.layout
    latent, log_weight = stats.pop("latent"), stats.pop("log_weight")
    obstacle = collection.obstacle(latent)
    verdict = judge(latent, obstacle, lambda index: layout.site_at(index).name)
    return Round(collection.chains, latent, log_weight, stats, obstacle, verdict)


def _salvage(run: Run, *, is_interrupt: bool) -> Round:
    warmup = run.warmup
    last = run.finished or _judged(
        run.collection or Collection(warmup.chains, warmup.tuning, warmup.length)
    )
    # After Ctrl-C there is no search for modes, so even a round that passed cannot vouch.
    if run.finished and not (last.verdict.problems or is_interrupt):
        return last
    verdict = last.verdict._replace(problems=(STOPPED_EARLY, *last.verdict.problems))
    return last._replace(verdict=verdict, was_interrupted=is_interrupt)


def out_of_funnels(run: Run, warmup: Warmup) -> Warmup:
    """Chains that needed short steps may have missed part of a neck, without any sign of it."""
    is_exposed = warmup.tuning.depth > 0 and not isinstance(warmup.chains.target.chart, NonCentring)
    if not (is_exposed and centred_sites(run.target)):
        return warmup
    rival = _trial(run, warmup, non_centred=True)
    return (
        rival
        if cost_per_draw(rival) < ADAPTATION.cost_of_safety * cost_per_draw(warmup)
        else warmup
    )


def quickest(run: Run, warmup: Warmup, cost: float = 0.0) -> Warmup:
    """:param cost: Of an effective draw, if a round has measured it."""
    if (safer := out_of_funnels(run, warmup)) is not warmup:
        return safer
    cost = cost_per_draw(warmup, cost)
    if cost < ADAPTATION.costly or not isinstance(warmup.chains.target.chart, GuideNoise):
        return warmup
    rival = _trial(run, warmup, non_centred=False)
    return rival if cost_per_draw(rival) < cost else warmup


def _trial(run: Run, warmup: Warmup, *, non_centred: bool) -> Warmup:
    """Briefly tuned chains without the guide. Each kind is tried once, and then kept."""
    if non_centred not in run.trials:
        chart = NonCentring(run.target) if non_centred else None
        latent = warmup.recent_states().latent.flatten(0, 1)
        points = chart.points_of(latent) if chart else latent
        metric = Metric.diagonal(points.mean(0), points.std(0).clamp(min=1e-20))
        starts = points[-warmup.chains.count :]
        chains = Chains(run.target.through(chart), metric, starts, warmup.chains.budget)
        run.trials[non_centred] = trial = Warmup(chains, warmup.target_accept, warmup.length)
        # There is no use in going on once its trajectories alone cost more than the others.
        limit = ADAPTATION.cost_of_safety if non_centred else 1
        for windows in range(1, ADAPTATION.trial_windows + 1):
            if trial.tune(windows).tuning.mean_leaps > limit * cost_per_draw(warmup) / 2:
                break
    return run.trials[non_centred]


def cost_per_draw(warmup: Warmup, cost: float = 0.0) -> float:
    """What an effective draw costs, in gradients of the model alone."""
    return max(cost, warmup.cost) * warmup.chains.target.relative_cost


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
