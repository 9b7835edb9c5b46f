"""Adam in local coordinates."""

import torch
from torch import Tensor

from ..coordinates.base import Coordinates

#: Shorter than torch's defaults: in whitened coordinates there is little to remember.
_MOMENTUM, _MEMORY = 0.6, 0.98
#: A gradient is clipped to this many times its usual size, which must be safe to square.
_OUTLIER, _MAX_GRADIENT = 10.0, 1e15


class LocalAdam:
    """Adam, with the group's ``floor`` for epsilon, and with outliers clipped.

    torch's Adam moves fixed tensors; here the coordinates are redrawn at every step, and a step
    may touch only some of the latents. All that changes is in ``moments``, so it can be recorded.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        #: For each local gradient: its mean, its mean square, and the weight of all steps so far.
        self.moments: list[Tensor] = []

    def reset(self) -> None:
        for moment in self.moments:
            moment.zero_()

    def step(self, gradients: list[Tensor], rate: Tensor | float) -> None:
        local = self.coordinates.localize(gradients)
        selections = self.coordinates.columns(local)
        if not self.moments:
            for gradient, columns in zip(local, selections, strict=True):
                row = gradient.new_empty(gradient.shape[-1:])
                self.moments += [columns.whole_like(like) for like in (gradient, gradient, row)]
        floor, steps = self.coordinates.floor, []
        for i, (gradient, columns) in enumerate(zip(local, selections, strict=True)):
            wholes = self.moments[3 * i : 3 * i + 3]
            mean, square, weight = parts = [columns.take(whole) for whole in wholes]
            # One wild draw would otherwise freeze its coordinates for thousands of steps.
            limit = torch.where(weight > 0, _OUTLIER * (square.sqrt() + floor), _MAX_GRADIENT)
            limit = limit.clamp_(max=_MAX_GRADIENT)
            gradient = gradient.clamp(-limit, limit)
            weight.mul_(_MEMORY).add_(1 - _MEMORY)
            mean.lerp_(gradient, 1 - _MOMENTUM)
            square.lerp_(gradient.square(), (1 - _MEMORY) / weight)
            steps.append((mean / square.sqrt().add_(floor)).mul_(rate))
            for whole, part in zip(wholes, parts, strict=True):
                columns.put(whole, part)
        self.coordinates.move(steps)
