"""The last stage on a stream: Newton's method on whole passes, which have no noise of batches."""

from typing import Any

import torch

from ..recording.recorded import Nested
from .loader import fresh_seed
from .settings import LOADER


def settle_on_passes(objective: Any, tolerance: float) -> bool:
    """Move the locations and marginals to their optimum. Says whether they seem to be there."""
    groups = {name: objective.groups[name] for name, p in objective.parts.items() if p.is_natural}
    seed, length = fresh_seed(), 1.0
    best, gradients = objective.over_a_pass(seed)
    for _ in range(LOADER.newton_steps):
        before = {name: group.state() for name, group in groups.items()}
        # A latent that is much too wide would overshoot, so the marginals go first.
        distance = _step(objective, groups, gradients, ["margin"], length)
        if distance < LOADER.settled_margin:
            distance = _step(objective, groups, gradients, ["loc", "shift"], length)
        value, found = objective.over_a_pass(seed)
        if value > best:
            gain, best, gradients, length = value - best, value, found, min(1.0, 2 * length)
            if gain < tolerance and distance < LOADER.settled_margin:
                return True
            continue
        for name, group in groups.items():
            group.load(before[name])
        if distance < LOADER.unsettled and (length < 1 or distance < LOADER.settled_margin):
            return True  # what is left is the noise of the draws
        length /= 3
    return False


def _step(objective: Any, groups: Any, gradients: Nested, names: list[str], length: float) -> float:
    """A step of natural gradient in these leaves. Gives its largest entry, at full length."""
    largest = 0.0
    for key, group in groups.items():
        own = {n: x if n in names else torch.zeros_like(x) for n, x in gradients[key].items()}
        group.refresh()
        local, move, _ = group.whiten(
            {name: x.nan_to_num(0.0, 0.0, 0.0) for name, x in own.items()}
        )
        largest = max([largest, *(float(x.abs().max()) for x in local.values() if x.numel())])
        limit = 1.0 if "margin" in names else torch.inf
        move({name: length * x.clamp(-limit, limit) for name, x in local.items()})
    return largest
