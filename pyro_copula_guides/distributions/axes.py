"""A rotation of some stretches of a vector."""

from typing import NamedTuple

import torch
from torch import Tensor


class Axes(NamedTuple):
    """:param turns: In order: where a stretch starts, and a matrix with its axes as columns."""

    turns: tuple[tuple[int, Tensor], ...] = ()

    def forward(self, along_axes: Tensor) -> Tensor:
        return _multiply(along_axes, [(start, matrix.mT) for start, matrix in self.turns])

    def inverse(self, value: Tensor) -> Tensor:
        return _multiply(value, list(self.turns))

    def spread_along(self, spread: Tensor) -> Tensor:
        """The standard deviations along the axes, of independent entries that have these."""
        return _multiply(spread.square(), [(i, matrix.square()) for i, matrix in self.turns]).sqrt()


def _multiply(vector: Tensor, blocks: list[tuple[int, Tensor]]) -> Tensor:
    pieces, end = [], 0
    for start, matrix in blocks:
        pieces += [vector[..., end:start], vector[..., start : start + len(matrix)] @ matrix]
        end = start + len(matrix)
    return torch.cat([*pieces, vector[..., end:]], dim=-1) if pieces else vector
