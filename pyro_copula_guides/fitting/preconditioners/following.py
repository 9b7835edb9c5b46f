"""For the weights by which a latent's spread follows its leader."""

import torch
from torch import Tensor

from ...distributions.following import ANCHOR, HINGED, KNOT, LINEAR, SHIFT, Following
from ..settings import MOVES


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
        self.units[SHIFT] = 2 * own / sizes[leaders]
        self.units[ANCHOR], self.units[KNOT] = own, sizes[leaders]
        self.units[KNOT + 1 :] = sizes[leaders] / sizes[: len(weights) - KNOT - 1, None] / 2
        self.units *= MOVES.following_rate
