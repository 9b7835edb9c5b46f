"""The structured guide beside the flat one, after 5,000 steps of one-draw SVI."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, diagnose

from .common import Problem, header, problem_for, row, start, train


def rasch(y: Tensor) -> None:
    """An item response model with one parameter for each item."""
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    items = pyro.plate("items", y.shape[1], dim=-1)
    with items:
        difficulty = pyro.sample("difficulty", dist.Normal(0.0, 2.0))
    with pyro.plate("students", len(y), dim=-2):
        ability = pyro.sample("ability", dist.Normal(0.0, spread))
        with items:
            pyro.sample("y", dist.Bernoulli(logits=ability - difficulty), obs=y)


def main() -> None:
    start()
    answers = torch.bernoulli((torch.randn(1000, 1) - torch.randn(20)).sigmoid())
    kinds = [AutoGaussianCopula, AutoStructuredCopula]
    header("ELBO", ["model", *(kind.__name__ for kind in kinds)])
    for name, problem in {"rasch": Problem(rasch, (answers,)), "irt": problem_for("irt")}.items():
        bounds = []
        for kind in kinds:
            start()
            guide = train(problem, kind(problem.model), 5000)
            bounds.append(diagnose(problem.model, guide, *problem.args, num_starts=1).elbo)
        row(name, *bounds)


if __name__ == "__main__":
    main()
