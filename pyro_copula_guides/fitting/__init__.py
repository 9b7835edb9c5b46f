"""Train a copula guide to convergence, with no learning rate or step count to choose."""

from .fit import ConvergenceWarning, FitResult, fit

__all__ = ["ConvergenceWarning", "FitResult", "fit"]
