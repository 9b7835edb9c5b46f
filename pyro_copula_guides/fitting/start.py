"""Put a fresh guide in the posterior's best mode."""

from collections.abc import Callable
from typing import Any

import torch

from ..devices import seeded
from ..model.prototype import is_default_start
from ..modes.mean_field import Normals
from ..modes.search import find_modes, plan_search
from ..modes.settings import SEARCH
from .guide import VectorGuide
from .objective import Objective
from .parts import copula_parts


def is_fresh(guide: Any) -> bool:
    """Whether the guide still stands at a start that the user did not choose."""
    parts = copula_parts(guide)
    return bool(parts) and all(
        is_default_start(part.init_loc_fn) and is_at_start(part) for part in parts
    )


def is_at_start(guide: VectorGuide) -> bool:
    with seeded(0):
        centre = guide.get_posterior().from_noise(0 * guide.noise(1))[0]
    start = guide.layout.start().to(centre)
    return bool((centre - start).abs().max() <= 1e-5 * start.abs().max())  # up to rounding


def start_in_best_mode(
    objective: Objective,
    guide: Any,
    num_starts: int | None,
    on_step: Callable[[], object],
    size: int = SEARCH.numbers_per_step,
) -> None:
    if is_fresh(guide):
        search = find_modes(
            objective.target, plan_search(objective.target, num_starts, size), on_step
        )
        if start := search and search.best_start():
            place(objective, guide, start)


def place(objective: Objective, guide: Any, fit: Normals) -> None:
    """Give an untrained guide these locations and scales, in the order of the target."""
    locs, scales = (
        {site.name: x for site, x in objective.target.layout.unpack(each[0])} for each in fit
    )
    for part, trainable in zip(copula_parts(guide), objective.parts.values(), strict=True):
        names = [site.name for site in part.layout.sites]
        trainable.place(*(torch.cat([x[name].flatten() for name in names]) for x in (locs, scales)))
