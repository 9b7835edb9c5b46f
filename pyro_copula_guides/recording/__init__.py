"""Replay a function's tensor operations without the Python that issued them."""

from .named import RecordedByName
from .recorded import Recorded

__all__ = ["Recorded", "RecordedByName"]
