"""A fixed linear map that rotates some stretches of a vector, and shrinks the mean of others."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Shrinkage(NamedTuple):
    """Multiplies the mean of the entries from ``start`` to ``stop`` by ``factor``."""

    start: int
    stop: int
    factor: float


class Axes(NamedTuple):
    """:param turns: In order: where a stretch starts, and a matrix with its axes as columns."""

    turns: tuple[tuple[int, Tensor], ...] = ()
    shrinkages: tuple[Shrinkage, ...] = ()

    @property
    def log_det(self) -> float:
        return sum(math.log(shrinkage.factor) for shrinkage in self.shrinkages)

    def forward(self, along_axes: Tensor) -> Tensor:
        turned = _multiply(along_axes, [(start, matrix.mT) for start, matrix in self.turns])
        return _shrink_means(turned, self.shrinkages)

    def inverse(self, value: Tensor) -> Tensor:
        undone = (each._replace(factor=1 / each.factor) for each in self.shrinkages)
        return _multiply(_shrink_means(value, undone), list(self.turns))

    def spread_along(self, spread: Tensor) -> Tensor:
        """The standard deviations along the axes, of independent entries that have these."""
        return _multiply(spread.square(), [(i, matrix.square()) for i, matrix in self.turns]).sqrt()


def _multiply(vector: Tensor, blocks: list[tuple[int, Tensor]]) -> Tensor:
    pieces, end = [], 0
    for start, matrix in blocks:
        pieces += [vector[..., end:start], vector[..., start : start + len(matrix)] @ matrix]
        end = start + len(matrix)
    return torch.cat([*pieces, vector[..., end:]], dim=-1) if pieces else vector


def _shrink_means(vector: Tensor, shrinkages: Iterable[Shrinkage]) -> Tensor:
    for start, stop, factor in shrinkages:
        before, own, after = vector.split([start, stop - start, vector.shape[-1] - stop], dim=-1)
        vector = torch.cat([before, own + (factor - 1) * own.mean(-1, keepdim=True), after], dim=-1)
    return vector
