"""Take many rough fits along their ridges, each by an L-BFGS of its own."""

from collections import deque

import torch
from torch import Tensor

from .mean_field import Density, Normals, climb, estimate, random_signs
from .settings import SEARCH

_MEMORY = 8
Pairs = deque[tuple[Tensor, Tensor]]


def polish(density: Density, normals: Normals) -> Normals:
    """Move the locations on fixed draws, and then fit the scales to where those end.

    The scales are held meanwhile, which keeps a fit out of a funnel's neck.
    """
    (loc, scale), noise = normals, random_signs(normals.loc[:1])

    def evaluate(loc: Tensor) -> tuple[Tensor, Tensor]:
        found = estimate(density, Normals(loc, scale), noise)
        return found.elbo, found.by_loc * scale

    value, gradient = evaluate(loc)
    step = 1 / gradient.abs().amax(-1, keepdim=True).clamp(min=1)
    unit, pairs, history = step, Pairs(maxlen=_MEMORY), deque([value], maxlen=_MEMORY)
    step = torch.ones_like(step)
    for _ in range(SEARCH.polish_steps):
        moved = step * _direction(gradient, pairs, unit)
        trial = torch.addcmul(loc, moved, scale)
        new_value, new_gradient = evaluate(trial)
        bent = gradient - new_gradient
        curvature, rose = _dot(moved, bent), (new_value > value).unsqueeze(-1)
        is_curved = rose & (curvature > 0)
        weight = curvature.rsqrt().where(is_curved, 0.0)
        pairs.append(((moved * weight).nan_to_num(0.0), (bent * weight).nan_to_num(0.0)))
        unit = (curvature / _dot(bent, bent)).where(is_curved, unit)
        step = torch.where(
            is_curved, (4 * step).clamp(max=1), torch.where(rose, 2 * step, step / 4)
        )
        loc, gradient = trial.where(rose, loc), new_gradient.where(rose, gradient)
        history.append(value := value.maximum(new_value))
        if len(history) == _MEMORY and not _may_still_matter(value, value - history[0]).any():
            break
    return climb(density, Normals(loc, scale), None, SEARCH.steps // 5)


def _may_still_matter(value: Tensor, recent_gain: Tensor) -> Tensor:
    """Whether each row is still rising, and quickly enough to come near the best."""
    reach = value + recent_gain * SEARCH.polish_steps / _MEMORY
    return (recent_gain > SEARCH.valley_depth / 4) & (reach > value.max() - SEARCH.negligible)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def _direction(gradient: Tensor, pairs: Pairs, unit: Tensor) -> Tensor:
    """The two-loop recursion, for pairs whose product is 1, or that are zero."""
    weights = []
    for moved, bent in reversed(pairs):
        weights.append(_dot(moved, gradient))
        gradient = torch.addcmul(gradient, weights[-1], bent, value=-1)
    direction = gradient * unit
    for moved, bent in pairs:
        direction = torch.addcmul(direction, weights.pop() - _dot(bent, direction), moved)
    return direction.nan_to_num(0.0, 0.0, 0.0)
