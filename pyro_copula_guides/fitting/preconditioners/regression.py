"""For a triangular regression: its weights, its hidden units, and the spreads that follow."""

import math

import torch
from torch import Tensor

from ...devices import precise
from ...distributions.following import ANCHOR, HINGED, KNOT, LINEAR, Following
from ...distributions.following import SHIFT as FOLLOWER_SHIFT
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

    def measure_features(self, regression: Regression, probes: Tensor, idle: float = 0.0) -> None:
        """:param probes: Draws of the globals.

        :param idle: A ridge for the hidden units, or one that is switched off gets huge weights.
        """
        features, stretch = regression.features(probes), regression.weights[:, STRETCH]
        exact = precise(features)
        products, ridge = (
            exact.unsqueeze(-1) * exact.unsqueeze(-2),
            MOVES.ridge * exact.var(0),
        )
        ridge[1 + probes.shape[-1] :] += idle
        self.features.copy_(_inverse_root(products.mean(0), ridge))
        if self.shared:
            self.stretch.copy_((features.mean(0) @ stretch).exp())
            return
        log_precision = -2 * precise((features @ stretch).mT)
        self.stretch.copy_(((log_precision.logsumexp(-1) - math.log(len(probes))) / -2).exp())
        weights = log_precision.softmax(-1)
        self.weighted.copy_(_inverse_root(torch.tensordot(weights, products, 1), ridge))

    def measure_neighbours(self, regression: Regression, probes: Tensor) -> None:
        """:param probes: Draws of all the latents."""
        values = regression.links.neighbours_in(probes) * regression.links.present
        self.neighbour_mean.copy_(values.mean(0))
        centred = precise((values - self.neighbour_mean).permute(2, 1, 0).contiguous())
        moments = centred @ centred.mT / len(values)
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


class HiddenUnits:
    """Measures slopes and biases against the globals' present means and spreads."""

    def __init__(self, hidden: Tensor) -> None:
        self.hidden = hidden
        self.moments = hidden.new_ones(2, hidden.shape[1] - 1)

    def measure(self, probes: Tensor) -> None:
        mean = probes.mean(0)
        self.moments.copy_(torch.stack([mean, (probes - mean).square().mean(0).sqrt()]))

    def whiten(self, gradient: Tensor) -> Tensor:
        (mean, sd), bias = self.moments, gradient[:, -1:]
        return torch.cat([(gradient[:, :-1] - bias * mean) / sd, bias], dim=-1)

    def move(self, step: Tensor) -> None:
        self.hidden.add_(self._unstandardize(step), alpha=MOVES.hidden_rate)

    def place(self, log_stretch_slopes: Tensor) -> None:
        """Bend them across the globals that the other latents' spreads follow most."""
        pull = log_stretch_slopes.norm(dim=-1) * self.moments[1]
        counts, units = torch.zeros_like(pull), MOVES.hidden_mixing * self.hidden.clamp(-1, 1)
        sharpness = MOVES.knots[2]  # so that the nearest knots do not overlap
        for unit in units:
            chosen = int((pull / (1 + counts)).argmax())
            unit[chosen], unit[-1] = sharpness, -sharpness * MOVES.knots[int(counts[chosen])]
            counts[chosen] += 1
        self.hidden.copy_(self._unstandardize(units))

    def _unstandardize(self, units: Tensor) -> Tensor:
        mean, sd = self.moments
        slope = units[:, :-1] / sd
        return torch.cat([slope, units[:, -1:] - (slope * mean).sum(-1, keepdim=True)], dim=-1)


class FollowingUnits:
    """Measures each weight against the spreads of what it multiplies and what it moves."""

    def __init__(self, following: Following) -> None:
        self.following = following
        self.units = torch.zeros_like(following.weights)

    def measure(self, probes: Tensor) -> None:
        """:param probes: Draws of all the latents, before any of them follows its leader."""
        followers, leaders, weights = self.following
        own = probes[:, followers].std(0)
        sizes = probes.square().mean(0).sqrt()
        self.units[LINEAR] = 1 / (2 * sizes[leaders])
        self.units[HINGED] = 1 / sizes[leaders]
        self.units[FOLLOWER_SHIFT] = 2 * own / sizes[leaders]
        self.units[ANCHOR], self.units[KNOT] = own, sizes[leaders]
        self.units[KNOT + 1 :] = sizes[leaders] / sizes[: len(weights) - KNOT - 1, None] / 2
        self.units *= MOVES.following_rate
