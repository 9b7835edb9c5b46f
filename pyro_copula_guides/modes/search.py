"""Find where a posterior's mass lies, and whether some draws account for it.

With few latents, a population is tempered from a wide start. With many, it would take too long to
find its way, so rough fits by gradient say where to look. Those cannot serve for both: they
miss periodic modes, and give wrong shares on a ring, a comb of peaks, or a density that jumps.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..density.target import ModelTarget, is_lost_to_rounding
from ..sampling.adaptation import Warmup
from ..sampling.chains import Budget, Chains, OutOfSteps
from ..sampling.evidence import (
    Evidence,
    Mixture,
    Population,
    estimate_evidence,
    temper,
    total_evidence,
)
from ..sampling.metric import Metric
from ..sampling.settings import ADAPTATION, SIZE
from ..util.arguments import check_memory
from ..util.devices import seeded
from ..util.limits import LIMITS
from ..util.numerics import without_subnormals
from .coverage import MASS, find_groups, is_underweighted, remoteness_on, some_of, typical
from .mean_field import (
    Normals,
    ascend,
    climb,
    elbos_of,
    outline,
    polish,
    rough_fits,
    valley_between,
)
from .row_classes import find_row_classes
from .settings import SEARCH
from .single_moves import allows_single_moves, unreached_modes
from .starts import (
    PRIOR_RUNS,
    ScalePeak,
    kernels,
    neighbourhoods,
    prior_draws,
    scale_peaks,
    spread_starts,
    wide_parts,
)
from .symmetry import Symmetry

#: A compiled model may handle this many times the usual numbers, as long as they are not latents.
_COMPILED_GAIN = 16
#: About what the points of one start hold, whatever the model's size.
_NUMBERS_BESIDE_A_START = 2**12
#: Beside tempering, up to this many points for each start take this many steps uphill. They feel
#: the density over this share of the prior's spread, and are one peak within this many times that.
_UPHILL_PER_START = 192
_UPHILL_STEPS = 30
_FIRST_SCALE = 0.003
_PEAKS_APART = 10.0
#: Half of the starts are each the likeliest of this many draws, which finds narrow basins.
_DRAWS_PER_START = 16
#: One rough fit in this many begins wider than the priors. The others begin narrow.
_WIDE_EVERY = 8
#: In nats. Where an evidence has a larger error, the rough fits' ELBOs are compared instead.
_MAX_EVIDENCE_ERROR = 2.0
#: The chains that explore a rival get a trial's windows of tuning, within this many steps.
_CHAIN_STEPS = 600


class SearchEffort(NamedTuple):
    """The numbers of rough fits and of tempered points, and what a verdict must say of them."""

    starts: int = 0
    points: int = 0
    note: str = ""

    def scope(self) -> str:
        """What a verdict says of how far the search went."""
        if not self.starts:
            return ""
        amount = f"{self.points} tempered points" if self.points else f"{self.starts} starts"
        return (
            f"The search for other modes used {amount}. It cannot rule out a mode that is too "
            "narrow or too remote for any of them to find; num_starts widens it."
        )


def plan_search(
    target: ModelTarget, num_starts: int | None, size: int = SEARCH.numbers_per_step
) -> SearchEffort:
    """Choose how much of a search the model can afford.

    :param num_starts: The user's choice, if there is one.

    :param size: The most numbers that a step may handle otherwise.
    """
    if num_starts == 1:
        return SearchEffort(note="The search for other modes was switched off.")
    numbers_each = target.full_size + _NUMBERS_BESIDE_A_START
    check_memory(num_starts or 0, numbers_each, "num_starts")
    is_looped = bool(target.loop_reason)  # each draw then costs as much as the first
    affordable, fewest = size // target.full_size, SEARCH.starts // 8
    num_fits = affordable // 2
    if num_fits < SEARCH.starts and size == SEARCH.numbers_per_step and target.is_compiled():
        num_fits = min(_COMPILED_GAIN * size // target.full_size, size // len(target.centre())) // 2
    starts = num_starts or min(num_fits, fewest if is_looped else SEARCH.starts)
    if not num_starts and starts < fewest:
        return SearchEffort(
            note="The search for other modes was skipped for its cost; see num_starts."
        )
    if obstacle := target.why_no_layout() or target.why_inexact():
        return SearchEffort(note=f"The search for other modes was skipped, because {obstacle}.")
    is_small = sum(target.layout.sizes) <= SEARCH.max_tempered
    points = min(starts * SEARCH.points_per_start, math.inf if num_starts else affordable)
    points = int(points) if is_small and not is_looped and points >= LIMITS.few_points else 0
    is_whole = starts == SEARCH.starts and not 0 < points < 2 * LIMITS.few_points
    amount = f"{points} points" if points else f"{starts} starts"
    note = f"For its cost, the search for other modes was cut down to {amount}."
    # On a tiny model, thousands of steps uphill cost next to nothing.
    if points and not target.has_slow_operator:
        starts = max(starts, min(_UPHILL_PER_START * starts, affordable // 8))
    return SearchEffort(
        starts, points, "" if num_starts or is_whole else f"{note} Set num_starts for more."
    )


def search_bar(is_shown: bool) -> tqdm:
    return tqdm(desc="search for modes", unit=" steps", leave=False, disable=not is_shown)


def find_modes(
    target: ModelTarget, effort: SearchEffort, on_step: Callable[[], object] = lambda: None
) -> "Search | None":
    """Run the kind of search that the effort allows. Give ``None`` if there is none, or it fails.

    Call it under ``torch.no_grad()``. ``on_step`` is told of each evaluation of the model.
    """
    if not effort.starts:
        return None
    with without_subnormals():
        if effort.points and _raises_within_prior(target):
            effort = effort._replace(starts=min(effort.starts, SEARCH.starts), points=0)
        search = (TemperedSearch if effort.points else GradientSearch)(target, effort, on_step)
        highest = (points[target.log_density(points).argmax()] for points in search.ends())
        return None if any(is_lost_to_rounding(target, point) for point in highest) else search


def _raises_within_prior(target: ModelTarget) -> bool:
    """One draw that raises makes its whole batch run in a loop, too slowly for a population."""
    with seeded(0):
        target.log_density(prior_draws(target, 2 * SEARCH.starts, runs=0))
    return target.last_error is not None


class Search:
    """Finds a posterior's modes. Building one runs the search."""

    explores_by_chains = False

    def __init__(
        self, target: ModelTarget, effort: SearchEffort, on_step: Callable[[], object]
    ) -> None:
        self.target, self.effort, self.on_step = target, effort, on_step
        self.symmetry = Symmetry(target)
        #: Whether some mode has turned out to have a relabelled or mirrored copy.
        self.has_copies = False

    def ends(self) -> list[Tensor]:
        """Give the sets of points at which it has ended."""
        raise NotImplementedError

    def best_start(self) -> Normals | None:
        """Give a start in the heaviest mode, unless the model fails everywhere."""
        raise NotImplementedError

    def populations(self, draws: Tensor, evidence: Evidence) -> list[Population]:
        """What some draws must account for. They may overlap."""
        raise NotImplementedError

    def _explored(self, starts: Tensor) -> Population:
        """Run short chains from some points, and give their draws and evidence.

        Short chains show whether some points lie in a mode, or only on a bent ridge.
        """
        metric, budget = Metric.of_spread(starts), Budget(_CHAIN_STEPS)
        points = starts[: 2 * min(self.effort.starts, SEARCH.starts)]
        chains = Chains(self.target, metric, points, budget)
        warmup = Warmup(chains, SIZE.target_accept, length=1)
        with suppress(OutOfSteps):
            warmup.tune(ADAPTATION.trial_windows, min_steps=_CHAIN_STEPS)
        states = warmup.recent_states()
        evidence = estimate_evidence(chains, chains.log_weights(states), chains.count)
        return Population(states.latent.flatten(0, 1), evidence)

    def _counted(self, points: Tensor) -> tuple[Tensor, Tensor]:
        self.on_step()
        return self.target(points)


class TemperedSearch(Search):
    """Searches a small model with a tempered population."""

    def __init__(
        self, target: ModelTarget, effort: SearchEffort, on_step: Callable[[], object]
    ) -> None:
        super().__init__(target, effort, on_step)
        usual = _DRAWS_PER_START * SEARCH.starts
        draws = prior_draws(target, max(usual, 2 * effort.starts), PRIOR_RUNS)
        self.wide, shape = wide_parts(target, draws), (SEARCH.runs, effort.points // SEARCH.runs)
        # Tempering loses a narrow mode beside a wide one, whose share is tiny until its very end.
        # So the priors' own peaks, and those that gradients lead to, are weighed directly.
        own = neighbourhoods(draws[: 2 * SEARCH.starts], draws[:usual])
        narrow = [kernels(self._peaks(draws)), kernels(own)]
        found = [
            temper(target, Mixture(self.wide), *shape, on_step=on_step),
            temper(target, Mixture(narrow), *shape, max_stages=1, on_step=on_step),
        ]
        self.found = [runs.pooled() for runs in found if runs.log_evidence.isfinite().any()]

    def _peaks(self, draws: Tensor) -> Normals:
        """The highest few of those that steps which only go uphill lead to."""
        loc, units = spread_starts(self.target, draws, self.effort.starts)
        small = units * _FIRST_SCALE
        loc = ascend(self._counted, Normals(loc, small), _UPHILL_STEPS).loc
        order = self.target.log_density(loc).argsort(descending=True)
        ends, kept = Normals(loc, small).rows(order), list[Normals]()
        while len(ends.loc) and len(kept) < SEARCH.starts:
            kept.append(ends.rows([0]))
            is_apart = ((ends.loc - kept[-1].loc).abs() > _PEAKS_APART * ends.scale).any(-1)
            ends = ends.rows(is_apart)
        return climb(self._counted, Normals.joined(kept), None, SEARCH.steps // 3)

    def populations(self, draws: Tensor, evidence: Evidence) -> list[Population]:
        own = []
        # With a dozen latents its evidence can be several nats too low, and so can each part's.
        for points, found in self.found[:1]:
            points = some_of(points, LIMITS.many_points)
            if found.log_value < evidence.at_least + math.log(MASS.least_weight):
                outside = points[remoteness_on(self.target, draws, points) > 1]
                if len(outside) > MASS.max_share * len(points):
                    own.append(self._explored(outside[find_groups(self.target, outside) == 0]))
        return [*self.found, *(each for each in own if each.evidence.error < _MAX_EVIDENCE_ERROR)]

    @cached_property
    def has_jumps(self) -> bool:
        """Whether the density changes along some latent by more than its gradient accounts for."""
        if not self.found:
            return False
        points = self.found[0].points
        starts, steps = some_of(points, SEARCH.runs), points.std(0).diag()
        way = torch.linspace(0, 1, SEARCH.points_on_a_path, device="cpu").to(points)
        paths = starts[:, None, None] + way[:, None] * steps[:, None]
        heights, slopes = self.target(paths.flatten(0, 2))
        rises = heights.reshape(paths.shape[:3]).diff()
        slopes = (slopes.view_as(paths) * steps[:, None]).sum(-1) / (len(way) - 1)
        unexplained = (rises - (slopes[..., 1:] + slopes[..., :-1]) / 2).abs().sum(-1)
        is_jump = unexplained > (rises.abs().sum(-1) / 2).clamp(min=SEARCH.valley_depth / 4)
        return bool((is_jump.float().mean(0) >= 0.5).any())

    def ends(self) -> list[Tensor]:
        return [population.points[: LIMITS.few_points] for population in self.found]

    def best_start(self) -> Normals | None:
        groups = []
        for points, evidence in self.found:
            heaviest = points[find_groups(self.target, points) == 0]
            groups.append((evidence.log_value + math.log(len(heaviest) / len(points)), heaviest))
        return start_among(max(groups, key=lambda group: group[0])[1]) if groups else None


def start_among(points: Tensor) -> Normals:
    """Give a start in the middle of some points.

    Narrow, so that a fit from there widens into this mode and no other.
    """
    centre = typical(points).unsqueeze(0)
    return Normals(
        centre, (outline(points).scale / 4).maximum(LIMITS.rounding * centre.abs() + 1e-10)
    )


def rough_fit_from_the_start(target: ModelTarget, on_step: Callable[[], object]) -> Normals:
    """Take the place of a search, with one start."""

    def counted(points: Tensor) -> tuple[Tensor, Tensor]:
        on_step()
        return target(points)

    loc, units = spread_starts(target, prior_draws(target, _DRAWS_PER_START, 0), 1)
    return rough_fits(counted, Normals(loc, units / 10), units)


class GradientSearch(Search):
    """Searches a large model with rough fits from many starts."""

    explores_by_chains = True

    def __init__(
        self, target: ModelTarget, effort: SearchEffort, on_step: Callable[[], object]
    ) -> None:
        super().__init__(target, effort, on_step)
        # Only runs of the model show the priors at each value of a discrete latent.
        runs = PRIOR_RUNS if target.enumerated else 0
        draws = prior_draws(target, _DRAWS_PER_START * effort.starts, runs)
        self._prior = outline(draws)
        loc, units = spread_starts(target, draws, effort.starts)
        # Modes may share their centre and differ in width, so some fits shrink rather than grow.
        scale = units / 10
        scale[2::_WIDE_EVERY] *= 10
        ends = rough_fits(self._counted, Normals(loc, scale), units)
        elbos = elbos_of(target, ends)
        # The more latents, the further a rough fit can fall short of its mode's evidence.
        lowest = elbos.max() - SEARCH.negligible - 4 * math.sqrt(loc.shape[-1])
        #: One rough fit for each mode, the highest first.
        self.fits: list[Normals] = []
        for index in elbos.argsort(descending=True)[: int((elbos > lowest).sum())].tolist():
            end = ends.rows([index])
            if all(self._are_apart(end, fit) for fit in self.fits):
                self.fits.append(end)
        # Within a mode the highest fit may lie far out in a tail, so the default start goes first.
        is_usable = elbos[0] > elbos.max() - SEARCH.negligible
        if is_usable and not self._are_apart(ends.rows([0]), self.fits[0]):
            self.fits[0] = ends.rows([0])

    def ends(self) -> list[Tensor]:
        return [fit.loc for fit in self.fits[:1]]

    def best_start(self) -> Normals | None:
        if not self.fits:
            return None
        for peak in self._scale_peaks(self.fits[0])[:1]:
            if peak.gain > 0:
                return peak.normals
        rivals = self._rivals_of(self.fits[0], self.fits[1:])
        if not rivals:
            return self.fits[0]
        contenders = [(0.0, self.fits[0]), *rivals[: SEARCH.max_explored - 1]]
        evidences = [
            self._explored(fit.sample(LIMITS.few_points)).evidence for _, fit in contenders
        ]
        if max(evidence.error for evidence in evidences) > _MAX_EVIDENCE_ERROR:
            return max(contenders, key=lambda contender: contender[0])[1]
        return contenders[evidences.index(max(evidences, key=lambda each: each.at_least))][1]

    def populations(self, draws: Tensor, evidence: Evidence) -> list[Population]:
        near, found = outline(draws), []
        has_row_classes = bool(find_row_classes(self.target))
        rivals = [
            (gain, fit.sample(LIMITS.few_points)) for gain, fit in self._rivals_of_draws(near)
        ]
        rivals += [(peak.gain, peak.points) for peak in self._scale_peaks(near)]
        for gain, starts in rivals:
            points, own_evidence = self._explored(starts)
            if not max(own_evidence.error, evidence.error) <= _MAX_EVIDENCE_ERROR:
                if has_row_classes:  # a rough fit holds each row in one class, so its gain is moot
                    continue
                own_evidence = Evidence(evidence.at_least + gain, math.inf)
            found.append(Population(points, own_evidence))
        return found

    def _scale_peaks(self, near: Normals) -> list[ScalePeak]:
        peaks = scale_peaks(self.target, near, self._prior, self.target.full_size)
        return [peak for peak in peaks if peak.gain > -SEARCH.negligible]

    def _rivals_of_draws(self, near: Normals) -> list[tuple[float, Normals]]:
        # Among correlated latents, a rough fit is far narrower than the draws.
        apart = [
            fit
            for fit in self.fits
            if self._are_apart(near._replace(scale=near.scale.minimum(fit.scale)), fit)
            or self._are_apart(near, fit)
        ]
        if not apart:
            return []
        # The draws' own mode gets the same rough fit as the others, so that like meets like.
        # From half of their spread it may slide into a narrower mode, and from all of it diverge.
        starts = Normals.joined([near._replace(scale=near.scale / 2), near])
        ends = polish(self.target, climb(self.target, starts, None, SEARCH.steps // 2))
        order = elbos_of(self.target, ends).argsort(descending=True).tolist()
        own = min((ends.rows([i]) for i in order), key=partial(self._are_apart, near))
        return self._rivals_of(own, [fit for fit in apart if self._are_apart(own, fit)])

    def _are_apart(self, first: Normals, second: Normals) -> bool:
        # Among many latents, small differences in each add up to no overlap at all.
        shifts = (first.loc - second.loc) / (first.scale + second.scale)
        is_near = (shifts.square() + (first.scale / second.scale).log().square()).sum() < 1
        return not is_near and valley_between(self.target, first, second)

    def _rivals_of(self, own: Normals, fits: list[Normals]) -> list[tuple[float, Normals]]:
        """The other answers whose ELBO is not negligible, with their gains over ``own``."""
        elbos = elbos_of(self.target, Normals.joined([own, *fits]))
        answers = [(0.0, own)]
        for gain, fit in zip((elbos[1:] - elbos[0]).tolist(), fits, strict=True):
            if gain < -SEARCH.negligible or len(answers) > SEARCH.max_modes:
                continue
            points = fit.sample(SEARCH.starts)
            copies = (
                self.symmetry.are_copies(each.sample(len(points) * 4), points)
                for _, each in answers
            )
            is_copy = any(mask.float().mean() > 0.5 for mask in copies)
            self.has_copies |= is_copy
            answers += [] if is_copy else [(gain, fit)]
        return answers[1:]


GIVEN_UP_NOTE = (
    "The search for other modes was given up, as the log density is lost to rounding at extreme "
    "values. Priors that keep the latents away from those would allow it."
)
COPIES_NOTE = (
    "The posterior has copies of this mode in which only labels or signs differ. They fit the "
    "data equally well, so they count as one answer."
)


class Missing(NamedTuple):
    """Describes a part of the posterior that some draws do not reach."""

    #: Unconstrained points that stand for it.
    points: Tensor
    #: Of the whole posterior.
    share: float


class Findings(NamedTuple):
    """Holds what a verdict says about the search."""

    #: What fails a verdict, and what a verdict only mentions.
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: How far the search went.
    search: str = ""


def check_for_missing_mass(
    target: ModelTarget,
    draws: Callable[[], tuple[Tensor, Evidence]],
    num_starts: int | None,
    on_step: Callable[[], object] = lambda: None,
) -> Findings:
    """Search, and compare what is found with the draws of a guide or of chains.

    :param draws: Gives them, unconstrained, and their mass. It is called only if it is needed.
    """
    effort = plan_search(target, num_starts)
    notes = (effort.note,) if effort.note else ()
    findings = Findings((), (*notes, *[GIVEN_UP_NOTE] * bool(effort.starts)))
    draws = cache(draws)
    if search := find_modes(target, effort, on_step):
        points, evidence = own = Population(*draws())
        missing = find_missing(search, search.populations(points, evidence), [own])
        problems = (describe(target, missing, points),) if missing else ()
        findings = Findings(problems, (*notes, *[COPIES_NOTE] * search.has_copies), effort.scope())
    if findings.problems or not allows_single_moves(target, num_starts):
        return findings
    return findings._replace(problems=tuple(unreached_modes(target, draws()[0])))


def find_missing(
    search: Search, populations: Sequence[Population], sampled: Sequence[Population]
) -> Missing | None:
    """The heaviest part of any population that lies outside all sets of draws, if it matters.

    A population samples a funnel badly, and then has too little mass, never too much. So only what
    it has and the draws lack counts, and is held against the most that is known of the rest.
    """
    sets, evidence = (
        [each.points for each in sampled],
        total_evidence([each.evidence for each in sampled]),
    )
    known, parts = evidence.at_least if math.isfinite(evidence.at_least) else -math.inf, []
    for population in populations:
        points = some_of(population.points, LIMITS.many_points)
        log_mass, error = population.evidence
        distance = torch.stack([remoteness_on(search.target, own, points) for own in sets]).amin(0)
        is_outside = distance > 1
        if search.explores_by_chains:  # resampled points can bunch up anywhere
            is_outside |= is_underweighted(search.target, sampled, population)
        for own in sets:
            if is_outside.float().mean() > MASS.max_share:
                is_copy = search.symmetry.are_copies(own, points[is_outside])
                search.has_copies |= bool(is_copy.any())
                is_outside[is_outside.clone()] = ~is_copy
        outside = float(is_outside.float().mean())
        known = max(known, log_mass + _log(1 - outside))
        parts.append((log_mass + _log(outside), points[is_outside]))
        # The draws may reach every part, and yet give some too little weight.
        excess = (
            log_mass - evidence.log_value - MASS.standard_errors * math.hypot(error, evidence.error)
        )
        if excess > MASS.max_excess and outside <= MASS.max_share and not search.has_copies:
            share = -math.expm1(-excess)
            return Missing(points[distance.topk(math.ceil(share * len(points))).indices], share)
    shares = (torch.tensor(mass - known, device="cpu").sigmoid().item() for mass, _ in parts)
    found = (Missing(points, share) for share, (_, points) in zip(shares, parts, strict=True))
    everything = torch.cat(list(sets))
    return max(
        (each for each in found if _matters(each, everything)), key=lambda m: m.share, default=None
    )


def _log(share: float) -> float:
    return math.log(share) if share > 0 else -math.inf


def _matters(missing: Missing, draws: Tensor) -> bool:
    """A small share matters too if it lies far enough away to move a marginal."""
    points, share = missing
    if len(points) < MASS.min_points:
        return False
    gap = (points - draws.mean(0)).abs().median(0).values
    shifts = share * gap / ((1 - share) * (draws.var(0) + share * gap.square())).sqrt()
    return share > MASS.max_share or bool(shifts.max() > MASS.max_shift)


def heaviest_part(target: ModelTarget, missing: Missing) -> Tensor:
    return missing.points[find_groups(target, missing.points) == 0]


def describe(target: ModelTarget, missing: Missing, draws: Tensor, remedy: str = "") -> str:
    part, layout = heaviest_part(target, missing), target.layout
    there, here = typical(part), typical(draws)
    name = layout.site_at(int(((there - here).abs() / draws.std(0)).argmax())).name
    theirs, ours = (layout.constrain(x)[name] for x in (there, here))
    gaps = (theirs - ours).abs() / layout.constrain(draws)[name].std(0)
    index = torch.unravel_index(gaps.nan_to_num(0.0).argmax(), ours.shape)
    label = f"{name}{[int(i) for i in index] if ours.dim() else ''}"
    small = outline(draws).scale.minimum(outline(part).scale) / 10
    is_apart = valley_between(target, Normals(here[None], small), Normals(there[None], small))
    if missing.share > 0.99:
        mass, advice = "nearly all", "Call fit on a fresh guide, which starts in the best mode."
    else:
        mass, advice = f"about {max(missing.share, 0.01):.0%}", "Call infer, which samples it too."
    subject = "Another mode" if is_apart else "A region that the draws do not reach"
    return (
        f"{subject} holds {mass} of the posterior's mass. There {label} is near "
        f"{theirs[index]:.3g}, but in these draws it is near {ours[index]:.3g}. {remedy or advice}"
    )
