"""Both roads on real data: swap one line under SVI, or call infer. A grid gives the truth."""

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from pyro.optim import ClippedAdam

from pyro_copula_guides import AutoGaussianCopula, infer

from .challenger import DAMAGE, FAHRENHEIT, exact_posterior, model

LEVELS = torch.tensor([0.01, 0.5, 0.99])


def show(name: str, quantiles: torch.Tensor, bound: float) -> None:
    print(f"{name:36}" + "".join(f"{value:8.2f}" for value in [*quantiles.tolist(), bound]))


def main() -> None:
    print("Shuttle O-rings: the rise in the log odds of damage for each 10 F colder.")
    print("Both guides take 1,200 SVI steps. In the last two rows the ELBO is the log evidence.\n")
    print(f"{'':36}{'1%':>8}{'median':>8}{'99%':>8}{'ELBO':>8}")
    for kind in (AutoLowRankMultivariateNormal, AutoGaussianCopula):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = kind(model)  # the only line that differs
        loss = Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=1)
        svi = SVI(model, guide, ClippedAdam({"lr": 0.05, "lrd": 0.997}), loss)
        for _ in range(1200):
            svi.step(FAHRENHEIT, DAMAGE)
        bound = -sum(svi.evaluate_loss(FAHRENHEIT, DAMAGE) for _ in range(300)) / 300
        show(f"{kind.__name__}, SVI", guide.quantiles(LEVELS.tolist())["cold"].detach(), bound)
    result = infer(model, FAHRENHEIT, DAMAGE, num_samples=20_000, seed=0, progress_bar=False)
    label = "infer, converged" if result.converged else "infer, not converged"
    show(label, result.samples["cold"].quantile(LEVELS), result.log_evidence)
    exact = exact_posterior()
    show("exact, from a fine grid", exact.draws["cold"].quantile(LEVELS), exact.log_evidence)


if __name__ == "__main__":
    main()
