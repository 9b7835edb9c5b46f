"""The first stage of ``fit``: find where the posterior is, and how wide."""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from . import lbfgs
from .objective import Objective

_PATIENCE = 10
_MAX_NARROWINGS = 12
_MAX_LOG_SCALE_STEP = 2.0


def approach(objective: Objective, max_steps: int, tolerance: float) -> Iterator[float]:
    """L-BFGS on fixed draws, for the few parameters that cannot overfit them much.

    Unlike the mode, this optimum exists in a centred hierarchy too. Yields the best ELBO so far at
    each step, and stops once ten improvements add up to less than ``tolerance``.
    """
    locs, tables = zip(*(guide.placement() for guide in objective.guides), strict=True)
    own = objective.survey.parameters
    leaves, free = [*locs, *tables, *own], [*locs, *(table[0] for table in tables), *own]
    batch = objective.batch()
    for noise in batch.noises:
        # Among many latents, some would get only tiny draws, and so a huge scale.
        noise.div_(noise.square().mean(0).sqrt())

    def place(x: Tensor) -> None:
        for tensor, piece in zip(free, x.split([t.numel() for t in free]), strict=True):
            tensor.copy_(piece.view_as(tensor))

    def evaluate(x: Tensor) -> tuple[float, Tensor]:
        place(x)
        elbo, gradients = objective.with_gradients(batch, leaves, "total")
        pieces = [g if g.shape == t.shape else g[0] for g, t in zip(gradients, free, strict=True)]
        return elbo, torch.cat([piece.reshape(-1) for piece in pieces])

    count = objective.latent_dim
    scales = slice(count, 2 * count)

    def units(gradient: Tensor) -> Tensor:
        # For a Gaussian target, this is the guide's scale over the best one.
        excess = (1 - gradient[scales]).abs().clamp(min=0.1).sqrt()
        scale = torch.cat([guide.spread() for guide in objective.guides])
        rest = torch.full_like(gradient[2 * count :], 0.5)
        return torch.cat([scale / excess, 0.7 / excess, rest])

    start = torch.cat([tensor.reshape(-1) for tensor in free])
    # On unscaled data the first draws can be wild enough to overflow the model, or nearly.
    value = evaluate(start)[0]
    for _ in range(_MAX_NARROWINGS):
        narrower = start.clone()
        narrower[scales] -= _MAX_LOG_SCALE_STEP
        improved = evaluate(narrower)[0]
        if value >= -10 * abs(improved):
            break
        start, value = narrower, improved
    # A collapsing scale costs little, so it would be carried along with any large gain.
    reach = torch.full_like(start, math.inf)
    reach[scales] = _MAX_LOG_SCALE_STEP
    best, values = start, []
    for best, value in islice(lbfgs.maximize(evaluate, start, units, reach), max_steps):  # noqa: B007
        values.append(value)
        yield value
        recent = sorted(set(values))[-_PATIENCE - 1 :]
        if len(recent) > _PATIENCE and recent[-1] - recent[0] < tolerance:
            break
    place(best)
