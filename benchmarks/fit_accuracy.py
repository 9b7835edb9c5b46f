"""What ``fit`` reaches with its default settings, and how long it takes."""

import statistics

from scipy.stats import wasserstein_distance
from torch import Tensor

from examples.datasets import REGRESSIONS, reference_posterior
from examples.reference_models import REFERENCE_MODELS
from pyro_copula_guides import AutoGaussianCopula

from .common import Problem, elbo, header, logistic_problem, row, start, timed_fit

SEEDS = range(3)


def by_stan_name(draws: dict[str, Tensor]) -> dict[str, Tensor]:
    if "tau" in draws:
        draws["theta"] = draws["mu"].unsqueeze(-1) + draws["tau"].unsqueeze(-1) * draws["z"]
    scalars = {name: value for name, value in draws.items() if value.dim() == 1}
    return scalars | {
        f"{name}[{index}]": column
        for name in draws.keys() - scalars.keys()
        for index, column in enumerate(draws[name].T, 1)
    }


def worst_margin(name: str, seed: int) -> tuple[float, float]:
    """The largest Wasserstein-1 distance in reference standard deviations, and the seconds."""
    data, reference = reference_posterior(name)
    start(seed)
    guide = AutoGaussianCopula(REFERENCE_MODELS[name])
    seconds = timed_fit(Problem(REFERENCE_MODELS[name], (data,)), guide)
    draws = by_stan_name(guide.sample_posterior(50_000))
    distances = [wasserstein_distance(draws[k], v) / float(v.std()) for k, v in reference.items()]
    return max(distances), seconds


def main() -> None:
    header("Reference posteriors, three seeds", ["posterior", "worst margin", "median seconds"])
    for name in REFERENCE_MODELS:
        distances, seconds = zip(*(worst_margin(name, seed) for seed in SEEDS), strict=True)
        row(name, f"{max(distances):.3f}", f"{statistics.median(seconds):.1f}")

    header("Logistic models, three seeds", ["data", "rank", "lowest ELBO", "median seconds"])
    for name in ["polypharmacy", *REGRESSIONS]:
        problem, results = logistic_problem(name), []
        for seed in SEEDS:
            start(seed)
            guide = AutoGaussianCopula(problem.model, rank="full" if name in REGRESSIONS else 5)
            results.append((timed_fit(problem, guide), elbo(problem, guide)))
        seconds, bounds = zip(*results, strict=True)
        row(name, guide.rank, min(bounds), f"{statistics.median(seconds):.1f}")


if __name__ == "__main__":
    main()
