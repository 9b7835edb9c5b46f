"""A bijection in which the spread of some latents follows one other latent each."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .regression import MAX_LOG_STRETCH

#: The rows of the weights. Those after ``KNOT`` are the hinge's slopes in the globals.
LINEAR, HINGED, SHIFT, ANCHOR, KNOT = range(5)


class Following(NamedTuple):
    r"""Maps a follower :math:`u`, whose parent :math:`v` and globals :math:`g` stay as they are, to

    .. math::

        c + m h + e^{a v + b h} (u - c), \qquad h = \operatorname{softplus}(v + k + w' g) - \log 2

    Under a horseshoe prior, a coefficient's spread is proportional to its own scale up to where
    the data take over. The hinge :math:`h` marks that place, which the globals move.
    """

    #: Positions in the vector, whose first entries are the globals.
    followers: Tensor
    parents: Tensor
    #: A column for each follower: a, b, m, c, k, and then w.
    weights: Tensor

    def detach(self) -> "Following":
        return self._replace(weights=self.weights.detach())

    def _coefficients(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The followers' present values, their log stretches and their shifts."""
        own, parent = (
            u.gather(-1, i.expand(*u.shape[:-1], -1)) for i in (self.followers, self.parents)
        )
        weights, slopes = self.weights[: KNOT + 1], self.weights[KNOT + 1 :]
        hinge = softplus(parent + weights[KNOT] + u[..., : len(slopes)] @ slopes) - math.log(2)
        log_stretch = torch.addcmul(weights[LINEAR] * parent, weights[HINGED], hinge)
        return own, log_stretch.clamp(-MAX_LOG_STRETCH, MAX_LOG_STRETCH), weights[SHIFT] * hinge

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The image, and each follower's log slope."""
        (own, log_stretch, shift), anchor = self._coefficients(u), self.weights[ANCHOR]
        moved = torch.addcmul(anchor + shift, log_stretch.exp(), own - anchor)
        return u.scatter(-1, self.followers.expand(moved.shape), moved), log_stretch

    def inverse(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The preimage, and the log slopes of :meth:`forward` there."""
        (own, log_stretch, shift), anchor = self._coefficients(u), self.weights[ANCHOR]
        moved = torch.addcmul(anchor, (-log_stretch).exp(), own - anchor - shift)
        return u.scatter(-1, self.followers.expand(moved.shape), moved), log_stretch
