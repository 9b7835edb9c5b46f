"""Copula autoguides for Pyro, and the tools to fit, check, refine and export them."""

from .core.guides.base import CopulaGuide
from .core.guides.flat import AutoGaussianCopula, AutoSkewNormalCopula
from .core.guides.legacy import answer_for_old_modules
from .core.model.prototype import init_to_typical
from .density.fixed_bounds import with_fixed_bounds
from .diagnostics import Diagnosis, diagnose
from .draws.result import Draws, draw
from .export import to_arviz
from .fitting.fit import ConvergenceWarning, FitResult, fit
from .fitting.schedule import StopReason
from .inferring.infer import infer
from .inferring.result import InferResult, PosteriorMode
from .loops.training import GuideObserver
from .plots import plot_elbo, plot_margins
from .refining.refine import RefineResult, refine
from .structured.guide import AutoStructuredCopula

__version__ = "0.6.0"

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
