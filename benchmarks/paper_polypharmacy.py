"""The paper's mixed logistic regression: eight approximations, and their margins against NUTS."""

import argparse
import csv
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from pyro_copula_guides import AutoGaussianCopula, plot_margins

from .common import FIGURES, header, logistic_problem, moments, rmse, row
from .moment_plots import plot_moments
from .numpyro_models import polypharmacy
from .numpyro_nuts import nuts
from .paper_variants import VARIANTS, variant, worst_fit

PUBLISHED = [-923.08, -913.17, -918.24, -923.16, -908.33, -916.80, -909.21, -924.01]
#: The paper's bounds leave out normalising constants that a Pyro ELBO includes.
OFFSET = 488.46
SHOWN = {"A3": "Gaussian, rank 5", "A5": "copula, rank 5"}


def as_matrix(draws: dict[str, Tensor]) -> Tensor:
    return torch.cat([draws["beta"], draws["zeta"].unsqueeze(-1), draws["u"]], dim=-1)


def compare_with_file(exact: dict[str, Tensor], path: Path) -> None:
    with path.open() as file:
        rows = {line["name"]: line for line in csv.DictReader(file)}
    names = [f"beta[{i}]" for i in range(8)] + ["zeta"] + [f"u[{i}]" for i in range(500)]
    header(f"RMSE of this NUTS run against {path.name}", list(exact))
    errors = [
        rmse(v, torch.tensor([float(rows[n][key]) for n in names])) for key, v in exact.items()
    ]
    row(*(f"{error:.3f}" for error in errors))


def main(other_run: Path | None) -> None:
    problem, draws = logistic_problem("polypharmacy"), {}
    header("ELBO at rank 5", ["", "base, transform", "published", "paper's form", "standardized"])
    for (name, (kind, transform)), published in zip(VARIANTS.items(), PUBLISHED, strict=True):
        bounds = []
        for standardize in (False, True):
            make = partial(variant, name, problem.model, 5, standardize=standardize)
            bound, guide = worst_fit(problem, make)
            bounds.append(bound)
        row(name, f"{kind.base_name}, {transform}", published - OFFSET, *bounds)
        if name in SHOWN:
            draws[SHOWN[name]] = guide.sample_posterior(100_000)
    _, guide = worst_fit(problem, partial(AutoGaussianCopula, problem.model))
    draws[f"copula, rank {guide.rank} (default)"] = guide.sample_posterior(100_000)

    reference = nuts(polypharmacy, "polypharmacy", 10_000, seed=0).draws
    exact = moments(as_matrix(reference))
    fitted = {label: moments(as_matrix(each)) for label, each in draws.items()}
    header("RMSE against NUTS over 509 marginals", ["guide", *exact, "sd of zeta over NUTS's"])
    for label, own in fitted.items():
        errors = [f"{rmse(own[key], exact[key]):.3f}" for key in exact]
        row(label, *errors, float(draws[label]["zeta"].std() / reference["zeta"].std()))
    if other_run:
        compare_with_file(exact, other_run)

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.7), layout="constrained")
    plot_moments(axes, exact, fitted)
    figure.savefig(FIGURES / "polypharmacy_moments.png", dpi=100)
    figure = plot_margins(draws, reference, margins=["beta", "zeta"], reference_label="NUTS")
    figure.savefig(FIGURES / "polypharmacy_densities.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compare", type=Path, help="another run's CSV of name, mean, sd, skew")
    main(parser.parse_args().compare)
