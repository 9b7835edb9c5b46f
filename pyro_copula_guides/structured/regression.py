"""The bijections by which a structured guide lets some latents follow others."""

import math
from collections.abc import Iterable
from typing import NamedTuple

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


#: The rows of ``Following.weights``. After ``KNOT`` come the hinge's slopes in the globals.
LINEAR, HINGED, FOLLOWER_SHIFT, ANCHOR, KNOT = range(5)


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
        return (
            own,
            log_stretch.clamp(-MAX_LOG_STRETCH, MAX_LOG_STRETCH),
            weights[FOLLOWER_SHIFT] * hinge,
        )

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


class Shrinkage(NamedTuple):
    """Multiplies the mean of the entries from ``start`` to ``stop`` by ``factor``."""

    start: int
    stop: int
    factor: float


class Axes(NamedTuple):
    """Turns and shrinks some stretches of the vector of latents.

    :param turns: In order: where a stretch starts, and a matrix with its axes as columns.
    """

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
