"""Adam in a preconditioner's coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..families.columns import Columns
from .preconditioners.base import Named, Preconditioner
from .settings import STEPS

#: Safe to square in float32.
_MAX_GRADIENT = 1e15


class Moments(NamedTuple):
    mean: Tensor
    square: Tensor
    #: Of all steps so far, for each column.
    weight: Tensor


class LocalAdam:
    """Adam, with the preconditioner's ``floor`` for epsilon, and with outliers clipped.

    torch's Adam moves fixed tensors; here the coordinates are redrawn at every step, and a step
    may touch only some of the latents. All that changes is in ``tensors``, so it can be recorded.
    """

    def __init__(self, preconditioner: Preconditioner) -> None:
        self.preconditioner = preconditioner
        self._moments: dict[str, Moments] = {}

    def tensors(self) -> list[Tensor]:
        return [tensor for moments in self._moments.values() for tensor in moments]

    def reset(self) -> None:
        for tensor in self.tensors():
            tensor.zero_()

    def step(self, gradients: Named, rate: Tensor | float) -> None:
        local, move, columns = self.preconditioner.whiten(gradients)
        directions = {n: self._direction(n, g, columns.get(n, Columns())) for n, g in local.items()}
        move({name: direction.mul_(rate) for name, direction in directions.items()})

    def _direction(self, name: str, gradient: Tensor, columns: Columns) -> Tensor:
        if name not in self._moments:
            row = gradient.new_empty(gradient.shape[-1:])
            self._moments[name] = Moments(*map(columns.zeros_for_all, (gradient, gradient, row)))
        stored, floor = self._moments[name], self.preconditioner.floor
        mean, square, weight = taken = Moments(*map(columns.take, stored))
        limit = torch.where(weight > 0, STEPS.outlier * (square.sqrt() + floor), _MAX_GRADIENT)
        limit = limit.clamp_(max=_MAX_GRADIENT)
        gradient = gradient.clamp(-limit, limit)
        weight.mul_(STEPS.memory).add_(1 - STEPS.memory)
        mean.lerp_(gradient, 1 - STEPS.momentum)
        square.lerp_(gradient.square(), (1 - STEPS.memory) / weight)
        for full, part in zip(stored, taken, strict=True):
            columns.put(full, part)
        return mean / square.sqrt().add_(floor)
