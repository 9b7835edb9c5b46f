"""From a start to draws that pass their checks: the chains' coordinates, number and rounds.

``sample`` holds the steps in order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.model.sites import Values
from ..density.target import ModelTarget, Target
from ..fitting.guide import VectorGuide
from ..modes.class_chart import WhitenedRows
from ..modes.row_classes import RowClasses, find_row_classes
from ..sampling.adaptation import Warmup
from ..sampling.chains import Budget, Chains, OutOfSteps, group_size
from ..sampling.convergence import Collection, Obstacle, Verdict, judge
from ..sampling.evidence import Evidence, estimate_evidence
from ..sampling.metric import Metric
from ..sampling.settings import ADAPTATION, SIZE
from ..util.arguments import MAX_KEPT, check_memory
from .charts import GuideNoise, NonCentring, centred_sites

#: The default limit on gradients, over all chains. NUTS makes as many on a hard posterior.
MAX_GRADIENTS = 2**21
#: A small compiled model makes those in a second, so its limit rises until they take this many
#: counted seconds. It rises by this factor at most, as the work between gradients is not counted.
_BRIEF_SECONDS = 4.0
_MAX_RISE = 4
#: A space without funnels is preferred at up to this many times the cost.
_COST_OF_SAFETY = 3.0
#: If more of all transitions diverge, the chains leave the guide's noise whatever that costs.
_MAX_DIVERGED = 0.03
#: A round that falls short by more than this factor counts as more tuning.
_MAX_SHORTFALL = 3.0
#: Any other is extended by this factor beyond what seems to be missing, so that once is enough.
_EXTENSION_MARGIN = 1.15
#: Chains are given up if R-hat less 1 is over the first, and kept the second share of its
#: value in the round before.
_HOPELESS_EXCESS = 0.5
_STALLED_SHARE = 0.7

_STARTS_TRIED = 20
#: About what the states and statistics of one chain hold, whatever the model's size.
_NUMBERS_BESIDE_A_CHAIN = 2**10


class Plan(NamedTuple):
    """Sets the number and the length of the chains."""

    num_chains: int
    #: The draws to keep, and the most gradient evaluations, for each chain.
    length: int
    max_steps: int
    target_accept: float
    #: Whether the user has chosen the most gradient evaluations.
    is_limited: bool

    @classmethod
    def for_model(
        cls,
        target: ModelTarget,
        num_samples: int,
        num_chains: int | None,
        max_steps: int | None,
        target_accept: float,
    ) -> "Plan":
        check_memory(num_chains or 0, target.full_size + _NUMBERS_BESIDE_A_CHAIN, "num_chains")
        count = num_chains or _count_chains(target)
        each = sum(value.numel() for value in target.example.values())
        draws = max(num_samples, min(SIZE.min_draws, MAX_KEPT // each))
        steps = max_steps or MAX_GRADIENTS // min(count, SIZE.chains[1])
        length = max(4, math.ceil(draws / count))
        return cls(count, length, steps, float(target_accept), max_steps is not None)

    def steps_on(self, target: ModelTarget) -> int:
        """Give each chain's limit on gradients, whose default rises where they cost little."""
        seconds = self.max_steps * target.cost_of_gradients(self.num_chains)
        if self.is_limited or not 0 < seconds < _BRIEF_SECONDS:
            return self.max_steps
        return round(self.max_steps * min(_MAX_RISE, _BRIEF_SECONDS / seconds))

    def among(self, target: Target, points: Tensor, budget: Budget) -> Warmup:
        """Untuned chains, at some of these points. Each group of chains shares its start."""
        group = group_size(self.num_chains)
        usable = points[target.log_density(points).isfinite()]
        usable = usable if len(usable) else points
        chosen = torch.arange(self.num_chains, device=points.device) // group % len(usable)
        chains = Chains(target, Metric.of_spread(points), usable[-1 - chosen], budget)
        return Warmup(chains, self.target_accept, self.length)

    def in_noise(self, target: ModelTarget, parts: list[VectorGuide], budget: Budget) -> Warmup:
        """Untuned chains, at draws of a guide."""
        chart = GuideNoise(parts)
        in_noise = target.through(chart)
        points = _usable_draws(in_noise, chart, self.num_chains)
        standard = Metric.diagonal(torch.zeros_like(points[0]), torch.ones_like(points[0]))
        chains = Chains(in_noise, standard, points, budget)
        return Warmup(chains, self.target_accept, self.length)


def _usable_draws(target: Target, chart: GuideNoise, count: int) -> Tensor:
    """Noise at which the model can be evaluated, the same for each group of chains."""
    group, points = group_size(count), 0 * chart.noise(count)
    is_bad = torch.ones(count, 1, dtype=torch.bool, device=points.device)
    for _ in range(_STARTS_TRIED):
        points = chart.noise(count // group).repeat_interleave(group, 0).where(is_bad, points)
        is_bad = ~target(points)[0].isfinite().unsqueeze(-1)
        if not is_bad.any():
            break
    return points.masked_fill(is_bad, 0.0)


def _count_chains(target: ModelTarget) -> int:
    """Choose the number of chains.

    Two vectors' worth, for two cores, unless each chain costs as much as the first.
    """
    return SIZE.chains[0] if target.loop_reason else SIZE.chains[1]


_DIVERGED_IN_NOISE = (
    "Many transitions diverged in the guide's noise, which may hide part of the posterior."
)
_STOPPED_EARLY = "The chains were stopped early."


class Round(NamedTuple):
    """A set of draws and its verdict. The tensors are of shape (draws, chains, ...)."""

    chains: Chains
    latent: Tensor
    #: The posterior's unnormalised log density, less that of the chains' standard normal.
    log_weight: Tensor
    stats: Values
    obstacle: Obstacle
    verdict: Verdict
    #: Whether the limit on gradients or Ctrl-C ended it, and whether that was Ctrl-C.
    was_stopped: bool = False
    was_interrupted: bool = False

    def with_evidence(self) -> tuple[Tensor, Evidence]:
        """The draws as a matrix, and the mass that they stand for."""
        size = self.verdict.effective_size if self.verdict.effective_size > 0 else 1.0
        return self.latent.flatten(0, 1), estimate_evidence(self.chains, self.log_weight, size)


class Fallback(NamedTuple):
    """Other coordinates, for chains that struggle in theirs."""

    #: Makes untuned chains from those that struggle.
    begin: Callable[[Warmup], Warmup]
    #: It is tried once an effective draw takes more gradients than this.
    worth_trying: float = ADAPTATION.costly
    #: Whether it is also tried, and preferred, wherever the chains have met a funnel.
    undoes_funnels: bool = False


def without_a_guide(target: ModelTarget, *, non_centred: bool) -> list[Fallback]:
    """The latents' own coordinates, or non-centred ones if the model has any."""

    def begin(warmup: Warmup) -> Warmup:
        chart = NonCentring(target) if non_centred else None
        latent = warmup.recent_latents()
        points = chart.points_of(latent) if chart else latent
        starts, budget = points[-warmup.chains.count :], warmup.chains.budget
        chains = Chains(target.through(chart), Metric.of_spread(points), starts, budget)
        return Warmup(chains, warmup.target_accept, warmup.length)

    is_possible = not non_centred or centred_sites(target)
    return [Fallback(begin, undoes_funnels=non_centred)] if is_possible else []


#: The first is fitted to chains whose rows are stuck, and whose globals may therefore be off.
_WHITENINGS = 2


def _with_whitened_rows(classes: RowClasses, warmup: Warmup) -> Warmup:
    latent, chains = warmup.recent_latents(), warmup.chains
    whitened = WhitenedRows(classes, latent)
    points = whitened.points_of(latent)
    chains = Chains(whitened, Metric.of_spread(points), points[-chains.count :], chains.budget)
    return Warmup(chains, warmup.target_accept, warmup.length)


@dataclass
class Run:
    """All that changes while the chains run."""

    #: The chains in use.
    warmup: Warmup
    #: Each is tried at most once, in this order.
    fallbacks: list[Fallback] = field(default_factory=list)
    #: Changes of coordinates that are made in any case, each after a little tuning.
    stages: list[Callable[[Warmup], Warmup]] = field(default_factory=list)
    collection: Collection | None = None
    finished: Round | None = None

    @classmethod
    def on(cls, target: ModelTarget, warmup: Warmup, fallbacks: list[Fallback]) -> "Run":
        """Take these fallbacks, unless the rows have classes between which only we can move."""
        for classes in (each for each in find_row_classes(target) if each.owners is not None):
            whiten = partial(_with_whitened_rows, classes)
            return cls(warmup, [Fallback(whiten, math.inf)], [whiten] * _WHITENINGS)
        return cls(warmup, fallbacks)

    @classmethod
    def from_guide(
        cls, target: ModelTarget, parts: list[VectorGuide], plan: Plan, budget: Budget
    ) -> "Run":
        fallbacks = [x for how in (True, False) for x in without_a_guide(target, non_centred=how)]
        return cls.on(target, plan.in_noise(target, parts, budget), fallbacks)


def sample(run: Run) -> Round:
    """The first round that passes, or the last one if no further round could."""
    try:
        for stage in run.stages:
            run.warmup = stage(run.warmup.tune(ADAPTATION.trial_windows // 2))
        while (last := _run_rounds(run)).verdict.problems and run.fallbacks:
            run.warmup = run.fallbacks.pop(0).begin(run.warmup)
        return last
    except (OutOfSteps, KeyboardInterrupt) as stop:
        return _salvage(run, is_interrupt=isinstance(stop, KeyboardInterrupt))


def _tune(run: Run, min_steps: float = 0) -> None:
    """Tune to the end, and look for better coordinates after each few windows."""
    while True:
        warmup, limit = run.warmup, run.warmup.windows + ADAPTATION.trial_windows
        warmup.tune(limit, min_steps)
        _leave_if_struggling(run)
        if run.warmup is not warmup:
            min_steps = 0
        elif warmup.windows < limit:
            return


def _leave_if_struggling(run: Run, measured_cost: float = 0.0) -> None:
    """Try the fallbacks that are due, and keep the chains that take the fewest gradients.

    Chains that needed short steps may have missed part of a funnel's neck, without any sign of it.
    """
    cost = max(measured_cost, run.warmup.cost)
    for fallback in list(run.fallbacks):
        is_safer = fallback.undoes_funnels and run.warmup.tuning.depth > 0
        if is_safer or cost > fallback.worth_trying:
            run.fallbacks.remove(fallback)
            rival, limit = fallback.begin(run.warmup), cost
            limit *= _COST_OF_SAFETY if is_safer else 1
            for windows in range(1, ADAPTATION.trial_windows + 1):
                if rival.tune(windows).tuning.mean_leaps > limit / 2:
                    break  # its trajectories alone cost too much
            if rival.cost < limit:
                # If the new chains fail, the old ones may still get there.
                run.fallbacks.insert(0, Fallback(partial(_back_to, run.warmup), math.inf))
                run.warmup, cost = rival, rival.cost


def _back_to(earlier: Warmup, _: Warmup) -> Warmup:
    return earlier


def _run_rounds(run: Run) -> Round:
    """Run rounds of chains until they pass or are given up.

    Each round is longer than the last. They begin anew if the chains change coordinates.
    """
    _tune(run)
    warmup = run.warmup
    goal, r_hat_before = warmup.expected_transitions, math.inf
    while run.warmup is warmup:
        last, done = _collect(run, goal)
        verdict = last.verdict
        if diverges_in_guide_noise(last, done):
            run.finished = last._replace(verdict=verdict._replace(problems=(_DIVERGED_IN_NOISE,)))
            return run.finished
        if warmup.needs_shorter_steps(last.obstacle):
            warmup.deepen()
        elif not verdict.problems or last.obstacle.is_fatal or _is_stalled(verdict, r_hat_before):
            return last
        growth = min(_MAX_SHORTFALL, max(1, verdict.shortfall))
        leaps = warmup.tuning.mean_leaps
        steps = math.ceil(done * growth) * leaps
        if steps > warmup.chains.budget.steps_left:
            return last
        _leave_if_struggling(run, done * warmup.chains.count * leaps / verdict.effective_size)
        if run.warmup is warmup:
            _tune(run, warmup.steps + ADAPTATION.warm_up_share * steps / 2)
            goal = max(warmup.expected_transitions, round(steps / warmup.tuning.mean_leaps))
            r_hat_before = verdict.r_hat
    return _run_rounds(run)


def _is_stalled(verdict: Verdict, r_hat_before: float) -> bool:
    """Say whether the chains have stopped approaching each other.

    Chains that stay this far apart in a much longer round will never meet.
    """
    return verdict.r_hat - 1 > max(_HOPELESS_EXCESS, _STALLED_SHARE * (r_hat_before - 1))


def _collect(run: Run, goal: int) -> tuple[Round, int]:
    """Draw, and go on for as long as only a little is missing. Also counts the transitions."""
    warmup = run.warmup
    run.collection = collection = Collection(warmup.chains, warmup.tuning, warmup.length)
    while True:
        warmup.chains.budget.expect((goal - collection.transitions) * warmup.tuning.mean_leaps)
        collection.extend_to(goal)
        run.finished = last = _judged(collection)
        is_blocked = last.obstacle.is_fatal or warmup.needs_shorter_steps(last.obstacle)
        if is_blocked or not last.verdict.problems or last.verdict.shortfall > _MAX_SHORTFALL:
            return last, collection.transitions
        goal = math.ceil(goal * _EXTENSION_MARGIN * last.verdict.shortfall)


def _judged(collection: Collection) -> Round:
    stats, layout = collection.draws(), collection.chains.target.layout
    latent, log_weight = stats.pop("latent"), stats.pop("log_weight")
    obstacle, latent = collection.obstacle(latent), collection.chains.target.to_latents(latent)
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
    verdict = last.verdict._replace(problems=(_STOPPED_EARLY, *last.verdict.problems))
    return last._replace(verdict=verdict, was_stopped=True, was_interrupted=is_interrupt)


def diverges_in_guide_noise(last: Round, transitions: int) -> bool:
    """Say whether the chains run in a guide's noise and often diverge there.

    A guide's map can blow up short of the posterior's end. Short steps only bounce off that.
    """
    share = last.stats["divergences"].sum() / (transitions * last.chains.count)
    return isinstance(last.chains.target.chart, GuideNoise) and bool(share > _MAX_DIVERGED)
