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
from ..sampling.tempering import Runs, Start, spreads_further, temper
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
    size = min(
        max(INFER.points_per_run, 2 * length), INFER.numbers // (count * target.survey.full_size)
    )
    if size < length or not search.found:
        return None
    wider = temper(target, Start(search.wide), SEARCH.runs, size, on_step=search.on_step).pooled()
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
    is_lighter = found.log_value + 3 * found.error < evidence.at_least - MASS.max_excess
    if (
        is_lacking * own_share > MASS.max_share
        or is_lighter
        or found.error > INFER.max_evidence_error
    ):
        return None
    labels = _without_copies(search, points, find_groups(target, points))
    result = _thinned(search, runs, labels.reshape(count, size), length)
    return None if result is None or result.verdict.problems else result


def _start_from(search: TemperedSearch, known: list[Tensor]) -> Start:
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
    return Start(parts)


def _without_copies(search: TemperedSearch, points: Tensor, labels: Tensor) -> Tensor:
    """Gives the label -1 to each mode that is a copy of a heavier one."""
    for label in range(int(labels.max())):
        others = labels[labels > label].unique().tolist()
        if not (others and (labels == label).sum() >= MASS.draws[0] // 4):
            continue
        groups = [some_of(points[labels == other], SEARCH.neighbours) for other in others]
        is_copy = search.symmetry.are_copies(points[labels == label], torch.cat(groups))
        for other, own in zip(others, is_copy.split([len(group) for group in groups]), strict=True):
            if own.float().mean() > 0.5:
                labels, search.has_copies = labels.masked_fill(labels == other, -1), True
    return labels


def _thinned(search: TemperedSearch, runs: Runs, labels: Tensor, length: int) -> Tempered | None:
    """Takes evenly from each run's points in the order of their modes, which keeps the shares."""
    is_kept = labels >= 0
    if is_kept.sum(-1).min() < length // 2:
        return None
    labels = labels.masked_scatter(is_kept, labels[is_kept].unique(return_inverse=True)[1])
    chosen = []
    for own in labels:
        shuffled = some_of((own >= 0).nonzero()[:, 0], len(own))
        order = shuffled[own[shuffled].argsort(stable=True)]
        places = (
            precise(torch.arange(length, device=own.device) + torch.rand((), device=own.device))
            * len(order)
            / length
        )
        chosen.append(some_of(order[places.long().clamp(max=len(order) - 1)], length))
    rows, index = torch.arange(len(labels), device=labels.device), torch.stack(chosen, dim=-1)
    latent, counts = runs.points[rows, index], labels[is_kept].bincount().cpu().double()
    evidence = runs._replace(
        log_evidence=runs.log_evidence + precise(is_kept).mean(-1).log()
    ).evidence()
    verdict = judge(latent, Obstacle(), lambda place: search.target.layout.site_at(place).name)
    return Tempered(latent, labels[rows, index], counts / counts.sum(), evidence, verdict)
