"""Fit many independent normals at once, each to whichever mode it starts near.

It has its own Adam and L-BFGS, because it moves thousands of starts in one batch.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..util.devices import precise_sum
from ..util.limits import LIMITS
from ..util.numerics import column_medians, limit_log_scale, two_loop_recursion
from .settings import SEARCH

#: After Adam, L-BFGS follows ridges for at most this many steps.
_POLISH_STEPS = 150
#: A second try begins this much narrower, and takes steps of its own size as it widens.
_CAUTIOUS_SCALE = 1e-5

#: Gives a log density and its gradient at each row of a matrix.
Density = Callable[[Tensor], tuple[Tensor, Tensor]]
_MEMORY = 8
Pairs = deque[tuple[Tensor, Tensor]]


class Normals(NamedTuple):
    """Distributions of independent latents in unconstrained space, one to a row."""

    loc: Tensor
    scale: Tensor

    @staticmethod
    def joined(each: Sequence["Normals"]) -> "Normals":
        return Normals(*map(torch.cat, zip(*each, strict=True)))

    def sample(self, count: int) -> Tensor:
        """Draw from the only row."""
        return self.loc + self.scale * torch.randn_like(self.loc.expand(count, -1))

    def rows(self, index: Tensor | list[int] | slice | int) -> "Normals":
        return Normals(self.loc[index], self.scale[index])


class Estimate(NamedTuple):
    """Holds the ELBO of each set of normals, with its gradients."""

    #: Each row's ELBO up to a constant; minus infinity if the model fails there.
    elbo: Tensor
    #: Its gradients, which are zero if it fails.
    by_loc: Tensor
    by_log_scale: Tensor


def random_signs(like: Tensor) -> Tensor:
    """Noise with a normal's variance, whose square has no variance at all."""
    return torch.empty_like(like).bernoulli_().mul_(2).sub_(1)


def estimate(density: Density, normals: Normals, noise: Tensor) -> Estimate:
    """Estimate the ELBO from one mirrored pair of draws for each row."""
    offset = normals.scale * noise
    heights, slopes = density(torch.cat([normals.loc + offset, normals.loc - offset]))
    (up, down), heights = slopes.chunk(2), heights.reshape(2, -1)
    elbo = heights.mean(0) + precise_sum(normals.scale.log(), -1)
    by_loc, by_log_scale = (up + down) / 2, (up - down) * offset / 2 + 1
    failed = ~(elbo + by_log_scale.sum(-1)).isfinite()
    gradients = (x.masked_fill_(failed.unsqueeze(-1), 0.0) for x in (by_loc, by_log_scale))
    return Estimate(elbo.masked_fill(failed, -math.inf), *gradients)


def rough_fits(
    density: Density, starts: Normals, units: Tensor, steps: int = SEARCH.steps
) -> Normals:
    """Fit each start. The first gets a second try if all end far below it.

    Steps in those units can leap over a steep wall, as the exponential of a year makes.
    """
    ends = polish(density, climb(density, starts, units, steps))
    heights = density(torch.cat([starts.loc[:1], ends.loc]))[0]
    if not heights[1:].max() < heights[0] - SEARCH.negligible - ends.loc.shape[-1]:
        return ends
    narrow = Normals(starts.loc[:1], _CAUTIOUS_SCALE * starts.scale[:1])
    again = polish(density, climb(density, narrow, None, SEARCH.steps))
    return Normals.joined([again, ends.rows(slice(1, None))])


def climb(density: Density, normals: Normals, units: Tensor | None, steps: int) -> Normals:
    """Adam with a falling rate. A row at which the model fails steps back and narrows.

    :param units: Of each location's steps. Without them, a location moves by its own scale.
    """
    now = last_good = torch.stack([normals.loc, normals.scale.log()])
    mean, square = torch.zeros_like(now), torch.zeros_like(now)
    first, last = SEARCH.rates
    for step in range(steps):
        normals = Normals(now[0], limit_log_scale(now[1]).exp())
        found = estimate(density, normals, random_signs(normals.loc))
        gradient = torch.stack([found.by_loc, found.by_log_scale])
        gradient.clamp_(-LIMITS.max_gradient, LIMITS.max_gradient)
        # The memory is short, as the first gradients can be many orders larger than later ones.
        mean.lerp_(gradient, max(0.4, 1 / (step + 1)))
        square.lerp_(gradient.square(), max(0.2, 1 / (step + 1)))
        move = (
            mean
            / square.sqrt().add_(LIMITS.least_spread)
            * (first * (last / first) ** (step / steps))
        )
        move[0] *= normals.scale if units is None else units
        move[1] *= 2
        is_good = found.elbo.isfinite().unsqueeze(-1)
        last_good = torch.where(is_good, now, last_good)
        last_good[1] -= 1.0 * ~is_good
        now = torch.addcmul(last_good, move, is_good)
    return Normals(now[0], limit_log_scale(now[1]).exp())


def polish(density: Density, normals: Normals) -> Normals:
    """Move the locations on fixed draws, and then fit the scales to where those end."""
    return climb(density, ascend(density, normals, _POLISH_STEPS), None, SEARCH.steps // 5)


def ascend(density: Density, normals: Normals, max_steps: int) -> Normals:
    """An L-BFGS for each row's location. The scales are held, which keeps it out of a funnel."""
    (loc, scale), noise = normals, random_signs(normals.loc[:1])

    def evaluate(loc: Tensor) -> tuple[Tensor, Tensor]:
        found = estimate(density, Normals(loc, scale), noise)
        return found.elbo, found.by_loc * scale

    value, gradient = evaluate(loc)
    step = 1 / gradient.abs().amax(-1, keepdim=True).clamp(min=1)
    unit, pairs, history = step, Pairs(maxlen=_MEMORY), deque([value], maxlen=_MEMORY)
    step = torch.ones_like(step)
    for _ in range(max_steps):
        moved = step * two_loop_recursion(gradient, pairs, unit).nan_to_num(0.0, 0.0, 0.0)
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
    return Normals(loc, scale)


def _may_still_matter(value: Tensor, recent_gain: Tensor) -> Tensor:
    """Whether each row is still rising, and quickly enough to come near the best."""
    reach = value + recent_gain * _POLISH_STEPS / _MEMORY
    return (recent_gain > SEARCH.valley_depth / 4) & (reach > value.max() - SEARCH.negligible)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)


def outline(points: Tensor) -> Normals:
    """The draws' medians, and spreads that outliers do not upset."""
    centre = column_medians(points)
    deviation = column_medians((points - centre).abs())
    return Normals(centre[None], 1.5 * deviation.clamp(min=LIMITS.least_spread)[None])


def elbos_of(density: Density, normals: Normals) -> Tensor:
    """Estimate each ELBO on noise that all rows share, so that they can be compared.

    It is normal, as random signs would flatter a fit that has one foot in each of two modes.
    """
    noises = (torch.randn_like(normals.loc[:1]) for _ in range(SEARCH.estimates))
    return (
        torch.stack([estimate(density, normals, noise).elbo for noise in noises]).median(0).values
    )


def valley_between(density: Density, first: Normals, second: Normals) -> bool:
    """Whether the ELBO dips on the straight way from one fit to the other."""
    way = torch.linspace(0, 1, SEARCH.points_on_a_path, device="cpu").to(first.loc).unsqueeze(-1)
    scales = first.scale.log().lerp(second.scale.log(), way).exp()
    path = Normals(first.loc.lerp(second.loc, way), scales)
    heights = estimate(density, path, random_signs(first.loc)).elbo
    return bool((dips(heights) > SEARCH.valley_depth).any())


def dips(heights: Tensor) -> Tensor:
    """How far each height lies below the highest on both sides of it."""
    behind, ahead = heights.cummax(0).values, heights.flip(0).cummax(0).values.flip(0)
    return behind.minimum(ahead) - heights
