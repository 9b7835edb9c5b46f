"""The margin that leaves the base as it is."""

import torch
from torch import Tensor

from .margin import Evaluation, MarginTransform


class IdentityTransform(MarginTransform):
    """No bend: the margins stay Gaussian or skew-normal."""

    arg_constraints = {}

    @classmethod
    def from_unconstrained(cls, *raw: Tensor) -> "IdentityTransform":
        return cls()

    def evaluate(self, x: Tensor) -> Evaluation:
        zeros = torch.zeros_like(x)
        return Evaluation(x, zeros, zeros)

    def _inverse(self, y: Tensor) -> Tensor:
        return y
