"""Check that no single latent has a mode of its own that some draws do not reach.

If many latents each have two, as under a mixture prior, the posterior has countless modes. The
search then misses them, as each is too light to matter by itself.
"""

import math

from torch import Tensor

from ..density.target import ModelTarget, is_lost_to_rounding, measure_rounding
from ..util.devices import seeded
from ..util.limits import LIMITS
from .class_check import LEAST_CHANCE
from .coverage import some_of
from .row_classes import find_row_classes
from .settings import SEARCH
from .starts import PRIOR_RUNS, prior_draws
from .symmetry import Symmetry

#: So many moves are each tried at one draw. Where many latents have another mode, some will hit.
_MOVES = 2048
#: The best few of them are then tried at this many draws.
_BEST_MOVES, _DRAWS = 4, 32


def allows_single_moves(target: ModelTarget, num_starts: int | None) -> bool:
    """Say whether the check is wanted and affordable. Rows with classes have one of their own."""
    if num_starts == 1 or target.full_size * _DRAWS > LIMITS.numbers_held:
        return False
    return not (target.why_no_layout() or target.why_inexact() or find_row_classes(target))


def unreached_modes(target: ModelTarget, latent: Tensor) -> list[str]:
    """Say where these unconstrained draws miss a mode of one latent, if they do."""
    with seeded(0):
        draws, ends = some_of(latent, _DRAWS), latent.aminmax(dim=0)
        for place, shift in _promising_moves(target, draws, ends):
            moved = draws.clone()
            moved[:, place] += shift
            is_outside = (moved[:, place] < ends.min[place]) | (moved[:, place] > ends.max[place])
            here, between, there = map(target.log_density, (draws, (draws + moved) / 2, moved))
            is_apart = is_outside & (between < here.minimum(there) - SEARCH.valley_depth)
            # Metropolis moves lead to a place no more often than the posterior lies there.
            flow = ((there - here).exp().clamp(max=1).nan_to_num(0.0) * is_apart).mean()
            if flow > LEAST_CHANCE and _is_another_answer(target, latent, moved):
                return [
                    f"Site {target.layout.site_at(place).name!r} has another mode, which these "
                    "draws do not reach. infer moves between such modes if a discrete latent with "
                    "few values picks them, in a plate of independent rows."
                ]
    return []


def _is_another_answer(target: ModelTarget, latent: Tensor, points: Tensor) -> bool:
    """Say whether these points are neither a copy of the draws nor an artefact of rounding."""
    if measure_rounding(target, points[0], points.std(0)).bias > SEARCH.valley_depth:
        return False
    is_lost = any(is_lost_to_rounding(target, point) for point in points[: LIMITS.test_points])
    return not (is_lost or Symmetry(target).are_copies(latent, points).any())


def _promising_moves(
    target: ModelTarget, draws: Tensor, ends: tuple[Tensor, Tensor]
) -> list[tuple[int, float]]:
    """Give the latents and the shifts that lose least, of those to far draws of the prior."""
    values = prior_draws(target, _DRAWS, PRIOR_RUNS if target.enumerated else 0)
    count = min(_DRAWS if target.loop_reason else _MOVES, LIMITS.numbers_held // target.full_size)
    rows, places = some_of(((values < ends[0]) | (values > ends[1])).nonzero(), count).unbind(-1)
    if not len(rows):
        return []
    starts = rows % len(draws)
    shifts = values[rows, places] - draws[starts, places]
    moved = draws[starts].scatter_add(-1, places[:, None], shifts[:, None])
    gains = target.log_density(moved) - target.log_density(draws)[starts]
    best = gains.nan_to_num(-math.inf).topk(min(_BEST_MOVES, len(gains)))
    kept = best.indices[best.values > math.log(LEAST_CHANCE)]
    return list(zip(places[kept].tolist(), shifts[kept].tolist(), strict=True))
