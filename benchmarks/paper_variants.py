"""The paper's eight approximations, and the worst of three fits of a guide."""

from collections.abc import Callable
from typing import Any

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula
from pyro_copula_guides.guides import AutoCopula

from .common import Problem, elbo, start, timed_fit

VARIANTS: dict[str, tuple[type[AutoCopula], str]] = {
    "A1": (AutoGaussianCopula, "identity"),
    "A2": (AutoGaussianCopula, "yeo_johnson"),
    "A3": (AutoGaussianCopula, "identity"),
    "A4": (AutoSkewNormalCopula, "identity"),
    "A5": (AutoGaussianCopula, "yeo_johnson"),
    "A6": (AutoSkewNormalCopula, "yeo_johnson"),
    "A7": (AutoGaussianCopula, "g_and_h"),
    "A8": (AutoSkewNormalCopula, "g_and_h"),
}


def variant(name: str, model: Callable[..., Any], rank: int, **options: Any) -> AutoCopula:
    kind, transform = VARIANTS[name]
    return kind(model, rank=0 if name in ("A1", "A2") else rank, transform=transform, **options)


def worst_fit(problem: Problem, make: Callable[[], Any]) -> tuple[float, Any]:
    """Fit a new guide with each of three seeds, and give the lowest ELBO with its guide."""
    fits = []
    for seed in range(3):
        start(seed)
        timed_fit(problem, guide := make())
        fits.append((elbo(problem, guide), guide))
    return min(fits, key=lambda each: each[0])
