"""Coordinates in which a step of the same size changes the fit by about the same amount."""

from typing import Protocol

import torch
from torch import Tensor


class Coordinates(Protocol):
    """A group of parameters, seen from their current values."""

    leaves: list[Tensor]
    #: Gradients smaller than this take proportionally smaller steps.
    floor: float

    def localize(self, gradients: list[Tensor]) -> list[Tensor]:
        """Turn the leaves' gradients into gradients in local coordinates."""

    def move(self, steps: list[Tensor]) -> None:
        """Take a step in the local coordinates of the last ``localize``."""

    def state(self) -> list[Tensor]:
        """A copy of the parameters, in a form in which it is sound to average them."""

    def load(self, state: list[Tensor]) -> None:
        """The inverse of ``state``."""


class ModelCoordinates:
    """The model's own parameters.

    Nothing tells us their scale, so each learns its own unit: it grows while the gradient keeps
    its sign, and shrinks while the sign alternates.
    """

    floor = 1e-12

    def __init__(self, leaves: list[Tensor]) -> None:
        self.leaves = leaves
        self._units = [torch.full_like(leaf, 0.03) for leaf in leaves]
        self._signs = [torch.zeros_like(leaf) for leaf in leaves]

    def localize(self, gradients: list[Tensor]) -> list[Tensor]:
        for leaf, unit, sign, gradient in zip(
            self.leaves, self._units, self._signs, gradients, strict=True
        ):
            unit.mul_((0.1 * sign * gradient.sign() - 0.02).exp())
            unit.clamp_(max=0.1 * (1 + leaf.abs()))
            sign.copy_(gradient.sign())
        return gradients

    def move(self, steps: list[Tensor]) -> None:
        for leaf, unit, step in zip(self.leaves, self._units, steps, strict=True):
            leaf.addcmul_(unit, step)

    def state(self) -> list[Tensor]:
        return [leaf.clone() for leaf in self.leaves]

    def load(self, state: list[Tensor]) -> None:
        for leaf, value in zip(self.leaves, state, strict=True):
            leaf.copy_(value)
