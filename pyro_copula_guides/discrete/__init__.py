"""Discrete latents that have been summed out: check the sum, and draw them afterwards."""
