"""Replay a function's tensor operations without the Python that issued them."""

from .recorded import Recorded, RecordedByName

__all__ = ["Recorded", "RecordedByName"]
