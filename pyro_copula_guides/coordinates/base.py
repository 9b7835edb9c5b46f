"""What the optimiser needs from a group of parameters."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor


class Placement(NamedTuple):
    """The leaves that say where a guide lies and how wide it is."""

    loc: Tensor
    #: Its first row holds the log scales.
    scales: Tensor


class Coordinates(ABC):
    """A group of parameters, seen from their current values. Use it under ``torch.no_grad()``."""

    leaves: list[Tensor]
    #: Gradients smaller than this take proportionally smaller steps.
    floor = 1.0
    #: The highest rate worth trying.
    max_rate = math.inf

    @abstractmethod
    def localize(self, gradients: list[Tensor]) -> list[Tensor]:
        """Turn the leaves' gradients into gradients in local coordinates."""

    @abstractmethod
    def move(self, steps: list[Tensor]) -> None:
        """Take a step in the local coordinates of the last ``localize``."""

    def state(self) -> list[Tensor]:
        """A copy of the parameters, in a form in which it is sound to average them."""
        return [leaf.clone() for leaf in self.leaves]

    def load(self, state: list[Tensor]) -> None:
        """The inverse of ``state``."""
        for leaf, value in zip(self.leaves, state, strict=True):
            leaf.copy_(value)


class GuideCoordinates(Coordinates):
    """The parameters of a guide, which also know what noise suits their gradients."""

    @abstractmethod
    def noise(self, count: int, *, mirror_factors: bool = False) -> Tensor:
        """Noise for ``count`` draws.

        :param mirror_factors: Pair the draws so that they differ in the factors' signs alone.
        """

    @abstractmethod
    def placement(self) -> Placement:
        """What the first stage of ``fit`` moves."""

    @abstractmethod
    def spread(self) -> Tensor:
        """Roughly each latent's standard deviation, in the units of the placement."""
