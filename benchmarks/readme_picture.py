"""The README's picture: the eight schools' scale and one effect, under Pyro's guide and ours."""

import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from torch import Tensor

from pyro_copula_guides import AutoStructuredCopula, plot_margins

from .common import FIGURES, start, timed_fit, train
from .hierarchies import problem_for


def exact_draws(sigma: Tensor, y: Tensor, count: int) -> dict[str, Tensor]:
    """Given ``tau`` all is normal, so only ``tau`` needs a grid."""
    grid = torch.linspace(0.005, 100, 10_000)
    covariance = 25 + (sigma.square() + grid.square().unsqueeze(-1)).diag_embed()
    log_mass = dist.MultivariateNormal(0 * y, covariance).log_prob(y)
    tau = grid[
        dist.Categorical(logits=log_mass + dist.HalfCauchy(5.0).log_prob(grid)).sample([count])
    ]
    variance = sigma.square() + tau.square().unsqueeze(-1)
    precision = 1 / 25 + (1 / variance).sum(-1)
    mu = torch.normal((y / variance).sum(-1) / precision, precision.rsqrt()).unsqueeze(-1)
    share = tau.square().unsqueeze(-1) / variance
    return {"tau": tau, "theta": torch.normal(mu + share * (y - mu), share.sqrt() * sigma)}


def main() -> None:
    start()
    problem = problem_for("schools")
    ours = AutoStructuredCopula(problem.model)
    timed_fit(problem, ours)
    pyros = train(problem, AutoLowRankMultivariateNormal(problem.model), 5000)
    with torch.no_grad():
        latent = pyros.get_posterior().sample([100_000])
    guides = {
        "AutoStructuredCopula": ours,
        "AutoLowRankMultivariateNormal": {"tau": latent[:, 1].exp(), "theta": latent[:, 2:]},
    }
    sigma, y = problem.args
    exact = exact_draws(sigma, y, 100_000)
    margins = ["tau", "theta[0]"]
    figure = plot_margins(
        guides, exact, margins=margins, reference_label="exact", num_samples=100_000
    )
    figure.set_size_inches(8, 3.2)
    figure.axes[0].set(xlabel="how much the schools differ", xlim=(0, 15))
    figure.axes[1].set_xlabel("the first school's effect")
    figure.savefig(FIGURES / "schools.png", dpi=110)


if __name__ == "__main__":
    main()
