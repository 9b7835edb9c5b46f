"""From a guide to draws that pass their checks: the chains' coordinates, number and rounds.

``sample`` holds the steps in order.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro import poutine
from torch import Tensor
from torch import distributions as dist

from ..arguments import MAX_KEPT, check_memory
from ..density.target import ModelTarget, Target
from ..density.vectorized import Vectorized
from ..devices import precise
from ..fitting.guide import VectorGuide
from ..model.handlers import SetLatents, first_of_support
from ..model.minibatches import Rows, UseRows, first_rows
from ..model.sites import Site, Values, unwrap
from ..sampling.adaptation import Warmup
from ..sampling.chains import (
    Budget,
    Chains,
    Metric,
    OutOfSteps,
    group_size,
    standard_log_density,
)
from ..sampling.convergence import Collection, Obstacle, Verdict, judge
from ..sampling.evidence import Evidence, estimate_evidence
from ..settings import ADAPTATION, CHECKS, LIMITS, SIZE

#: The priors that have a ``loc`` and a ``scale`` in unconstrained space.
_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Laplace, dist.Cauchy, dist.LogNormal)


class GuideNoise:
    """Noise with the density ``normal(noise) * p / q`` gives exact draws, however poor the guide.

    With a good guide that is nearly a standard normal, as in NeuTra (Hoffman and others, 2019).
    """

    def __init__(self, parts: list[VectorGuide]) -> None:
        self.parts = parts
        self._examples = [part.noise(1)[0] for part in parts]

    def noise(self, count: int) -> Tensor:
        return torch.cat([part.noise(count) for part in self.parts], dim=-1)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        latents, log_factor = [], precise(standard_log_density(points))
        noises = points.split([len(example) for example in self._examples], dim=-1)
        for part, noise, like in zip(self.parts, noises, self._examples, strict=True):
            posterior = part.get_posterior()
            posterior.gradient = "total"
            draw = posterior.draw(noise.to(like.dtype))
            latents.append(draw.value)
            log_factor = log_factor - posterior.log_prob_of(draw)
        return torch.cat(latents, dim=-1), log_factor


def centred_sites(target: ModelTarget) -> list[str]:
    """The latent sites whose prior has a scale that follows other latents."""
    if target.latent_plates or target.loop_reason:
        return []
    priors = {s["name"]: unwrap(s) for s in target.sites if s["name"] in target.example}
    spreads = {name: _spread(prior) for name, (prior, used) in priors.items() if used is True}
    return [name for name, spread in spreads.items() if spread is not None and spread.requires_grad]


class NonCentring:
    """A latent with the prior ``Normal(loc, scale)`` is ``loc + scale * point``."""

    def __init__(self, target: ModelTarget) -> None:
        self.target, self.layout = target, target.layout
        self._sites = {site.name: site for site in self.layout.sites}
        self._centred = centred_sites(target)
        start = target.centre()
        failed = {name: start.new_zeros(self._sites[name].shape) for name in self._centred}
        failed[""] = start.new_full((), math.nan)
        self._to_latent = Vectorized(partial(self._convert, to_latent=True), failed)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._map(self._to_latent, points)

    def points_of(self, latent: Tensor) -> Tensor:
        return self._map(Vectorized(partial(self._convert, to_latent=False)), latent)[0]

    def _map(self, convert: Vectorized, vectors: Tensor) -> tuple[Tensor, Tensor]:
        pieces = {site.name: x for site, x in self.layout.unpack(vectors)}
        found = convert(pieces, {})
        joined = [x.reshape(len(x), x[0].numel()) for name, x in (pieces | found).items() if name]
        return torch.cat(joined, dim=-1), found[""]

    def _convert(self, given: Values, _: Rows, *, to_latent: bool) -> Values:
        """Run the model on points or on latents. The nameless result is the log-Jacobian."""
        found = {"": next(iter(given.values())).new_zeros(())}

        def value_of(site: Site) -> Tensor | None:
            name, prior = site["name"], unwrap(site)[0]
            if name not in given:  # it is summed out, and any fixed value gives a valid map
                return first_of_support(site)
            latent = given[name]
            if name in self._centred and to_latent:
                latent = found[name] = _scaled(prior, latent)
                found[""] = found[""] + _log_scale(prior).expand(latent.shape).sum()
            elif name in self._centred:
                found[name] = _standardised(prior, latent)
            if len(found) > len(self._centred):
                raise poutine.NonlocalExit(site)  # the rest of the model does not matter here
            return self._sites[name].constrain(latent).to(self.target.example[name].dtype)

        with suppress(poutine.NonlocalExit), SetLatents(otherwise=value_of):
            UseRows(first_rows(self.target.minibatched))(self.target.run_model)()
        return found


def _spread(prior: Any) -> Tensor | None:
    if isinstance(prior, dist.MultivariateNormal):
        return prior.scale_tril
    return prior.scale if isinstance(prior, _LOCATION_SCALE) else None


def _log_scale(prior: Any) -> Tensor:
    is_joint = isinstance(prior, dist.MultivariateNormal)
    return (prior.scale_tril.diagonal(dim1=-2, dim2=-1) if is_joint else prior.scale).log()


def _scaled(prior: Any, point: Tensor) -> Tensor:
    if isinstance(prior, dist.MultivariateNormal):
        return (prior.loc + (prior.scale_tril @ point.unsqueeze(-1)).squeeze(-1)).to(point.dtype)
    return (prior.loc + prior.scale * point).to(point.dtype)


def _standardised(prior: Any, latent: Tensor) -> Tensor:
    offset = latent - prior.loc
    if isinstance(prior, dist.MultivariateNormal):
        solved = torch.linalg.solve_triangular(prior.scale_tril, offset.unsqueeze(-1), upper=False)
        return solved.squeeze(-1)
    return (offset / prior.scale).to(latent.dtype)


_STARTS_TRIED = 20
#: About what the states and statistics of one chain hold, whatever the model's size.
_NUMBERS_BESIDE_A_CHAIN = 2**10


class Plan(NamedTuple):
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
        count = num_chains or _count_chains(target, num_samples)
        each = sum(value.numel() for value in target.example.values())
        draws = max(num_samples, min(SIZE.min_draws, MAX_KEPT // each))
        steps = max_steps or SIZE.max_gradients // min(count, SIZE.chains[1])
        length = max(4, math.ceil(draws / count))
        return cls(count, length, steps, float(target_accept), max_steps is not None)

    def warmup(self, target: ModelTarget, parts: list[VectorGuide], budget: Budget) -> Warmup:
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


def _count_chains(target: ModelTarget, num_samples: int) -> int:
    """A multiple of the least number, and if possible one that shares the draws evenly."""
    least, most = SIZE.chains
    affordable = LIMITS.numbers_per_step // target.full_size
    if target.loop_reason:  # each chain then costs as much as the first
        affordable = least
    counts = range(max(least, min(most, affordable // least * least)), 0, -least)
    return next((n for n in counts if num_samples % n == 0 and 2 * n >= counts[0]), counts[0])


_WALLED_IN = "Many transitions diverged in the guide's noise, which may hide part of the posterior."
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
    """Each round is longer than the last. They begin anew if the chains change coordinates."""
    warmup = run.warmup.tune()
    goal, r_hat_before = warmup.expected_transitions, math.inf
    while run.warmup is warmup:
        last, done = _collect(run, goal)
        verdict = last.verdict
        if is_walled_in(last, done):
            run.finished = last._replace(verdict=verdict._replace(problems=(_WALLED_IN,)))
            run.warmup = _trial(run, warmup, non_centred=bool(centred_sites(run.target)))
            break
        if warmup.needs_shorter_steps(last.obstacle):
            warmup.deepen()
        elif not verdict.problems or last.obstacle.is_fatal or _is_stalled(verdict, r_hat_before):
            return last
        growth = min(CHECKS.max_shortfall, max(1, verdict.shortfall))
        leaps = warmup.tuning.mean_leaps
        steps = math.ceil(done * growth) * leaps
        if steps > warmup.chains.budget.steps_left:
            return last
        cost = done * warmup.chains.count * leaps / verdict.effective_size
        run.warmup = quickest(run, warmup, cost)
        if run.warmup is warmup:
            warmup.tune(min_steps=warmup.steps + ADAPTATION.warm_up_share * steps / 2)
            goal = max(warmup.expected_transitions, round(steps / warmup.tuning.mean_leaps))
            r_hat_before = verdict.r_hat
    return _run_rounds(run)


def _is_stalled(verdict: Verdict, r_hat_before: float) -> bool:
    """Chains that stay this far apart in a much longer round will never meet."""
    return verdict.r_hat - 1 > max(CHECKS.hopeless, CHECKS.stalled * (r_hat_before - 1))


def _collect(run: Run, goal: int) -> tuple[Round, int]:
    """Draw, and go on for as long as only a little is missing. Also counts the transitions."""
    warmup = run.warmup
    run.collection = collection = Collection(warmup.chains, warmup.tuning, warmup.length)
    while True:
        warmup.chains.budget.expect((goal - collection.transitions) * warmup.tuning.mean_leaps)
        collection.extend_to(goal)
        run.finished = last = _judged(collection)
        is_blocked = last.obstacle.is_fatal or warmup.needs_shorter_steps(last.obstacle)
        if is_blocked or not last.verdict.problems or last.verdict.shortfall > CHECKS.max_shortfall:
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
    is_affordable = cost_per_draw(rival) < ADAPTATION.cost_of_safety * cost_per_draw(warmup)
    return rival if is_affordable else warmup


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
        metric = Metric.of_spread(points)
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
    return max(cost, warmup.cost)


def is_walled_in(last: Round, transitions: int) -> bool:
    """A guide's map can blow up short of the posterior's end. Short steps only bounce off that."""
    share = last.stats["divergences"].sum() / (transitions * last.chains.count)
    return isinstance(last.chains.target.chart, GuideNoise) and bool(share > CHECKS.max_diverged)
