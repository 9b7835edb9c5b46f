"""The eight schools by each road: a table of what it gives and costs, and the manual's pictures."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from pyro.optim import Adam
from torch import Tensor

from examples import challenger, quickstart
from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, infer, init_to_typical

from .common import FIGURES, header, problem_for, row, start, timed_fit
from .compare import DRAWS, Draws
from .references import summarize, worst_margin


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
    theta = torch.normal(mu + share * (y - mu), share.sqrt() * sigma)
    return {"mu": mu[:, 0], "tau": tau, "theta": theta}


def plain_loop(model: Any, guide: Any, *args: Any) -> Any:
    svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
    for _ in range(1000):
        svi.step(*args)
    return guide


def by_svi(make: Callable[..., Any]) -> Callable[[], Draws]:
    model, args = problem_for("schools")
    guide = plain_loop(model, make(model, init_loc_fn=init_to_typical), *args)
    return partial(Predictive(model, guide=guide, num_samples=DRAWS), *args)


def by_fit() -> Callable[[], Draws]:
    problem = problem_for("schools")
    timed_fit(problem, guide := AutoStructuredCopula(problem.model))
    return partial(guide.sample_posterior, DRAWS)


def by_infer() -> Callable[[], Draws]:
    model, args = problem_for("schools")
    return infer(model, *args, progress_bar=False).samples.copy


def by_nuts() -> Callable[[], Draws]:
    model, args = problem_for("schools")
    mcmc = MCMC(NUTS(model), 1000, 1000, disable_progbar=True)
    mcmc.run(*args)
    return mcmc.get_samples


PYROS = ["AutoLowRankMultivariateNormal", "AutoStructured", "AutoGaussian"]
#: Each trains, and returns what gives its draws.
ROADS: dict[str, Callable[[], Callable[[], Draws]]] = {
    **{f"{name}, SVI": partial(by_svi, getattr(autoguide, name)) for name in PYROS},
    "Pyro's NUTS": by_nuts,
    "AutoGaussianCopula, SVI": partial(by_svi, AutoGaussianCopula),
    "AutoStructuredCopula, SVI": partial(by_svi, AutoStructuredCopula),
    "AutoStructuredCopula, fit": by_fit,
    "infer": by_infer,
}
PICTURED = ["exact", f"{PYROS[0]}, SVI", "AutoStructuredCopula, SVI", "infer"]


def one_line() -> None:
    """The README's picture."""
    model, data = challenger.unscaled_model, (challenger.FAHRENHEIT, challenger.DAMAGE)
    figure, (wide, close) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    exact = challenger.exact_posterior(4 * 10**6, unscaled=True).draws["slope"]
    for axis in (wide, close):
        axis.hist(exact, 100, (-0.8, 0.15), density=True, color="0.82", label="exact")
        axis.set(xlabel="slope", ylabel="density")
    levels = torch.special.ndtr(torch.linspace(-3.5, 3.5, 200, dtype=torch.float64))
    for colour, (label, kind) in enumerate(quickstart.GUIDES.items()):
        start()
        slopes = plain_loop(model, kind(model), *data).quantiles(levels.tolist())["slope"].detach()
        curve = slopes[:-1] + slopes.diff() / 2, levels.diff() / slopes.diff()
        for axis in [[wide], [wide, close], [close], [close]][colour]:
            axis.plot(*curve, color=f"C{colour}", label=label)
    wide.set(title="What the warm start gives", ylim=(0, 8))
    close.set(title="What the copula adds", xlim=(-0.8, 0.15), ylim=(0, 5))
    for axis in (wide, close):
        axis.legend(frameon=False, fontsize=8, loc="upper left")
    figure.savefig(FIGURES / "one_line.png", dpi=100)


def main() -> None:
    start()
    sigma, y = problem_for("schools").args
    draws = {"exact": exact_draws(sigma, y, 100_000)}
    header("The eight schools", ["road", "worst marginal", "5% quantile of tau", "seconds"])
    row("exact", "", float(draws["exact"]["tau"].quantile(0.05)), "")
    for label, road in ROADS.items():
        start()
        began = time.process_time()
        try:
            finish, seconds = road(), time.process_time() - began
        except ValueError:
            row(label, "diverged")
            continue
        draws[label] = own = finish()
        error = worst_margin(own, summarize(draws["exact"]))
        row(label, error, float(own["tau"].quantile(0.05)), seconds)

    figure, axes = plt.subplots(
        1, 4, figsize=(11, 3.2), sharex=True, sharey=True, layout="constrained"
    )
    for axis, label in zip(axes, PICTURED, strict=True):
        mu, tau, theta = (
            draws[label][n][:DRAWS].reshape(DRAWS, -1)[:, 0] for n in ("mu", "tau", "theta")
        )
        axis.scatter(theta - mu, tau, s=3, alpha=0.35, linewidths=0)
        axis.set(yscale="log", xlim=(-25, 25), ylim=(0.02, 50), xlabel="theta[0] - mu")
        axis.set_title(label.replace(", ", ",\ntrained by "), fontsize=10)
    axes[0].set_ylabel("tau")
    figure.savefig(FIGURES / "funnel.png", dpi=100)


if __name__ == "__main__":
    one_line()
    main()
