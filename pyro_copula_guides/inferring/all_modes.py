"""Sample all of a posterior's mass, by chains in each mode or else by a tempered population."""

import math
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ..density.target import Rounding, measure_rounding
from ..modes.coverage import MASS, find_groups, is_underweighted, remoteness_on, some_of
from ..modes.mean_field import Normals, outline
from ..modes.search import (
    COPIES_NOTE,
    GIVEN_UP_NOTE,
    Missing,
    Search,
    TemperedSearch,
    describe,
    find_missing,
    find_modes,
    heaviest_part,
    plan_search,
    rough_fit_from_the_start,
    start_among,
)
from ..modes.settings import SEARCH
from ..modes.single_moves import allows_single_moves, unreached_modes
from ..modes.starts import kernels, neighbourhoods
from ..refining.rounds import Fallback, Plan, Round, Run, sample, without_a_guide
from ..sampling.adaptation import Warmup
from ..sampling.chains import Budget
from ..sampling.convergence import Obstacle, judge
from ..sampling.evidence import (
    TEMPERING,
    Evidence,
    Mixture,
    Population,
    Runs,
    shares_of,
    spreads_further,
    temper,
    total_evidence,
)
from ..util.devices import precise
from ..util.limits import LIMITS
from .guide_fit import GuideFit
from .prepared import Prepared
from .progress import OutOfTime, Progress
from .result import Resumption

#: In nats. An evidence with a larger error cannot rank two models, and is said to be useless.
USELESS_ERROR = 1.0
#: Of ``max_seconds``. The search must leave time for the chains.
_SEARCH_SHARE = 0.3
#: A guide is fitted for chains that take more gradients than this for an effective draw. Its
#: fit and its dearer gradients would outweigh a smaller gain.
_WORTH_A_GUIDE = 1000.0
#: Where the population is the answer, it has this many independent runs of this many points.
#: They are fewer where a move would handle more than this many numbers.
_POPULATION_RUNS = 16
_POINTS_PER_RUN = 2048
_POPULATION_NUMBERS = 2**23
#: Where the density jumps, chains take only this many steps before the population is tried.
_STEPS_WITH_JUMPS = 200
#: The population's start has a part for at most this many modes of each earlier population.
_MAX_GROUPS = 64
#: Two sets of chains are in one mode if this share of the draws of one lies among the other's.
_COVERED_SHARE = 0.8
#: In nats. With this error in a mode's evidence, its share moves a marginal by under 0.1 sd.
_MAX_EVIDENCE_ERROR = 0.15


class Sampled(NamedTuple):
    """What one set of chains has found."""

    fit: GuideFit
    last: Round
    evidence: Evidence

    @property
    def draws(self) -> Tensor:
        return self.last.latent.flatten(0, 1)

    @property
    def population(self) -> Population:
        return Population(self.draws, self.evidence)


class Answer(NamedTuple):
    """Holds the draws of all modes, with their shares and evidence."""

    #: That of the heaviest mode.
    fit: GuideFit
    last: Round
    #: The number of each draw's mode, and each mode's share.
    labels: Tensor
    shares: Tensor
    evidence: Evidence


def tempered_draws(search: TemperedSearch, num_draws: int, chains: Sampled) -> Answer | None:
    """Draws from independent runs, if those agree, and have all that the chains have."""
    target, count, (draws, evidence) = search.target, _POPULATION_RUNS, chains.population
    length = math.ceil(num_draws / count)
    size = min(max(_POINTS_PER_RUN, 2 * length), _POPULATION_NUMBERS // (count * target.full_size))
    if size < length or not search.found:
        return None
    wider = temper(target, Mixture(search.wide), SEARCH.runs, size, on_step=search.on_step).pooled()
    known = [*(population.points for population in search.found), wider.points, draws]
    moves = TEMPERING.moves + draws.shape[-1]
    runs = temper(
        target, _start_from(search, known), count, size, moves=moves, on_step=search.on_step
    )
    if not runs.log_evidence.isfinite().all() or spreads_further(target, runs, 4 * moves):
        return None
    points, found = runs.points.flatten(0, 1), runs.evidence()
    is_lacking = (
        (remoteness_on(target, points, some_of(draws, LIMITS.many_points)) > 1).float().mean()
    )
    own_share = math.exp(min(0.0, evidence.log_value - found.log_value))
    error = MASS.standard_errors * math.hypot(found.error, evidence.error)
    is_lighter = found.log_value + error < evidence.log_value - MASS.max_excess
    if is_lacking * own_share > MASS.max_share or is_lighter or found.error > _MAX_EVIDENCE_ERROR:
        return None
    return _thinned(search, runs, length, chains)


def _start_from(search: TemperedSearch, known: list[Tensor]) -> Mixture:
    """Part of it is wide, and the rest lies on each mode and peak that has been found so far."""
    target, centres, covariances, near = search.target, [], [], []
    for points in (some_of(points, 2 * LIMITS.many_points).unique(dim=0) for points in known):
        labels = find_groups(target, points)
        highest = target.log_density(points).argmax()
        near.append(neighbourhoods(torch.cat([points[highest, None], some_of(points, 7)]), points))
        for label in range(min(int(labels.max()) + 1, _MAX_GROUPS)):
            if len(own := precise(points[labels == label])) > points.shape[-1] + 1:
                centres.append(own.mean(0))
                covariance = own.mT.cov().reshape(len(centres[-1]), -1)
                covariances.append(
                    covariance + (1e-6 * covariance.diagonal() + LIMITS.least_spread).diag()
                )
    parts = [search.wide[0], kernels(Normals.joined(near))]
    if centres:
        loc, roots = torch.stack(centres), torch.linalg.cholesky(torch.stack(covariances))
        loc, roots = loc.to(known[0]), SEARCH.widening * roots.to(known[0])
        normals = dist.MultivariateNormal(loc, scale_tril=roots, validate_args=False)
        even = dist.Categorical(torch.ones_like(loc[:, 0]), validate_args=False)
        parts.append(torch.distributions.MixtureSameFamily(even, normals, validate_args=False))
    return Mixture(parts)


def _originals(search: TemperedSearch, points: Tensor, groups: Tensor) -> Tensor:
    """Give, for each group, the heaviest of which it is a copy, or else itself."""
    count = int(groups.max()) + 1
    originals = list(range(count))
    # Between jumps there is no peak to compare, and level stretches would pass for copies.
    for group in range(0 if search.has_jumps else count - 1):
        others = [other for other in range(group + 1, count) if originals[other] == other]
        is_usable = originals[group] == group and (groups == group).sum() >= MASS.draws[0] // 4
        if not (others and is_usable):
            continue
        parts = [some_of(points[groups == other], SEARCH.neighbours) for other in others]
        is_copy = search.symmetry.are_copies(points[groups == group], torch.cat(parts))
        for other, own in zip(others, is_copy.split([len(part) for part in parts]), strict=True):
            if own.float().mean() > 0.5:
                originals[other], search.has_copies = group, True
    return groups.new_tensor(originals)


def _thinned(search: TemperedSearch, runs: Runs, length: int, chains: Sampled) -> Answer | None:
    """Takes evenly from each run's points in the order of their modes, which keeps the shares.

    Only one of a mode's copies is kept, and it carries the weight of them all.
    """
    shape, points = runs.points.shape[:2], runs.points.flatten(0, 1)
    groups = find_groups(search.target, points)
    originals = _originals(search, points, groups)
    is_kept = (originals[groups] == groups).reshape(shape)
    if is_kept.sum(-1).min() < length // 2:
        return None
    labels = originals[groups].unique(return_inverse=True)[1].reshape(shape)
    masses = precise(labels.flatten().bincount())
    multiples = masses / labels[is_kept].bincount()
    chosen = []
    for own, kept in zip(labels, is_kept, strict=True):
        shuffled = some_of(kept.nonzero()[:, 0], len(own))
        order = shuffled[own[shuffled].argsort(stable=True)]
        ends = multiples[own[order]].cumsum(0)
        steps = precise(torch.arange(length, device=own.device) + torch.rand((), device=own.device))
        places = torch.searchsorted(ends, steps * ends[-1] / length, right=True)
        chosen.append(some_of(order[places.clamp(max=len(order) - 1)], length))
    rows, index = torch.arange(len(labels), device=labels.device), torch.stack(chosen, dim=-1)
    latent, shares = runs.points[rows, index], masses.cpu().double() / labels.numel()
    verdict = judge(latent, Obstacle(), lambda place: search.target.layout.site_at(place).name)
    stats = {"diverging": torch.zeros_like(index).bool(), "divergences": torch.zeros_like(index)}
    last = chains.last._replace(latent=latent, stats=stats, verdict=verdict)
    answer = Answer(chains.fit, last, labels[rows, index], shares, runs.evidence())
    return None if verdict.problems else answer


_NO_TIME_TO_SEARCH = "max_seconds left too little time to search for other modes."
_UNCERTAIN_SHARES = "The modes' shares of the mass are uncertain. Raise num_samples."
_UNCOUNTED_COPIES = (
    "The modes' shares of the mass are uncertain, as some have relabelled or mirrored copies that "
    "could not be counted. Break the symmetry, as with an ordered or a positive latent."
)
_COPIES_IN_EVIDENCE = (
    "Those copies could not be counted, so the log evidence may be too low. To compare models, "
    "break the symmetry, as with an ordered or a positive latent."
)
_TEMPERED = (
    "The chains could not reach all of the posterior. These draws come from a tempered population, "
    "whose independent runs agree and stand in the place of chains."
)


class AllModes:
    """Keeps what it has found so far, so that a caller can use it after Ctrl-C."""

    def __init__(
        self,
        prepared: Prepared,
        plan: Plan,
        bar: Progress,
        num_starts: int | None,
        earlier: Resumption | None = None,
    ) -> None:
        self.prepared, self.target, self.plan, self.bar = prepared, prepared.target, plan, bar
        self.num_starts, self._earlier = num_starts, earlier
        self.first = GuideFit(prepared, bar, earlier)
        self.sampled: list[Sampled] = []
        self.problems: list[str] = []
        self.notes: list[str] = []
        self.search_scope = ""
        self._search: Search | None = None
        self._tempered: Answer | None = None
        self._better_evidence: Evidence | None = None

    def locate(self, *, by_guide: bool = False) -> Rounding:
        """Find a start in the heaviest mode, and see how the density is rounded there.

        :param by_guide: Whether the guide will be fitted in any case, and so may as well begin.
        """
        first, earlier = self.first, self._earlier
        if earlier and (points := self.prepared.unconstrained(earlier.samples)) is not None:
            first.start = start_among(points)
        if earlier and earlier.has_one_mode and first.start and (self.num_starts or 1) == 1:
            self.search_scope = earlier.search_scope
        else:
            self._search_for_start()
        if self.target.why_inexact():  # its own noise would be taken for rounding
            return Rounding(0.0, 0.0)
        if by_guide or self.target.parameters:
            loc, scale = first.locate()
        else:
            first.start = first.start or rough_fit_from_the_start(self.target, self.bar.update)
            loc, scale = first.start
        return measure_rounding(self.target, loc[0], scale[0])

    def _search_for_start(self) -> None:
        effort = plan_search(self.target, self.num_starts)
        self.notes += [effort.note] if effort.note else []
        self.bar.set_description("search for modes", refresh=False)
        try:
            with self.bar.within(_SEARCH_SHARE):
                self._search = find_modes(self.target, effort, self.bar.update)
            self.search_scope = effort.scope() if self._search else ""
            self.notes += [GIVEN_UP_NOTE] * bool(effort.starts and not self._search)
        except OutOfTime:
            self.problems.append(_NO_TIME_TO_SEARCH)
        self.first.start = (self._search and self._search.best_start()) or self.first.start

    def _chains_for(self, fit: GuideFit) -> Run:
        """Begin without the guide, unless it is needed to fit the model's own parameters."""
        budget = Budget(self.plan.steps_on(self.target), self.bar.update, self.bar.expect)

        def in_noise(struggling: Warmup) -> Warmup:
            fit.start = start_among(struggling.recent_latents())
            fit.fit_briefly()
            self.bar.set_description("sample", refresh=False)
            return self.plan.in_noise(self.target, [fit.guide], budget)

        if self.target.parameters:  # the chains take these as they are
            fit.fit_fully()
            self.bar.set_description("sample", refresh=False)
            return Run.from_guide(self.target, [fit.guide], self.plan, budget)
        self.bar.set_description("sample", refresh=False)
        fallbacks = without_a_guide(self.target, non_centred=True)
        fallbacks.append(Fallback(in_noise, _WORTH_A_GUIDE))
        return Run.on(self.target, self._at_start(fit, budget), fallbacks)

    def _at_start(self, fit: GuideFit, budget: Budget) -> Warmup:
        assert fit.start is not None
        return self.plan.among(self.target, fit.start.sample(LIMITS.few_points), budget)

    def sample(self) -> None:
        is_large = sum(self.target.layout.sizes) > SEARCH.max_tempered
        if is_large and (parts := self.prepared.parts()):
            self._sample_each(parts)
        else:
            self._sample_and_check()

    def _sample_and_check(self) -> None:
        """Sample the modes that the search finds, and then look for those of single latents."""
        self._sample_modes()
        is_settled = self.problems or self._tempered
        if not is_settled and allows_single_moves(self.target, self.num_starts):
            draws = torch.cat([each.draws for each in self.sampled])
            self.problems += unreached_modes(self.target, draws)

    def _sample_each(self, parts: list[Prepared]) -> None:
        """Sample each value of the discrete latents apart, as no chain would cross between them.

        Each value's own posterior is a part of the whole, and its evidence is that part's mass.
        """
        for prepared in parts:
            part = AllModes(prepared, self.plan, self.bar, self.num_starts)
            try:
                part.locate()
                part._sample_and_check()
            finally:
                self.sampled += part.sampled
            self.problems += [line for line in part.problems if line not in self.problems]
            self.notes += [line for line in part.notes if line not in self.notes]
        best = max(each.evidence.at_least for each in self.sampled)
        self.sampled = [each for each in self.sampled if not _is_negligible(each.evidence, best)]
        if are_shares_uncertain([each.evidence for each in self.sampled]):
            self.problems += [_UNCERTAIN_SHARES] * (_UNCERTAIN_SHARES not in self.problems)

    def _sample_modes(self) -> None:
        if self._temper_across_jumps():
            return
        first = self._sample(self.first, self._chains_for(self.first))
        if self._search and self.target.parameters:  # they have moved since the search
            self._search = find_modes(self.target, self._search.effort, self.bar.update)
        if (search := self._search) is None:
            return
        populations = search.populations(first.draws, first.evidence)
        missing = find_missing(search, populations, [first.population])
        if isinstance(search, TemperedSearch) and self._try_population(search, first, missing):
            missing = None
        tried: list[Tensor] = []
        while missing and len(tried) < SEARCH.max_modes and not self.target.parameters:
            tried.append(part := heaviest_part(self.target, missing))
            is_new = self._sample_from(part)
            # Mass that chains walk away from was only a rough estimate's error.
            sets = [each.population for each in self.sampled]
            populations = [p for p in populations if is_new or not _holds(p.points, part)]
            missing = find_missing(search, populations, sets)
        if missing:
            remedy = "Rule it out with the prior, or fit a guide there."
            self.problems.append(describe(self.target, missing, first.draws, remedy))
        if are_shares_uncertain([each.evidence for each in self.sampled]):
            self.problems.append(_UNCERTAIN_SHARES)
        elif search.has_copies and has_rival([each.evidence for each in self.sampled]):
            self.problems.append(_UNCOUNTED_COPIES)
        self.notes += [COPIES_NOTE] * search.has_copies
        if search.has_copies and not (self._tempered or self._better_evidence):
            self.sampled = [self._with_its_copies(search, each) for each in self.sampled]

    def _with_its_copies(self, search: Search, mode: Sampled) -> Sampled:
        copies, (log_value, error) = search.symmetry.count_copies(mode.draws), mode.evidence
        if not copies.is_exact:
            error = math.hypot(error, USELESS_ERROR, math.log(copies.number))
            self.notes += [_COPIES_IN_EVIDENCE] * (_COPIES_IN_EVIDENCE not in self.notes)
        return mode._replace(evidence=Evidence(log_value + math.log(copies.number), error))

    def _temper_across_jumps(self) -> bool:
        """Sample a density that jumps with a tempered population.

        Chains cannot be tuned for a density that jumps, so they only check the population.
        """
        search = self._search
        if self.target.parameters or not (isinstance(search, TemperedSearch) and search.has_jumps):
            return False
        budget = Budget(min(self.plan.max_steps, _STEPS_WITH_JUMPS), self.bar.update)
        chains = self._sample(self.first, Run(self._at_start(self.first, budget)))
        self._temper(search, chains, is_needed=True)
        self.sampled = self.sampled if self._tempered else []
        return self._tempered is not None

    def answer(self) -> Answer:
        if self._tempered:
            return self._tempered
        # A mode whose chains were interrupted has no evidence yet.
        weighed = [each for each in self.sampled if not math.isnan(each.evidence.log_value)]
        sampled = sorted(weighed, key=lambda each: -each.evidence.log_value) or self.sampled[:1]
        evidences = [each.evidence for each in sampled]
        shares, evidence = shares_of(evidences), self._better_evidence or total_evidence(evidences)
        return Answer(sampled[0].fit, *mix([x.last for x in sampled], shares), shares, evidence)

    def _try_population(
        self, search: TemperedSearch, first: Sampled, missing: Missing | None
    ) -> bool:
        """Whether it takes the chains' place. If they need no help, it may improve the evidence."""
        problems = first.last.verdict.problems
        has_failed = bool(problems) and not (first.last.was_stopped and self.plan.is_limited)
        is_vague = not (problems or first.evidence.error <= 2 * _MAX_EVIDENCE_ERROR)
        if missing or has_failed or is_vague:
            self._temper(search, first, is_needed=bool(missing or has_failed))
        return self._tempered is not None

    def _temper(self, search: TemperedSearch, first: Sampled, *, is_needed: bool) -> None:
        self.bar.set_description("temper", refresh=False)
        wanted = self.plan.length * self.plan.num_chains  # chains that were cut short have fewer
        tempered = tempered_draws(search, wanted, first)
        if tempered and is_needed:
            self._tempered = tempered
            self.notes.append(_TEMPERED)
        elif tempered:
            self._better_evidence = tempered.evidence

    def _sample_from(self, points: Tensor) -> bool:
        """Start other chains among these points. Returns whether they found anything new."""
        fit, earlier = GuideFit(self.prepared, self.bar), list(self.sampled)
        fit.start = start_among(points)
        new = self._sample(fit, self._chains_for(fit))
        if any(self._covers(each, new) for each in earlier):
            self.sampled = earlier
            return False
        # Chains that cross to an earlier mode stand for that one too.
        self.sampled = [*(each for each in earlier if not self._covers(new, each)), new]
        return True

    def _covers(self, first: Sampled, second: Sampled) -> bool:
        assert self._search is not None
        points = some_of(second.draws, LIMITS.some_points)
        is_inside = remoteness_on(self.target, first.draws, points) <= 1
        # Chains that now and then stray into another mode have tails there, but not their bulk.
        is_inside &= not is_underweighted(self.target, [first.population], second.population, 0.2)
        is_copy = self._search.symmetry.are_copies(first.draws, points)
        return bool((is_inside | is_copy).float().mean() > _COVERED_SHARE)

    def _sample(self, fit: GuideFit, run: Run) -> Sampled:
        last = sample(run)
        if last.was_interrupted and run.collection is None:  # the chains were still being tuned
            fit.start = outline(run.warmup.recent_latents())
            raise KeyboardInterrupt
        self.sampled.append(Sampled(fit, last, Evidence(math.nan, math.nan)))
        if last.was_interrupted:
            raise KeyboardInterrupt
        self.sampled[-1] = Sampled(fit, last, last.with_evidence()[1])
        return self.sampled[-1]


def _holds(points: Tensor, part: Tensor) -> bool:
    return bool((points == part[0]).all(-1).any())


def _is_negligible(evidence: Evidence, best: float) -> bool:
    """Say whether a mode is so light that it does not matter how well its chains have mixed."""
    return evidence.log_value + 3 * evidence.error < best - SEARCH.negligible


def are_shares_uncertain(evidences: list[Evidence]) -> bool:
    is_known = all(each.error < _MAX_EVIDENCE_ERROR for each in evidences)
    return has_rival(evidences) and not is_known


def has_rival(evidences: list[Evidence]) -> bool:
    return len(evidences) > 1 and bool(shares_of(evidences).max() < 0.999)


def mix(rounds: list[Round], shares: Tensor) -> tuple[Round, Tensor]:
    """Take each draw from one of the rounds, as a chain that could jump would have."""
    if len(rounds) == 1:
        return rounds[0], torch.zeros(rounds[0].latent.shape[:2], dtype=torch.long, device="cpu")
    length = min(len(each.latent) for each in rounds)
    count = length * rounds[0].chains.count
    levels = (torch.randperm(count, device="cpu").double() + 0.5) / count
    source = torch.searchsorted(shares.cumsum(0)[:-1], levels).reshape(length, -1)

    def chosen(tensors: list[Tensor]) -> Tensor:
        mixed = tensors[0][:length].clone()
        for index, tensor in enumerate(tensors[1:], 1):
            mixed[source == index] = tensor[:length][source == index]
        return mixed

    verdicts = [each.verdict for each in rounds]
    verdict = verdicts[0]._replace(
        r_hat=max(each.r_hat for each in verdicts),
        effective_size=min(each.effective_size for each in verdicts),
        problems=tuple(problem for each in verdicts for problem in each.problems),
    )
    stats = {name: chosen([each.stats[name] for each in rounds]) for name in rounds[0].stats}
    latent = chosen([each.latent for each in rounds])
    return rounds[0]._replace(latent=latent, stats=stats, verdict=verdict), source
