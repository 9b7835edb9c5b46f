"""Both roads on real data: swap one line under SVI, or call infer. A grid gives the truth."""

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoLowRankMultivariateNormal
from pyro.optim import Adam
from torch.utils.data import DataLoader, TensorDataset

from pyro_copula_guides import AutoGaussianCopula, infer

from .challenger import DAMAGE, FAHRENHEIT, exact_posterior
from .challenger import unscaled_model as model

LEVELS = torch.tensor([0.01, 0.5, 0.99])


def show(name: str, quantiles: torch.Tensor, bound: float) -> None:
    print(f"{name:36}" + "".join(f"{value:9.3f}" for value in [*quantiles.tolist(), bound]))


def main() -> None:
    print("Shuttle O-rings: the change in the log odds of damage for each degree Fahrenheit.")
    print("Each guide takes 1,000 steps of Adam, on batches of the unscaled data.")
    print("The last two rows give the log evidence.\n")
    loader = DataLoader(TensorDataset(FAHRENHEIT, DAMAGE), batch_size=12, shuffle=True)
    print(f"{'':36}{'1%':>9}{'median':>9}{'99%':>9}{'ELBO':>9}")
    for kind in (AutoLowRankMultivariateNormal, AutoGaussianCopula):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = kind(model)  # the only line that differs
        svi = SVI(model, guide, Adam({"lr": 0.01}), Trace_ELBO())
        for _ in range(500):
            for batch in loader:
                svi.step(*batch)
        bound = -sum(svi.evaluate_loss(FAHRENHEIT, DAMAGE) for _ in range(1000)) / 1000
        show(f"{kind.__name__}, SVI", guide.quantiles(LEVELS.tolist())["slope"].detach(), bound)
    result = infer(model, FAHRENHEIT, DAMAGE, num_samples=20_000, seed=0, progress_bar=False)
    label = "infer, converged" if result.converged else "infer, not converged"
    show(label, result.samples["slope"].quantile(LEVELS), result.log_evidence)
    exact = exact_posterior(unscaled=True)
    show("exact, from a fine grid", exact.draws["slope"].quantile(LEVELS), exact.log_evidence)


if __name__ == "__main__":
    main()
