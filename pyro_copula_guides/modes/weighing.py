"""Whether two fits lie in different modes, and how much mass a mode holds."""

import math

import torch
from torch import Tensor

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


def log_evidence(density: Density, mode: Normals) -> float:
    """By importance sampling. Such estimates tend to be too low, so the higher of two counts."""
    noise = torch.randn(_EVIDENCE_DRAWS, mode.loc.shape[-1]).to(mode.loc)
    offsets = [(noise, 0.0)]
    if (root := _precision_root(density, mode)) is not None:
        spread = torch.linalg.solve_triangular(root, noise, upper=False, left=False)
        offsets.append((spread, -float(root.diagonal().log().sum())))
    log_q = -(noise.double().square() + math.log(2 * math.pi)).sum(-1) / 2 - mode.scale.log().sum()
    estimates = []
    for offset, log_det in offsets:
        weights = density(mode.loc + mode.scale * offset)[0] - log_q + log_det
        estimates.append(float(weights.nan_to_num(-math.inf, -math.inf, -math.inf).logsumexp(0)))
    return max(estimates) - math.log(_EVIDENCE_DRAWS)


def _precision_root(density: Density, mode: Normals) -> Tensor | None:
    """The Cholesky factor of the curvature, in units of the scales, if it is cheap and exists."""
    if mode.loc.shape[-1] > SEARCH.max_dense:
        return None
    moves = mode.scale[0].diag()
    up, down = density(mode.loc + torch.cat([moves, -moves]))[1].chunk(2)
    curvature = (down - up) * mode.scale / 2
    root, failure = torch.linalg.cholesky_ex((curvature + curvature.mT) / 2)
    return None if failure else root
