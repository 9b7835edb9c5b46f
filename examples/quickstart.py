"""Both roads on real data: swap one line under SVI, or call infer. A grid gives the truth."""

from functools import partial

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from pyro.optim import Adam

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, infer

from .challenger import DAMAGE, FAHRENHEIT, exact_posterior
from .challenger import unscaled_model as model

LEVELS = torch.tensor([0.025, 0.5, 0.975])
GUIDES = {
    "AutoLowRankMultivariateNormal": AutoLowRankMultivariateNormal,
    "ours, with normal margins": partial(AutoGaussianCopula, transform="identity"),
    "AutoGaussianCopula": AutoGaussianCopula,
    "AutoSkewNormalCopula": AutoSkewNormalCopula,
}


def show(name: str, quantiles: torch.Tensor) -> None:
    low, median, high = quantiles.tolist()
    print(f"{name:32}{low:9.3f}{median:9.3f}{high:9.3f}{(median - low) / (high - median):9.2f}")


def main() -> None:
    print("Shuttle O-rings: the change in the log odds of damage for each degree Fahrenheit.")
    print("Each guide takes 1,000 steps of Adam on the unscaled data. The warm start finds the")
    print("posterior, and the copula adds its skew: the lower tail's length over the upper's.\n")
    print(f"{'':32}{'2.5%':>9}{'median':>9}{'97.5%':>9}{'skew':>9}")
    for name, kind in GUIDES.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = kind(model)  # the only line that differs
        svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
        for _ in range(1000):
            svi.step(FAHRENHEIT, DAMAGE)
        show(name, guide.quantiles(LEVELS.tolist())["slope"].detach())
    result = infer(model, FAHRENHEIT, DAMAGE, num_samples=20_000, seed=0, progress_bar=False)
    label = "infer, converged" if result.converged else "infer, not converged"
    show(label, result.samples["slope"].quantile(LEVELS))
    show("exact, from a fine grid", exact_posterior(unscaled=True).draws["slope"].quantile(LEVELS))


if __name__ == "__main__":
    main()
