"""A copula guide as the tools see it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.infer.autoguide import AutoContinuous
from torch import Tensor

from ..density.vectorized import pick
from ..devices import precise, seeded, without_autocast
from ..model.layout import Layout
from ..model.sites import Values
from .trainable import Trainable


class VectorGuide(AutoContinuous):
    """Draws all of its latents as one vector, which is a function of standard normal noise."""

    #: Why the guide has had no warm start, or an empty string if it has had one.
    cold_start_reason: str
    _layout: Layout
    _settled_at: list[float] | None = None

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site; takes the model's arguments."""
        self._prepare_call(*args, **kwargs)
        with without_autocast():
            values = self._sample_sites(*args, **kwargs)
        self._watch(values)
        return values

    def sample_latent(self, *args: Any, **kwargs: Any) -> Tensor:
        self._ensure_setup(*args, **kwargs)
        return self._sample_vector(partial(self.get_posterior, *args, **kwargs), args, kwargs)

    @property
    def layout(self) -> Layout:
        """The sites' order, shapes and bijections."""
        return self._layout

    def noise(self, count: int) -> Tensor:
        """Standard normal noise for ``count`` draws, one to a row."""
        return self.get_posterior().noise([count])

    def draw(self, noise: Tensor, gradient: str = "total") -> tuple[Values, Tensor]:
        """The sites' values for each row of noise, and the guide's log density of them."""
        posterior = self.get_posterior()
        posterior.gradient = gradient
        return self._layout.score(posterior, posterior.draw(noise))

    def centre(self) -> Values:
        """The sites' values where the noise is zero."""
        with seeded(0), torch.no_grad():
            return pick(self.draw(0 * self.noise(1))[0], 0)

    def coordinates(self, pairs: int, batch_sizes: dict[str, int]) -> Trainable:
        """The parameters as ``fit`` moves them.

        :param pairs: How many pairs of draws a step can afford.
        :param batch_sizes: Of the subsampled plates that hold latents.
        """
        raise NotImplementedError

    def suggestions(self, has_hierarchy: Callable[[], bool]) -> list[str]:
        """Changes to the guide that may bring it closer to the posterior."""
        raise NotImplementedError

    def mark_settled(self) -> None:
        """Note that training has converged at the present parameters."""
        self._settled_at = self._checksum()

    @property
    def is_settled(self) -> bool:
        """Whether the parameters are still those at which ``fit`` converged."""
        return self._settled_at == self._checksum()

    def _checksum(self) -> list[float]:
        return [float(precise(parameter.detach()).sum()) for parameter in self.parameters()]
