"""The margin that leaves the base as it is."""

import torch
from torch import Tensor

from .margin import MarginTransform


class IdentityTransform(MarginTransform):
    """No bend: the margins stay Gaussian or skew-normal."""

    arg_constraints = {}

    @classmethod
    def from_unconstrained(cls, raw: Tensor) -> "IdentityTransform":
        return cls()

    def _call(self, x: Tensor) -> Tensor:
        return x

    def _inverse(self, y: Tensor) -> Tensor:
        return y

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(x)
        return zeros, zeros
