"""Adam in local coordinates."""

import torch
from torch import Tensor

from ..coordinates.base import Coordinates

_MOMENTUM, _MEMORY = 0.6, 0.98
_OUTLIER = 10.0


class LocalAdam:
    """Adam, with the group's ``floor`` for epsilon, and with outliers clipped.

    torch's Adam moves fixed tensors; here the coordinates are redrawn at every step.
    """

    def __init__(self, coordinates: Coordinates) -> None:
        self.coordinates = coordinates
        self._moments: list[tuple[Tensor, Tensor, Tensor]] = []
        self._count = 0

    def step(self, gradients: list[Tensor], rate: float) -> None:
        local = self.coordinates.localize(gradients)
        floor = self.coordinates.floor
        if not self._count:
            self._moments = [(torch.zeros_like(g), torch.zeros_like(g), g.abs() + 1) for g in local]
        self._count += 1
        weight = (1 - _MEMORY) / (1 - _MEMORY**self._count)
        steps = []
        for gradient, (mean, square, size) in zip(local, self._moments, strict=True):
            # One wild draw would otherwise freeze its coordinates for thousands of steps.
            limit = (_OUTLIER * size).clamp_(max=1e15)
            gradient = gradient.clamp(-limit, limit)
            mean.lerp_(gradient, 1 - _MOMENTUM)
            square.lerp_(gradient.square(), weight)
            torch.sqrt(square, out=size).add_(floor)
            steps.append((mean / size).mul_(rate))
        self.coordinates.move(steps)
