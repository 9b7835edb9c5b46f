"""The first stage of ``fit``: find where the posterior is, and how wide."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from . import lbfgs
from .objective import Batch, Objective, differentiate

_PATIENCE = 10
#: In standard deviations of the guide.
_NUDGE = 0.3
_MAX_NARROWINGS = 12
_MAX_LOG_SCALE_STEP = 2.0
#: A scale under this share of its best would take the next stage too long to mend.
_TOO_NARROW, _MAX_WIDENINGS = 0.5, 3


class _FixedElbo:
    """The ELBO on one set of draws, as a function of locations, log scales and other parameters."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        placements = [guide.placement() for guide in objective.guides]
        self.others = [tensor for guide in objective.guides for tensor in guide.other_placement()]
        self.others += objective.survey.parameters
        self.free = [p.loc for p in placements] + [p.scales[0] for p in placements] + self.others
        self.count = sum(len(placement.loc) for placement in placements)
        self.batches = [objective.batch() for _ in range(objective.visit)]
        for noise in (noise for batch in self.batches for noise in batch.noises):
            # Among many latents, some would get only tiny draws, and so a huge scale.
            noise.div_(noise.square().mean(0).sqrt())
        self._estimate = objective.recorded(self._with_gradients)

    def _with_gradients(self, batch: Batch) -> list[Tensor]:
        """The estimate, the gradients of what the batch touches, and where in ``free`` that is."""
        objective = self.objective
        placements, indices = zip(*(g.selected_placement() for g in objective.guides), strict=True)
        with torch.enable_grad():
            elbo = objective.log_weights(batch, "total").mean()
        leaves = [p.loc for p in placements] + [p.scales for p in placements] + self.others
        _, *gradients = differentiate(elbo, leaves)
        count, offset, places = len(placements), 0, []
        gradients[count : 2 * count] = [gradient[0] for gradient in gradients[count : 2 * count]]
        for tensor, index in zip(
            self.free, [*indices * 2, *[None] * len(self.others)], strict=True
        ):
            whole = torch.arange(tensor.numel(), device=tensor.device) if index is None else index
            places.append(whole + offset)
            offset += tensor.numel()
        return [elbo, torch.cat([gradient.flatten() for gradient in gradients]), torch.cat(places)]

    def place(self, x: Tensor) -> None:
        for tensor, piece in zip(self.free, x.split([t.numel() for t in self.free]), strict=True):
            tensor.copy_(piece.view_as(tensor))

    def __call__(self, x: Tensor) -> tuple[float, Tensor]:
        self.place(x)
        total, gradient = 0.0, torch.zeros_like(x)
        for batch in self.batches:
            elbo, (touched, places) = self._estimate(batch)
            total += elbo
            gradient.index_add_(0, places, touched)
        return total / len(self.batches), gradient / len(self.batches)


def approach(objective: Objective, max_steps: int, tolerance: float) -> Iterator[float]:
    """L-BFGS on fixed draws, for the few parameters that cannot overfit them much.

    Unlike the mode, this optimum exists in a centred hierarchy too. Yields the best ELBO so far at
    each sweep over the latents, and stops once ten gains add up to less than ``tolerance``.
    """
    if not max_steps:
        return
    elbo = _FixedElbo(objective)
    scales = slice(elbo.count, 2 * elbo.count)

    def units(gradient: Tensor) -> Tensor:
        # For a Gaussian target, this is the guide's scale over the best one.
        excess = (1 - gradient[scales]).abs().clamp(min=0.1).sqrt()
        scale = torch.cat([guide.spread() for guide in objective.guides])
        rest = torch.full_like(gradient[scales.stop :], 0.5)
        return torch.cat([scale / excess, 0.7 / excess, rest])

    def narrowed(x: Tensor) -> Tensor:
        x = x.clone()
        x[scales] -= _MAX_LOG_SCALE_STEP
        return x

    best = torch.cat([tensor.reshape(-1) for tensor in elbo.free])
    # On unscaled data the first draws can be wild enough to overflow the model, or nearly.
    value = elbo(best)[0]
    for _ in range(_MAX_NARROWINGS):
        improved = elbo(narrowed(best))[0]
        if value >= -10 * abs(improved):
            break
        best, value = narrowed(best), improved
    # Mirrored draws would never leave a point of symmetry, such as U = V = 0 in a factorisation.
    elbo.place(best)
    spread = torch.cat([guide.spread() for guide in objective.guides])
    best[: elbo.count] += _NUDGE * spread * torch.randn_like(spread)
    # A collapsing scale costs little, so it would be carried along with any large gain.
    reach = torch.full_like(best, math.inf)
    reach[scales] = _MAX_LOG_SCALE_STEP
    while max_steps:
        values = []
        for best, value in islice(lbfgs.maximize(elbo, best, units, reach), max_steps):  # noqa: B007, B020
            values.append(value)
            yield value
            recent = sorted(set(values))[-_PATIENCE - 1 :]
            if len(recent) > _PATIENCE and recent[-1] - recent[0] < tolerance:
                break
        max_steps -= len(values)
        # It may have stopped because its widest draw met a region in which the model fails.
        if not elbo(narrowed(best))[0] > value:
            break
        best = narrowed(best)
    elbo.place(widen_stragglers(elbo, best, scales))


def widen_stragglers(
    elbo: Callable[[Tensor], tuple[float, Tensor]], x: Tensor, scales: slice
) -> Tensor:
    """A line search serves the sum, so among many latents it can leave a few far too narrow."""
    value, gradient = elbo(x)
    for _ in range(_MAX_WIDENINGS):
        # For a Gaussian target, the log of the guide's scale over the best one.
        log_share = (1 - gradient[scales]).abs().log().clamp(min=-2 * _MAX_LOG_SCALE_STEP) / 2
        wider = x.clone()
        wider[scales] -= log_share * (log_share < math.log(_TOO_NARROW))
        if torch.equal(wider, x):
            break
        improved, gradient = elbo(wider)
        if not improved > value:
            break
        x, value = wider, improved
    return x
