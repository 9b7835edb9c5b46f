"""The paper's attempted murder series: block guides, the structured guide and refine."""

from collections.abc import Iterator
from functools import partial

import matplotlib.pyplot as plt
import torch
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from pyro.infer import MCMC, NUTS
from torch import Tensor

from examples.datasets import attempted_murder
from examples.time_series import PARAMETERS, block_guide, cdf_steps, ordinal_series
from pyro_copula_guides import AutoStructuredCopula, init_to_typical, refine

from .common import FIGURES, Problem, header, moments, rmse, row, start
from .moment_plots import plot_moments
from .paper_variants import worst_fit

GUIDES = {"mean-field": (0, "identity"), "Gaussian": (3, "identity"), "copula": (3, "yeo_johnson")}


def blocks(draws: dict[str, Tensor], low: Tensor, high: Tensor) -> dict[str, Tensor]:
    return {
        "parameters": torch.cat([draws[name] for name in PARAMETERS], dim=-1),
        "latents": low + (high - low) * torch.special.ndtr(draws["z"]),
    }


def approximations(problem: Problem) -> Iterator[tuple[str, float | str, dict[str, Tensor]]]:
    """Each one's label, ELBO and draws."""
    for label, (rank, transform) in GUIDES.items():
        bound, guide = worst_fit(problem, partial(block_guide, rank, transform=transform))
        draws = guide[0].sample_posterior(50_000) | guide[1].sample_posterior(50_000)
        yield label, bound, draws
    bound, guide = worst_fit(problem, partial(AutoStructuredCopula, problem.model))
    print(guide.structure)
    yield "structured", bound, guide.sample_posterior(50_000)
    result = refine(problem.model, guide, *problem.args, progress_bar=False)
    print(result)
    yield "refined", "", result.samples


def main() -> None:
    steps = cdf_steps(attempted_murder())
    problem = Problem(ordinal_series, steps)
    start()
    kernel = NUTS(
        ordinal_series, init_strategy=init_to_typical, jit_compile=True, ignore_jit_warnings=True
    )
    mcmc = MCMC(kernel, 3000, 300, disable_progbar=True)
    mcmc.run(*steps)
    reference = blocks(mcmc.get_samples(), *steps)
    chain = torch.cat(list(reference.values()), dim=-1).unsqueeze(0).numpy()
    header("NUTS", ["largest split R-hat", "smallest ESS"])
    row(float(split_gelman_rubin(chain).max()), round(float(effective_sample_size(chain).min())))
    exact = {block: moments(draws) for block, draws in reference.items()}

    fitted: dict[str, dict[str, dict[str, Tensor]]] = {block: {} for block in exact}
    columns = [f"{name}, {block}" for block in exact for name in exact[block]]
    header("ELBO, and RMSE against NUTS", ["guide", "ELBO", *columns])
    for label, bound, draws in approximations(problem):
        for block, values in blocks(draws, *steps).items():
            fitted[block][label] = moments(values)
        errors = [rmse(fitted[b][label][name], v) for b in exact for name, v in exact[b].items()]
        row(label, bound, *(f"{error:.2g}" for error in errors))

    figure, axes = plt.subplots(2, 3, figsize=(10, 6.6), layout="constrained")
    for line, block in zip(axes, exact, strict=True):
        plot_moments(line, exact[block], fitted[block], f" of {block}")
    figure.savefig(FIGURES / "time_series_moments.png", dpi=100)


if __name__ == "__main__":
    main()
