"""Elementwise maps that bend a symmetric base variable into a skewed or heavy-tailed margin."""

from .g_and_h import GAndHTransform
from .identity import IdentityTransform
from .margin import Evaluation, MarginTransform
from .yeo_johnson import YeoJohnsonTransform

#: The values of the guides' ``transform`` argument.
TRANSFORMS: dict[str, type[MarginTransform]] = {
    "yeo_johnson": YeoJohnsonTransform,
    "g_and_h": GAndHTransform,
    "identity": IdentityTransform,
}

__all__ = [
    "TRANSFORMS",
    "Evaluation",
    "GAndHTransform",
    "IdentityTransform",
    "MarginTransform",
    "YeoJohnsonTransform",
]
