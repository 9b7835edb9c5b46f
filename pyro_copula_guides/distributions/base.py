"""What the copula distribution needs from its base."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import TypeVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from .correlation import Correlation

_Self = TypeVar("_Self", bound="VectorDistribution")


class VectorDistribution(TorchDistribution):
    """A reparameterised distribution over real vectors, expanded without copying parameters."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real_vector
    has_rsample = True

    def expand(self: _Self, batch_shape: Sequence[int], _instance: None = None) -> _Self:
        new_shape = torch.Size(batch_shape)
        if self.batch_shape and torch.broadcast_shapes(self.batch_shape, new_shape) != new_shape:
            raise ValueError(f"Cannot expand batch_shape {self.batch_shape} to {new_shape}.")
        new = copy.copy(self)
        new._batch_shape = new_shape
        return new

    def _checked(self, value: Tensor) -> Tensor:
        """The value, validated and broadcast against the batch shape."""
        if self._validate_args:
            self._validate_sample(value)
        return value.expand(torch.broadcast_shapes(value.shape, self.shape()))


class CopulaBase(VectorDistribution):
    """A distribution with mean zero and margins of about unit scale, made from normal noise."""

    #: The number of standard normals in one draw.
    noise_dim: int

    def __init__(self, correlation: Correlation, validate_args: bool | None = None) -> None:
        self.correlation = correlation
        super().__init__(torch.Size(), correlation.row_norms.shape, validate_args=validate_args)

    @abstractmethod
    def shape_noise(self, noise: Tensor) -> Tensor:
        """Turn ``noise_dim`` standard normals into the vector that the correlation mixes."""

    @abstractmethod
    def unmixed(self) -> "CopulaBase":
        """The distribution of that vector."""

    @abstractmethod
    def log_prob_and_score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient in ``value``."""

    @abstractmethod
    def marginal_icdf(self, probability: Tensor) -> Tensor:
        """Each margin's quantile; ``probability`` broadcasts against the event."""

    def marginal_log_prob(self, value: Tensor) -> Tensor:
        """Each margin's log density, which the moments need; ``value`` broadcasts."""
        raise NotImplementedError

    @abstractmethod
    def whitened(self) -> "CopulaBase":
        """The distribution that ``correlation.root`` turns into this one."""

    @property
    def mean(self) -> Tensor:
        return self.correlation.row_norms.new_zeros(self.shape())

    def noise(self, shape: Sequence[int], generator: torch.Generator | None = None) -> Tensor:
        """Standard normal noise for a batch of draws of the given shape."""
        like = self.correlation.row_norms
        size = (*shape, self.noise_dim)
        return torch.randn(size, dtype=like.dtype, device=like.device, generator=generator)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        noise = self.noise((*sample_shape, *self.batch_shape))
        return self.correlation.mix(self.shape_noise(noise))

    def score_draw(self, value: Tensor, unmixed: Tensor) -> tuple[Tensor, Tensor]:
        """``log_prob_and_score`` of a draw, given also what was mixed to make it."""
        return self.correlation.score_draw(self, value, unmixed)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_prob_and_score(self._checked(value))[0]
