"""Whether some draws account for the mass that the search has found, and what a verdict says."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import ModelTarget
from ..sampling.evidence import Evidence, total_evidence
from ..sampling.tempering import Population
from .coverage import find_groups, is_underweighted, remoteness_on, some_of, typical
from .mean_field import Normals, outline, valley_between
from .search import Search, find_modes, plan_search
from .settings import MASS

COPIES_NOTE = (
    "The posterior has copies of this mode in which only labels or signs differ. They fit the "
    "data equally well, so they count as one answer."
)


class Missing(NamedTuple):
    #: Unconstrained points that stand for it.
    points: Tensor
    #: Of the whole posterior.
    share: float


class Findings(NamedTuple):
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

    :param draws: Gives them, unconstrained, and their mass. It is called only if there is a search.
    """
    effort = plan_search(target, num_starts)
    notes = (effort.note,) if effort.note else ()
    if (search := find_modes(target, effort, on_step)) is None:
        return Findings((), notes)
    points, evidence = draws()
    missing = find_missing(
        search, search.populations(points, evidence), [Population(points, evidence)]
    )
    problems = (describe(target, missing, points),) if missing else ()
    return Findings(problems, (*notes, *[COPIES_NOTE] * search.has_copies), effort.scope())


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
        points, (log_mass, error) = some_of(population.points, MASS.points), population.evidence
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
