"""Swap one line: Pyro's Gaussian guide, the copula guide and the exact answer, on real data."""

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from pyro.optim import ClippedAdam

from pyro_copula_guides import AutoGaussianCopula

from .challenger import DAMAGE, FAHRENHEIT, exact_posterior, model

LEVELS = torch.tensor([0.01, 0.5, 0.99])


def show(name: str, quantiles: torch.Tensor, bound: float) -> None:
    print(f"{name:30}" + "".join(f"{value:8.2f}" for value in [*quantiles.tolist(), bound]))


def main() -> None:
    print("Shuttle O-rings: the rise in the log odds of damage for each 10 F colder\n")
    print(f"{'':30}{'1%':>8}{'median':>8}{'99%':>8}{'ELBO':>8}")
    for kind in (AutoLowRankMultivariateNormal, AutoGaussianCopula):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = kind(model)  # the only line that differs
        loss = Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=1)
        svi = SVI(model, guide, ClippedAdam({"lr": 0.05, "lrd": 0.998}), loss)
        for _ in range(2000):
            svi.step(FAHRENHEIT, DAMAGE)
        bound = -sum(svi.evaluate_loss(FAHRENHEIT, DAMAGE) for _ in range(500)) / 500
        show(kind.__name__, guide.quantiles(LEVELS.tolist())["cold"].detach(), bound)
    exact = exact_posterior()
    show("exact (and the log evidence)", exact.draws["cold"].quantile(LEVELS), exact.log_evidence)


if __name__ == "__main__":
    main()
