"""Coordinates in which a step of the same size changes the fit by about the same amount."""
