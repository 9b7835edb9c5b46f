"""Draws, with their table, predictions and scores. Begin at ``result.py``."""
