"""Train a copula guide to convergence, with no learning rate or step count to choose."""

from .fit import ConvergenceWarning, FitResult, fit
from .schedule import StopReason

__all__ = ["ConvergenceWarning", "FitResult", "StopReason", "fit"]
