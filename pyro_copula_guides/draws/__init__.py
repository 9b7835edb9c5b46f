"""Draws from a guide or from chains, with their table, predictions and scores."""

from .draw import draw
from .result import Draws

__all__ = ["Draws", "draw"]
