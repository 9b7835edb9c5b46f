"""The chains' metric, or mass matrix, as a linear change of coordinates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..util.devices import precise
from ..util.limits import LIMITS

#: Where a dense metric would be too dear, it looks at this many directions.
_DIRECTIONS = 64
#: A direction whose variance is within this factor of 1 is left alone, as that may be noise.
_MIN_STRETCH = 1.6


class Metric(NamedTuple):
    """Holds the chains' mass matrix, as a change of coordinates.

    A point is ``centre + scale * position``, once some directions of that are stretched.
    """

    centre: Tensor
    scale: Tensor
    #: Orthonormal rows, and the factor for each.
    directions: Tensor
    stretches: Tensor

    @classmethod
    def diagonal(cls, centre: Tensor, scale: Tensor) -> "Metric":
        return cls(centre, scale, centre.new_zeros(0, len(centre)), centre.new_zeros(0))

    @classmethod
    def of_spread(cls, points: Tensor) -> "Metric":
        """A diagonal one, for chains that start among these points."""
        return cls.diagonal(points.mean(0), points.std(0).clamp(min=LIMITS.least_spread))

    def point(self, position: Tensor) -> Tensor:
        return torch.addcmul(self.centre, self.scale, self.stretch(position, self.stretches))

    def position(self, point: Tensor) -> Tensor:
        return self.stretch((point - self.centre) / self.scale, 1 / self.stretches)

    def gradient_by_position(self, by_point: Tensor) -> Tensor:
        return self.stretch(by_point * self.scale, self.stretches)

    def gradient_by_point(self, by_position: Tensor) -> Tensor:
        return self.stretch(by_position, 1 / self.stretches) / self.scale

    def log_det(self) -> Tensor:
        return precise(self.scale).log().sum() + self.stretches.log().sum()

    def stretch(self, rows: Tensor, factors: Tensor) -> Tensor:
        if not len(factors):
            return rows
        return torch.addmm(rows, (rows @ self.directions.mT).mul_(factors - 1), self.directions)


def fit_metric(points: Tensor, gradients: Tensor, previous: Metric) -> Metric:
    """Match the spread of the draws to that of their gradients, as nutpie does.

    On a normal posterior that is exact, even if the draws have not yet spread out.

    :param previous: Serves for the coordinates in which the draws or gradients are all alike.
    """
    centre = points.mean(0)
    offsets, slopes = points - centre, gradients - gradients.mean(0)
    scale = (offsets.square().sum(0) / slopes.square().sum(0)).pow(0.25)
    scale = scale.where(scale.isfinite() & (scale > 0), previous.scale)
    offsets, slopes, basis = offsets / scale, slopes * scale, None
    if len(centre) > min(LIMITS.max_dense, len(points) // 2):
        # Directions that are chosen on one half of the draws must prove themselves on the other.
        half = len(points) // 2
        count = min(_DIRECTIONS // 2, half // 4, len(centre) // 2)
        leading = [torch.svd_lowrank(x[:half], count, niter=1)[2] for x in (offsets, slopes)]
        basis = torch.linalg.qr(torch.cat(leading, dim=1))[0]
        offsets, slopes = offsets[half:] @ basis, slopes[half:] @ basis
    variances, vectors = torch.linalg.eigh(_balance(offsets, slopes))
    kept = (variances > _MIN_STRETCH) | (variances < 1 / _MIN_STRETCH)
    vectors = vectors[:, kept].to(centre)
    directions = (vectors if basis is None else basis @ vectors).mT.contiguous()
    return Metric(centre, scale, directions, variances[kept].sqrt().to(centre))


def _balance(offsets: Tensor, slopes: Tensor) -> Tensor:
    """The matrix ``S`` for which ``S cov(slopes) S = cov(offsets)``."""

    def second_moment(rows: Tensor) -> Tensor:
        rows = precise(rows)
        moment = rows.mT @ rows
        # The ridge lies above the rounding of the draws, and keeps directions without any at 1.
        moment.diagonal().add_(1e-6 * moment.diagonal().mean() + 1e-30)
        return moment

    root = torch.linalg.cholesky(second_moment(slopes))
    values, vectors = torch.linalg.eigh(root.mT @ second_moment(offsets) @ root)
    half = torch.linalg.solve_triangular(root.mT, vectors * values.abs().pow(0.25), upper=True)
    return half @ half.mT


class FixedShapeMetric:
    """Holds one metric after another in the same tensors, so that compiled code can read them."""

    def __init__(self, like: Tensor) -> None:
        size = len(like)
        self.centre, self.scale = torch.zeros_like(like), torch.ones_like(like)
        self._is_dense = size <= LIMITS.max_dense
        #: The whole stretch, or else its directions.
        self._matrix = like.new_zeros(size if self._is_dense else _DIRECTIONS, size)
        self._excesses = like.new_zeros(len(self._matrix))
        self.tensors = [self.centre, self.scale, self._matrix, self._excesses]
        self._held: Metric | None = None

    def hold(self, metric: Metric) -> None:
        if metric is self._held:
            return
        self._held, count = metric, len(metric.stretches)
        self.centre.copy_(metric.centre)
        self.scale.copy_(metric.scale)
        if self._is_dense:
            identity = torch.ones_like(metric.scale).diag()
            self._matrix.copy_(metric.stretch(identity, metric.stretches))
        else:
            self._matrix[:count] = metric.directions
            self._excesses.zero_()[:count] = metric.stretches - 1

    def point(self, position: Tensor) -> Tensor:
        return self.centre + self.scale * self._stretch(position)

    def gradient_by_position(self, by_point: Tensor) -> Tensor:
        return self._stretch(by_point * self.scale)

    def _stretch(self, rows: Tensor) -> Tensor:
        if self._is_dense:
            return rows @ self._matrix
        return rows + (rows @ self._matrix.mT * self._excesses) @ self._matrix
