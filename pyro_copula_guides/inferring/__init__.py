"""One call from a model to a checked posterior. Begin at ``infer.py``."""
