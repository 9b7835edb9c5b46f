"""Exact draws from many short Markov chains that start from a fitted guide."""

from .refine import refine
from .result import RefineResult

__all__ = ["RefineResult", "refine"]
