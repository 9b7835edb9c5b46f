"""The transforms that give a guide's margins their shape."""

from .core.transforms import (
    TRANSFORMS,
    Evaluation,
    GAndHTransform,
    IdentityTransform,
    MarginTransform,
    YeoJohnsonTransform,
)

__all__ = [
    "TRANSFORMS",
    "Evaluation",
    "GAndHTransform",
    "IdentityTransform",
    "MarginTransform",
    "YeoJohnsonTransform",
]
