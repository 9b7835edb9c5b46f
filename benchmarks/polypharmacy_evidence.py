"""Polypharmacy's log evidence: quadrature over each effect, importance sampling over the rest."""

import math

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from examples import datasets

from .common import header, row, start

NODES, DRAWS = 60, 2000


def log_marginal(parameters: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """The log density of the data and of ``beta`` and ``zeta``, with the effects summed out."""
    nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(NODES))
    logits = (x @ parameters[:8]).unsqueeze(-1) + parameters[8].exp() * nodes
    subjects = torch.nn.functional.logsigmoid((2 * y - 1).unsqueeze(-1) * logits).sum(1)
    log_likelihood = (subjects + (weights / weights.sum()).log()).logsumexp(-1).sum()
    return log_likelihood + dist.Normal(0.0, 10.0).log_prob(parameters).sum()


def main() -> None:
    start()
    design, _, response = datasets.polypharmacy()
    x, y = design.double().reshape(-1, 7, 8), response.double().reshape(-1, 7)
    mode = x.new_zeros(9, requires_grad=True)
    optimizer = torch.optim.LBFGS([mode], max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        (value := -log_marginal(mode, x, y)).backward()
        return value

    optimizer.step(loss)
    hessian = torch.autograd.functional.hessian(lambda p: log_marginal(p, x, y), mode)
    root = torch.linalg.cholesky(torch.linalg.inv(-hessian))
    proposal = dist.MultivariateStudentT(20.0, mode.detach(), root)
    draws = proposal.sample([DRAWS])
    weights = torch.stack([log_marginal(draw, x, y) for draw in draws]) - proposal.log_prob(draws)
    header("Polypharmacy", ["log evidence", "effective draws"])
    row(
        float(weights.logsumexp(0)) - math.log(DRAWS),
        round(1 / float(weights.softmax(0).square().sum())),
    )


if __name__ == "__main__":
    main()
