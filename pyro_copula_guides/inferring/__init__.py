"""One call from a model to a checked posterior."""

from .infer import infer
from .result import InferResult, PosteriorMode

__all__ = ["InferResult", "PosteriorMode", "infer"]
