"""The interface that every margin transform implements."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from ..numerics import max_exponent


class Evaluation(NamedTuple):
    """An elementwise map at a point."""

    value: Tensor
    #: The log of the derivative.
    log_slope: Tensor
    #: The derivative of ``log_slope``, which the path gradient needs.
    bend: Tensor


class MarginTransform(Transform, ABC):
    """An increasing elementwise map from the base variable to a margin, with 0 fixed.

    Calling it is the direction used for sampling, so it is ready for a
    ``TransformedDistribution``; ``.inv`` maps back to the base.

    :param parameters: The shape parameters, in the order of ``arg_constraints``.
    :param training: Set by :meth:`from_unconstrained`, which keeps the parameters off their
        singular points. The map then skips the series that guard those points, and stops growing
        near 1e15 in float32 (1e123 in float64) instead of overflowing.
    :param validate_args: Check the parameters' ranges; by default as torch's distributions do.
    """

    domain = constraints.real
    codomain = constraints.real
    bijective = True
    arg_constraints: ClassVar[dict[str, constraints.Constraint]]

    def __init__(
        self,
        *parameters: Tensor | float,
        training: bool = False,
        validate_args: bool | None = None,
        cache_size: int = 0,
    ) -> None:
        super().__init__(cache_size=cache_size)
        self.training = training
        # A number becomes a 0-d float64 tensor, which takes the dtype and device of any input.
        self.parameters = tuple(
            p if isinstance(p, Tensor) else torch.tensor(p, dtype=torch.float64, device="cpu")
            for p in parameters
        )
        if Distribution._validate_args if validate_args is None else validate_args:
            for (name, allowed), p in zip(
                self.arg_constraints.items(), self.parameters, strict=True
            ):
                if not allowed.check(p).all():
                    raise ValueError(f"{name} must lie in {allowed}, but got {p}.")

    @classmethod
    @abstractmethod
    def from_unconstrained(cls, *raw: Tensor) -> "MarginTransform":
        """Build it from one unconstrained tensor per parameter; zeros are (nearly) the identity."""

    @abstractmethod
    def evaluate(self, x: Tensor) -> Evaluation:
        """The value and derivatives at ``x``, from one pass."""

    def _call(self, x: Tensor) -> Tensor:
        return self.evaluate(x).value

    @property
    def tail_growth(self) -> Tensor | float:
        """The ``c`` for which the map grows like ``exp(c x^2 / 2)``, which limits the moments."""
        return 0.0

    @property
    def sign(self) -> int:
        return 1

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.evaluate(x).log_slope

    def with_cache(self, cache_size: int = 1) -> "MarginTransform":
        return type(self)(*self.parameters, training=self.training, cache_size=cache_size)

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.broadcast_shapes(shape, *(p.shape for p in self.parameters))

    inverse_shape = forward_shape

    def _parameters_like(self, x: Tensor) -> list[Tensor]:
        return [p if p.dim() else p.to(x.dtype) for p in self.parameters]

    def _limit(self, exponent: Tensor) -> Tensor:
        return exponent.clamp(max=max_exponent(exponent.dtype)) if self.training else exponent
