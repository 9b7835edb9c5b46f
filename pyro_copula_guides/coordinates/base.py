"""What ``fit`` needs from a group of parameters."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from .columns import Columns

#: More than this gain a flat guide little.
MAX_PAIRS = 16


class Coordinates(ABC):
    """A group of parameters, seen from their current values. Use it under ``torch.no_grad()``.

    ``localize`` and ``move`` are recorded, so only ``tensors()`` may differ between their calls.
    """

    #: What the ELBO is differentiated in.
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

    def columns(self, local: list[Tensor]) -> list[Columns]:
        """Which part of the whole each of the local gradients covers."""
        return [Columns()] * len(local)

    def tensors(self) -> list[Tensor]:
        """Everything that changes from step to step."""
        return self.leaves

    def refresh(self) -> None:
        """Update whatever is too dear to work out at every step."""
        return

    def widen(self) -> bool:
        """Free more of the parameters, if some are still held."""
        return False

    def state(self) -> list[Tensor]:
        """A copy of the parameters, in a form in which it is sound to average them."""
        return [leaf.clone() for leaf in self.leaves]

    def load(self, state: list[Tensor]) -> None:
        """The inverse of ``state``."""
        for leaf, value in zip(self.leaves, state, strict=True):
            leaf.copy_(value)


class Placement(NamedTuple):
    """The tensors that say where a guide lies and how wide it is."""

    loc: Tensor
    #: Its first row holds the log scales.
    scales: Tensor


class GuideCoordinates(Coordinates):
    """The parameters of a guide, and the draws through which they get their gradients."""

    #: The number of unconstrained latents.
    latent_dim: int
    #: The pairs of draws that it wants in a step.
    pairs: int
    #: The number of windows without a gain after which the fit counts as settled.
    patience = 3

    @abstractmethod
    def noise(self, count: int, *, mirror_factors: bool = False) -> Tensor:
        """Noise for ``count`` draws.

        :param mirror_factors: Pair the draws so that they differ in the factors' signs alone.
        """

    def select(self, rows: dict[str, Tensor]) -> None:
        """Make ``leaves`` and ``draw`` refer to these rows of the plates that hold latents."""

    @abstractmethod
    def draw(self, noise: Tensor, gradient: str) -> tuple[dict[str, Tensor], Tensor]:
        """The sites' values for each row of noise, and an estimate of their log density."""

    @abstractmethod
    def placement(self) -> Placement:
        """What the first stage of ``fit`` moves."""

    def selected_placement(self) -> tuple[Placement, Tensor | None]:
        """The part of the placement that ``draw`` reads, and its indices unless it is all."""
        return self.placement(), None

    def reweigh(self, log_weights: Tensor) -> None:
        """See the importance weights of the last draws, before their gradient is taken."""

    def other_placement(self) -> list[Tensor]:
        """Locations and scales in no known units, which the first stage moves too."""
        return []

    @abstractmethod
    def spread(self) -> Tensor:
        """Roughly each latent's standard deviation, in the units of the placement."""
