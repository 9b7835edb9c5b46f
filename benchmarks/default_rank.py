"""Where a dense correlation stops paying: the measurement behind ``rank=None``."""

import math
import time

import torch

from examples.models import logistic
from pyro_copula_guides import AutoGaussianCopula
from pyro_copula_guides.guides.rank import Rank

from .common import Problem, elbo, header, row, start, train


def correlated_regression(size: int) -> Problem:
    """Four rows for each coefficient, and neighbouring covariates correlated by 0.7."""
    lags = (torch.arange(size) - torch.arange(size).unsqueeze(-1)).abs()
    x = torch.randn(4 * size, size) @ torch.linalg.cholesky(0.7**lags).T / math.sqrt(size)
    return Problem(logistic, (x, torch.bernoulli((x @ (3 * torch.randn(size))).sigmoid())))


def main() -> None:
    columns = ["m", "ELBO of full less that of sqrt(m)", "time of full over that of sqrt(m)"]
    header("Simulated logistic regressions, 3,000 steps at a rate of 0.01", columns)
    for size in [8, 32, 64, 128, 256, 512]:
        start()
        problem, bounds, seconds = correlated_regression(size), [], []
        ranks: list[Rank] = ["full", math.ceil(math.sqrt(size))]
        for rank in ranks:
            start()
            began = time.perf_counter()
            guide = AutoGaussianCopula(logistic, rank=rank)
            train(problem, guide, 3000, first_rate=0.01, decay=1.0)
            seconds.append(time.perf_counter() - began)
            bounds.append(elbo(problem, guide, 2000))
        row(size, bounds[0] - bounds[1], seconds[0] / seconds[1])


if __name__ == "__main__":
    main()
