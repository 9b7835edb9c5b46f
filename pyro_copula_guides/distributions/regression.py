"""A triangular bijection: each latent is a small regression on those that come before it."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

#: Where each of a latent's regressions lies along the second dimension of the weights.
STRETCH, OFFSET, SHIFT, LINKS = 0, 1, 2, 3
#: Far beyond any real funnel; it only keeps a diverging optimiser finite.
MAX_LOG_STRETCH = 20.0


class Links:
    """Which earlier latents each latent follows. The globals come first, then the levels.

    :param num_globals: The number of latents that all others follow.
    :param levels: The sizes of consecutive sets of latents, each with no link inside it.
    :param neighbours: For each latent after the globals, a column of earlier positions, padded
        with -1.
    """

    def __init__(self, num_globals: int, levels: list[int], neighbours: Tensor) -> None:
        self.num_globals, self.levels = num_globals, levels
        self.present = (neighbours >= 0).to(torch.int8)
        self.index = neighbours.clamp(min=0)
        pieces = zip(self.index.split(levels, -1), self.present.split(levels, -1), strict=True)
        #: Each level's neighbours, or None if it has none.
        self.by_level = [index.contiguous() if used.any() else None for index, used in pieces]

    def neighbours_in(self, values: Tensor, index: Tensor | None = None) -> Tensor:
        index = self.index if index is None else index
        flat = index.flatten().expand(*values.shape[:-1], -1)
        return values.gather(-1, flat).unflatten(-1, index.shape)


class Regression:
    r"""Leaves the globals :math:`g` as they are, and maps each other latent :math:`e_i` to

    .. math::

        u_i = c_i + m_i' f + \sum_j (w_{ij}' f) \, u_j + e^{s_i' f} (e_i - c_i + o_i' f), \qquad
        f = (1, g, \operatorname{softplus}(A g + b))

    where :math:`j` runs over its neighbours. With all weights at zero it is the identity. The
    mean is a centred term plus a non-centred one, which vanishes in the neck of a funnel.

    :param weights: Of shape (features, 3 + neighbours, latents), for s, o, m and w.
    :param hidden: :math:`A`, with :math:`b` as a last column.
    :param centre: :math:`c`, the point about which each latent is stretched.
    """

    def __init__(self, links: Links, weights: Tensor, hidden: Tensor, centre: Tensor) -> None:
        self.links, self.weights, self.hidden, self.centre = links, weights, hidden, centre

    def detach(self) -> "Regression":
        tensors = (self.weights, self.hidden, self.centre)
        return Regression(self.links, *(tensor.detach() for tensor in tensors))

    def features(self, g: Tensor) -> Tensor:
        units = softplus(g @ self.hidden[:, :-1].mT + self.hidden[:, -1])
        return torch.cat([g.new_ones((*g.shape[:-1], 1)), g, units], dim=-1)

    def _coefficients(self, values: Tensor) -> tuple[Tensor, ...]:
        """The globals, the others, their centres before and after, log stretches and links."""
        g, rest = values.split([self.links.num_globals, len(self.centre)], dim=-1)
        outputs = (self.features(g) @ self.weights.flatten(1)).unflatten(-1, self.weights.shape[1:])
        own, links = outputs.split([LINKS, len(self.links.index)], dim=-2)
        log_stretch, offset, shift = own.unbind(-2)
        log_stretch = log_stretch.clamp(-MAX_LOG_STRETCH, MAX_LOG_STRETCH)
        links = links * self.links.present
        return g, rest, self.centre - offset, self.centre + shift, log_stretch, links

    def forward(self, e: Tensor) -> tuple[Tensor, Tensor]:
        """The image, and the log slope of each latent after the globals. It loops over levels."""
        u, rest, before, mean, log_stretch, links = self._coefficients(e)
        own = torch.addcmul(mean, log_stretch.exp(), rest - before)
        levels = self.links.levels
        pieces = zip(own.split(levels, -1), links.split(levels, -1), strict=True)
        for (level, weights), index in zip(pieces, self.links.by_level, strict=True):
            if index is not None:
                level = level + (weights * self.links.neighbours_in(u, index)).sum(-2)
            u = torch.cat([u, level], dim=-1)
        return u, log_stretch

    def inverse(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The preimage, and the log slopes of :meth:`forward` there. It needs no loop."""
        g, rest, before, mean, log_stretch, links = self._coefficients(u)
        if len(self.links.index):
            mean = mean + (links * self.links.neighbours_in(u)).sum(-2)
        own = torch.addcmul(before, (-log_stretch).exp(), rest - mean)
        return torch.cat([g, own], dim=-1), log_stretch
