"""Coordinates for parameters of which nothing is known, such as the model's own."""

import torch
from torch import Tensor

from .base import Coordinates

#: Small enough for a neural network's weights; larger parameters grow out of it in a few steps.
_FIRST_UNIT = 0.03
#: On the log scale. The drift shrinks a unit whose gradient is pure noise.
_GROWTH, _DRIFT = 0.1, 0.02
_MAX_RELATIVE_UNIT = 0.1


class AdaptiveCoordinates(Coordinates):
    """Each entry learns its unit: it grows while the gradient keeps its sign, and else shrinks."""

    floor = 1e-12

    def __init__(self, leaves: list[Tensor]) -> None:
        self.leaves = leaves
        self._units = [torch.full_like(leaf, _FIRST_UNIT) for leaf in leaves]
        self._signs = [torch.zeros_like(leaf) for leaf in leaves]

    def tensors(self) -> list[Tensor]:
        return [*self.leaves, *self._units, *self._signs]

    def localize(self, gradients: list[Tensor]) -> list[Tensor]:
        for leaf, unit, last, gradient in zip(
            self.leaves, self._units, self._signs, gradients, strict=True
        ):
            # A row outside the minibatch has no gradient, and keeps what it has learned.
            sign = gradient.sign()
            unit.mul_((_GROWTH * last * sign - _DRIFT * sign.abs()).exp())
            unit.clamp_(max=_MAX_RELATIVE_UNIT * (1 + leaf.abs()))
            last.lerp_(sign, sign.abs())
        return gradients

    def move(self, steps: list[Tensor]) -> None:
        for leaf, unit, step in zip(self.leaves, self._units, steps, strict=True):
            leaf.addcmul_(unit, step)
