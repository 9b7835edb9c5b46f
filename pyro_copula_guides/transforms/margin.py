"""The interface that every margin transform implements."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..numerics import max_exponent


class MarginTransform(Transform, ABC):
    """An increasing elementwise map from the base variable to a margin, with 0 fixed.

    Calling it is the direction used for sampling, so it is ready for a
    ``TransformedDistribution``; ``.inv`` maps back to the base.

    :param parameters: The shape parameters, in the order of ``arg_constraints``.
    :param saturate: Stop growing near 1e15 in float32 (1e123 in float64) instead of overflowing.
    :param validate_args: Check the parameters' ranges; by default as torch's distributions do.
    """

    domain = constraints.real
    codomain = constraints.real
    bijective = True
    arg_constraints: ClassVar[dict[str, constraints.Constraint]]

    def __init__(
        self,
        *parameters: Tensor | float,
        saturate: bool = False,
        validate_args: bool | None = None,
        cache_size: int = 0,
    ) -> None:
        super().__init__(cache_size=cache_size)
        self.saturate = saturate
        # A number becomes a 0-d float64 tensor, which takes the dtype and device of any input.
        self.parameters = tuple(
            p if isinstance(p, Tensor) else torch.tensor(p, dtype=torch.float64, device="cpu")
            for p in parameters
        )
        if Distribution._validate_args if validate_args is None else validate_args:
            for (name, allowed), p in zip(self.arg_constraints.items(), self.parameters, strict=True):
                if not allowed.check(p).all():
                    raise ValueError(f"{name} must lie in {allowed}, but got {p}.")

    @classmethod
    @abstractmethod
    def from_unconstrained(cls, raw: Tensor) -> "MarginTransform":
        """Build it from one row of real numbers per parameter; zeros are (nearly) the identity."""

    @abstractmethod
    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The log of the derivative at ``x``, and that log's own derivative."""

    @property
    def sign(self) -> int:
        return 1

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.slopes(x)[0]

    def with_cache(self, cache_size: int = 1) -> "MarginTransform":
        return type(self)(*self.parameters, saturate=self.saturate, cache_size=cache_size)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.broadcast_shapes(shape, *(p.shape for p in self.parameters))

    inverse_shape = forward_shape

    def _parameters_like(self, x: Tensor) -> list[Tensor]:
        return [p if p.dim() else p.to(x.dtype) for p in self.parameters]

    def _limit(self, exponent: Tensor, share: float = 1.0) -> Tensor:
        if not self.saturate:
            return exponent
        return exponent.clamp(max=share * max_exponent(exponent.dtype))
