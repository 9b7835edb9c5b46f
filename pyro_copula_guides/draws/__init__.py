"""Draws from a guide or from chains, with their table, predictions and scores."""

from .result import Draws, draw

__all__ = ["Draws", "draw"]
