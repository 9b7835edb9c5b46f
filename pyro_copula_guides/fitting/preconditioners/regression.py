"""For a triangular regression's weights."""

import math

import torch
from torch import Tensor

from ...distributions.regression import LINKS, OFFSET, SHIFT, STRETCH, Regression
from ..settings import MOVES

#: Neighbours in a smooth walk are nearly equal, yet their difference is what a link must learn.
_NEIGHBOUR_RIDGE = 1e-7


def _inverse_root(moments: Tensor, ridge: Tensor) -> Tensor:
    """The inverse Cholesky factors of a batch of matrices."""
    root = torch.linalg.cholesky_ex(moments + ridge.diag_embed())[0]
    eye = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, eye, upper=False).nan_to_num(0.0, 0.0, 0.0)


class Whitening:
    """Makes the Fisher information of each latent's regression roughly the identity.

    That information is close to a product: of the features' second moment, weighted by the
    latent's precision, and of the second moment of its neighbours.
    """

    def __init__(self, regression: Regression, shared: bool) -> None:
        features, outputs, count = regression.weights.shape
        links, like = outputs - LINKS, regression.weights
        self.shared = shared or count > MOVES.max_own_whitenings
        #: For the stretch and the offset, and weighted by precision for the shift and the links.
        self.features = like.new_zeros(1, features, features)
        self.weighted = self.features if self.shared else like.new_zeros(count, features, features)
        #: How far the regression widens each latent, where its density is sharpest.
        self.stretch = like.new_ones(count)
        self.neighbour_mean = like.new_zeros(links, count)
        self.neighbours = like.new_zeros(links, links, count)

    def tensors(self) -> list[Tensor]:
        return [self.features, self.weighted, self.stretch, self.neighbour_mean, self.neighbours]

    def measure_features(self, regression: Regression, probes: Tensor) -> None:
        """:param probes: Draws of the globals."""
        features, stretch = regression.features(probes), regression.weights[:, STRETCH]
        precise = features.double()
        products, ridge = (
            precise.unsqueeze(-1) * precise.unsqueeze(-2),
            MOVES.ridge * precise.var(0),
        )
        self.features.copy_(_inverse_root(products.mean(0), ridge))
        if self.shared:
            self.stretch.copy_((features.mean(0) @ stretch).exp())
            return
        log_precision = -2 * (features @ stretch).mT.double()
        self.stretch.copy_(((log_precision.logsumexp(-1) - math.log(len(probes))) / -2).exp())
        weights = log_precision.softmax(-1)
        self.weighted.copy_(_inverse_root(torch.tensordot(weights, products, 1), ridge))

    def measure_neighbours(self, regression: Regression, probes: Tensor) -> None:
        """:param probes: Draws of all the latents."""
        values = regression.links.neighbours_in(probes) * regression.links.present
        self.neighbour_mean.copy_(values.mean(0))
        centred = (values - self.neighbour_mean).double()
        moments = (centred.unsqueeze(1) * centred.unsqueeze(2)).mean(0).permute(2, 0, 1)
        absent = 1 - regression.links.present.mT
        ridge = _NEIGHBOUR_RIDGE * moments.diagonal(dim1=1, dim2=2) + absent
        self.neighbours.copy_(_inverse_root(moments, ridge).permute(1, 2, 0))

    def whiten(self, gradient: Tensor, scale: Tensor) -> Tensor:
        """:param scale: Each latent's spread before the regression stretches it."""
        stretch, offset = _mix(self.features, gradient[:, :SHIFT]).split(1, dim=1)
        placed = _mix(self.weighted, gradient[:, SHIFT:]) * (scale * self.stretch)
        shift, links = placed[:, :1], placed[:, 1:]
        links = (self.neighbours * (links - self.neighbour_mean * shift).unsqueeze(1)).sum(2)
        return torch.cat([stretch / 2, offset * scale, shift, links], dim=1)

    def restore(self, step: Tensor, scale: Tensor) -> Tensor:
        """The transpose of ``whiten``: from a local step to a change in the weights."""
        links = (self.neighbours * step[:, LINKS:].unsqueeze(2)).sum(1)
        shift = step[:, SHIFT : SHIFT + 1] - (links * self.neighbour_mean).sum(1, keepdim=True)
        placed = torch.cat([shift, links], dim=1) * (scale * self.stretch)
        inner = torch.stack([step[:, STRETCH] / 2, step[:, OFFSET] * scale], dim=1)
        return torch.cat([_mix(self.features.mT, inner), _mix(self.weighted.mT, placed)], dim=1)


def _mix(matrices: Tensor, weights: Tensor) -> Tensor:
    """Multiply each latent's weights by its own matrix, or all by the only one."""
    if len(matrices) == 1:
        return (matrices[0] @ weights.flatten(1)).reshape(weights.shape)
    return torch.bmm(matrices, weights.permute(2, 0, 1).contiguous()).permute(1, 2, 0)
