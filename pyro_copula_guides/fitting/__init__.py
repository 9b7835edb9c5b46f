"""Train a guide to convergence, with no rate or step count to choose. Begin at ``fit.py``."""
