"""Whether two fits lie in different modes, and how much mass a mode holds."""

import math

import torch
from torch import Tensor

from ..sampling.evidence import Evidence
from .mean_field import Density, Normals, estimate, random_signs
from .settings import SEARCH

_POINTS_ON_A_PATH = 16
_EVIDENCE_DRAWS = 512


def valley_between(density: Density, first: Normals, second: Normals) -> bool:
    """Whether the ELBO dips on the straight way from one fit to the other."""
    way = torch.linspace(0, 1, _POINTS_ON_A_PATH).to(first.loc).unsqueeze(-1)
    scales = first.scale.log().lerp(second.scale.log(), way).exp()
    path = Normals(first.loc.lerp(second.loc, way), scales)
    heights = estimate(density, path, random_signs(first.loc)).elbo
    behind, ahead = heights.cummax(0).values, heights.flip(0).cummax(0).values.flip(0)
    return bool((behind.minimum(ahead) - heights > SEARCH.valley_depth).any())


def rough_evidence(density: Density, mode: Normals) -> Evidence:
    """By importance sampling, or by Laplace's method where a few draws take all of the weight."""
    size = mode.loc.shape[-1]
    noise = torch.randn(_EVIDENCE_DRAWS, size).to(mode.loc)
    log_volume = float(mode.scale.log().sum()) + size * math.log(2 * math.pi) / 2
    offsets = noise
    if is_dense := size <= SEARCH.max_dense:
        precisions, vectors = _curvature(density, mode)
        offsets = noise / precisions.sqrt() @ vectors.mT
        log_volume -= float(precisions.log().sum()) / 2
    heights = density(torch.cat([mode.loc, mode.loc + mode.scale * offsets]))[0]
    heights = heights.nan_to_num(-math.inf, -math.inf, -math.inf)
    weights = heights[1:] + noise.double().square().sum(-1) / 2 + log_volume
    error = float(weights.softmax(0).nan_to_num(1.0).norm())
    if error > SEARCH.max_error and is_dense:
        return Evidence(float(heights[0]) + log_volume, math.inf)
    return Evidence(float(weights.logsumexp(0)) - math.log(_EVIDENCE_DRAWS), error)


def _curvature(density: Density, mode: Normals) -> tuple[Tensor, Tensor]:
    """Its eigenvalues and eigenvectors, in units of the scales."""
    moves = mode.scale[0].diag()
    up, down = density(mode.loc + torch.cat([moves, -moves]))[1].chunk(2)
    curvature = ((down - up) * mode.scale / 2).nan_to_num(0.0, 0.0, 0.0).double()
    values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
    # Beside a bent ridge some are negative, and the others are no better known than those.
    floor = max(1e-7, -float(values.min()) / 4)
    return values.abs().clamp(min=floor).to(moves), vectors.to(moves)
