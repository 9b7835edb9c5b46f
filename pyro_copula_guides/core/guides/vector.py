"""A guide as the tools see it: one vector of latents, made from standard normal noise."""

from functools import partial
from typing import Any

import torch
from pyro.infer.autoguide import AutoContinuous
from torch import Tensor

from ...util.devices import precise, seeded, without_autocast
from ..model.layout import Layout
from ..model.sites import Values


class VectorGuide(AutoContinuous):
    """Draws all of its latents as one vector, which is a function of standard normal noise."""

    _layout: Layout
    _settled_at: list[float] | None = None

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draw every latent site; takes the model's arguments."""
        self._prepare_call(*args, **kwargs)
        with without_autocast():
            return self._sample_sites(*args, **kwargs)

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
            return {name: x[0] for name, x in self.draw(0 * self.noise(1))[0].items()}

    def mark_settled(self) -> None:
        """Note that training has converged at the present parameters."""
        self._settled_at = self._checksum()

    @property
    def is_settled(self) -> bool:
        """Whether the parameters are still those at which ``fit`` converged."""
        return self._settled_at == self._checksum()

    def _checksum(self) -> list[float]:
        return [float(precise(parameter.detach()).sum()) for parameter in self.parameters()]
