"""The tempered population as the answer, where chains cannot give it."""

import math
from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ..devices import precise
from ..modes.coverage import find_groups, remoteness_on, some_of
from ..modes.mean_field import Normals
from ..modes.search import TemperedSearch
from ..modes.settings import MASS, SEARCH
from ..modes.starts import kernels, neighbourhoods
from ..sampling.evidence import Evidence
from ..sampling.settings import TEMPERING
from ..sampling.tempering import Mixture, Runs, spreads_further, temper
from ..sampling.verdict import Obstacle, Verdict, judge
from .settings import INFER


class Tempered(NamedTuple):
    """The tensors are of shape (draws, runs, ...)."""

    latent: Tensor
    #: The number of each draw's mode, and each mode's share.
    labels: Tensor
    shares: Tensor
    evidence: Evidence
    verdict: Verdict


def tempered_draws(
    search: TemperedSearch, num_draws: int, draws: Tensor, evidence: Evidence
) -> Tempered | None:
    """Draws from independent runs, if those agree, and have all that the chains' ``draws`` have."""
    target, count = search.target, INFER.runs
    length = math.ceil(num_draws / count)
    size = min(max(INFER.points_per_run, 2 * length), INFER.numbers // (count * target.full_size))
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
    is_lacking = (remoteness_on(target, points, some_of(draws, MASS.points)) > 1).float().mean()
    own_share = math.exp(min(0.0, evidence.log_value - found.log_value))
    error = MASS.standard_errors * math.hypot(found.error, evidence.error)
    is_lighter = found.log_value + error < evidence.log_value - MASS.max_excess
    if (
        is_lacking * own_share > MASS.max_share
        or is_lighter
        or found.error > INFER.max_evidence_error
    ):
        return None
    groups = find_groups(target, points)
    result = _thinned(search, runs, groups, _originals(search, points, groups), length)
    return None if result is None or result.verdict.problems else result


def _start_from(search: TemperedSearch, known: list[Tensor]) -> Mixture:
    """Part of it is wide, and the rest lies on each mode and peak that has been found so far."""
    target, centres, covariances, near = search.target, [], [], []
    for points in (some_of(points, 2 * MASS.points).unique(dim=0) for points in known):
        labels = find_groups(target, points)
        highest = target.log_density(points).argmax()
        near.append(neighbourhoods(torch.cat([points[highest, None], some_of(points, 7)]), points))
        for label in range(min(int(labels.max()) + 1, INFER.max_groups)):
            if len(own := precise(points[labels == label])) > points.shape[-1] + 1:
                centres.append(own.mean(0))
                covariance = own.mT.cov().reshape(len(centres[-1]), -1)
                covariances.append(covariance + (1e-6 * covariance.diagonal() + 1e-20).diag())
    parts = [search.wide[0], kernels(Normals.joined(near))]
    if centres:
        loc, roots = torch.stack(centres), torch.linalg.cholesky(torch.stack(covariances))
        loc, roots = loc.to(known[0]), SEARCH.widening * roots.to(known[0])
        normals = dist.MultivariateNormal(loc, scale_tril=roots, validate_args=False)
        even = dist.Categorical(torch.ones_like(loc[:, 0]), validate_args=False)
        parts.append(torch.distributions.MixtureSameFamily(even, normals, validate_args=False))
    return Mixture(parts)


def _originals(search: TemperedSearch, points: Tensor, groups: Tensor) -> Tensor:
    """For each group, the heaviest of which it is a copy, or else itself."""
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


def _thinned(
    search: TemperedSearch, runs: Runs, groups: Tensor, originals: Tensor, length: int
) -> Tempered | None:
    """Takes evenly from each run's points in the order of their modes, which keeps the shares.

    Only one of a mode's copies is kept, and it carries the weight of them all.
    """
    shape = runs.points.shape[:2]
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
    # The heaviest mode counts once, and the others in proportion.
    evidence = runs._replace(log_evidence=runs.log_evidence - multiples[0].log()).evidence()
    verdict = judge(latent, Obstacle(), lambda place: search.target.layout.site_at(place).name)
    return Tempered(latent, labels[rows, index], shares, evidence, verdict)
