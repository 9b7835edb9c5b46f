"""Exact draws from many short Markov chains that start from a fitted guide."""

from .refine import RefineResult, refine

__all__ = ["RefineResult", "refine"]
