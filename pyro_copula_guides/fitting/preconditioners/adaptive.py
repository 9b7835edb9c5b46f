"""For parameters of which nothing is known, such as the model's own."""

import torch
from torch import Tensor

from ..settings import MOVES
from .base import Named, Preconditioner, Whitened


class AdaptivePreconditioner(Preconditioner):
    """Each entry learns its unit: it grows while the gradient keeps its sign, and else shrinks."""

    floor = 1e-12

    def __init__(self, leaves: Named) -> None:
        self.leaves = leaves
        self._units = {name: torch.full_like(x, MOVES.first_unit) for name, x in leaves.items()}
        self._signs = {name: torch.zeros_like(x) for name, x in leaves.items()}

    def tensors(self) -> list[Tensor]:
        return [*self.leaves.values(), *self._units.values(), *self._signs.values()]

    def whiten(self, gradients: Named) -> Whitened:
        for name, leaf in self.leaves.items():
            # A row outside the minibatch has no gradient, and keeps what it has learned.
            unit, last, sign = self._units[name], self._signs[name], gradients[name].sign()
            unit.mul_((MOVES.unit_growth * (last * sign - sign.abs() / 5)).exp())
            unit.clamp_(max=MOVES.unit_growth * (1 + leaf.abs()))
            last.lerp_(sign, sign.abs())
        return Whitened(gradients, self._move)

    def _move(self, steps: Named) -> None:
        for name, leaf in self.leaves.items():
            leaf.addcmul_(self._units[name], steps[name])
