"""The Fisher information of the margins' shapes, which says how they can move together.

Where latents are tightly correlated, the posterior is a thin ridge. One latent's shape cannot then
change alone without bending the ridge, although all of them together can change freely.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.distributions.copula import CopulaDistribution
from ..core.distributions.correlation import Correlation
from ..util.devices import precise

#: The shapes of this many latents, the most tightly tied, are coupled. A bend also stretches each
#: latent's own noise, so a ridge of more latents than this can hardly bend at all.
_MAX_COUPLED = 64
#: Keeps a shape that has saturated its ``tanh`` or sigmoid from taking unbounded steps.
_MIN_RESPONSE = 1e-3
#: Times that response, it is added to the information, which lets such a shape come back quickly.
_RIDGE = 0.5

#: A shape bends its margin much as a cubic would, and four nodes of quadrature fix a cubic.
_DEGREES = 4
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(_DEGREES)
#: Takes a function's values at the nodes to its coefficients in orthonormal Hermite polynomials.
_TO_HERMITE = (
    np.polynomial.hermite_e.hermevander(_NODES, _DEGREES - 1).T
    * (_WEIGHTS / _WEIGHTS.sum())
    / np.sqrt([[math.factorial(degree)] for degree in range(_DEGREES)])
)


class ShapeRoot(NamedTuple):
    """Holds, for each kind of shape, a root of its inverse Fisher information."""

    #: Of each latent by itself.
    diagonal: Tensor
    #: The latents for which ``blocks`` takes the place of that.
    coupled: Tensor
    blocks: Tensor
    #: No column of the root is longer than 1. Each would be longer by the root of this.
    gain: Tensor

    def times(self, steps: Tensor, *, transposed: bool = False) -> Tensor:
        blocks = self.blocks if transposed else self.blocks.mT
        if len(self.coupled) == steps.shape[-1]:  # as in most guides, whose steps this speeds up
            return (steps.unsqueeze(-2) @ blocks).squeeze(-2)
        together = (steps.index_select(-1, self.coupled).unsqueeze(-2) @ blocks).squeeze(-2)
        return (steps * self.diagonal).index_copy_(-1, self.coupled, together)


def shape_root(
    raw: Tensor, copula: CopulaDistribution, correlation: Correlation, freedom: Tensor
) -> ShapeRoot:
    r"""Whiten the raw shapes by their Fisher information under a Gaussian base.

    Let a change in latent i's shape move its base variable by :math:`\sum_k a_{ik} H_k(x_i)`,
    for Hermite polynomials :math:`H_k`. With the correlation :math:`R` and its inverse :math:`P`,

    .. math:: F_{ij} = \sum_k a_{ik} a_{jk} (P_{ij} R_{ij}^k + k \delta_{ij}).

    :param raw: A row for each kind of shape, and a column for each latent.
    :param correlation: Of the first latents. The others are independent.
    :param freedom: The inverse root of the diagonal of P.
    """
    coefficients = _hermite_coefficients(raw, copula)
    degrees = torch.arange(_DEGREES, dtype=raw.dtype, device=raw.device).unsqueeze(-1)
    squares = coefficients.square()
    own = (degrees * squares).sum(-2)
    own = own + _RIDGE * own.sqrt().clamp(min=_MIN_RESPONSE)
    diagonal = (own + squares.sum(-2) / freedom.square()).rsqrt()

    size = len(correlation.row_norms)
    coupled = freedom[:size].topk(min(size, _MAX_COUPLED), largest=False).indices.sort().values
    matrix, precision = correlation.blocks(coupled)
    chosen = precise(coefficients.index_select(-1, coupled))
    information = precision.new_zeros(())
    for each in reversed(chosen.unbind(-2)):  # Horner's rule, in the entries of R
        information = torch.addcmul(information * matrix, each.unsqueeze(-1), each.unsqueeze(-2))
    information = information * precision
    blocks = inverse_root(information, precise(own.index_select(-1, coupled))).mT.to(raw.dtype)

    lengths = diagonal.index_copy(-1, coupled, blocks.abs().amax(-2)).clamp(min=1)
    blocks = blocks / lengths.index_select(-1, coupled).unsqueeze(-2)
    return ShapeRoot(diagonal / lengths, coupled, blocks, lengths.square())


def _hermite_coefficients(raw: Tensor, copula: CopulaDistribution) -> Tensor:
    """Expand how far each shape moves its base variable, by shape, degree and latent."""
    nodes = raw.new_tensor(_NODES).unsqueeze(-1)
    if not copula.standardize:
        nodes = torch.addcmul(copula.loc, copula.scale, nodes).detach()
    with torch.enable_grad():
        at_nodes = raw.detach().unsqueeze(-2).repeat(1, _DEGREES, 1).requires_grad_()
        value, log_slope, _ = copula.margin.from_unconstrained(*at_nodes).evaluate(nodes)
        (moves,) = torch.autograd.grad((value * log_slope.detach().neg().exp()).sum(), at_nodes)
    if not copula.standardize:
        moves = moves / copula.scale.detach()
    return raw.new_tensor(_TO_HERMITE) @ moves


def inverse_root(moments: Tensor, ridge: Tensor) -> Tensor:
    """The inverse Cholesky factors of a batch of matrices."""
    root = torch.linalg.cholesky_ex(moments + ridge.diag_embed())[0]
    eye = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, eye, upper=False).nan_to_num(0.0, 0.0, 0.0)
