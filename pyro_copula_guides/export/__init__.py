"""Hand a fit to ArviZ."""

from .arviz import to_arviz

__all__ = ["to_arviz"]
