"""Copula autoguides for Pyro, and the tools to fit, check, refine and export them."""

from .diagnostics import Diagnosis, diagnose
from .draws import Draws, draw
from .export import to_arviz
from .fitting import ConvergenceWarning, FitResult, StopReason, fit
from .guides import (
    AutoGaussianCopula,
    AutoSkewNormalCopula,
    AutoStructuredCopula,
    CopulaGuide,
    init_to_typical,
)
from .guides.legacy import answer_for_old_modules
from .inferring import InferResult, PosteriorMode, infer
from .loops.training import GuideObserver
from .model.fixed_bounds import with_fixed_bounds
from .plots import plot_elbo, plot_margins
from .refining import RefineResult, refine

__version__ = "0.5.0"

answer_for_old_modules()
CopulaGuide.make_observer = GuideObserver

__all__ = [
    "AutoGaussianCopula",
    "AutoSkewNormalCopula",
    "AutoStructuredCopula",
    "ConvergenceWarning",
    "Diagnosis",
    "Draws",
    "FitResult",
    "InferResult",
    "PosteriorMode",
    "RefineResult",
    "StopReason",
    "diagnose",
    "draw",
    "fit",
    "infer",
    "init_to_typical",
    "plot_elbo",
    "plot_margins",
    "refine",
    "to_arviz",
    "with_fixed_bounds",
]
