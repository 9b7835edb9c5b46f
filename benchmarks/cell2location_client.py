"""Our guides inside cell2location, which trains them under Lightning from a start of its own.

It needs an environment of its own::

    python -m venv client && client/bin/pip install torch==2.13.0 cell2location==0.1.5 .
    client/bin/python -m benchmarks.cell2location_client
"""

import argparse
import functools
import logging
import time
import warnings
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal, utils

from pyro_copula_guides import AutoGaussianCopula, AutoStructuredCopula, fit

GUIDES = {"normal": AutoNormal, "gaussian": AutoGaussianCopula, "structured": AutoStructuredCopula}
SPOTS, GENES, PROFILES, LOSS_DRAWS = 200, 60, 5, 200


def client_for(kind: str, seed: int) -> Any:
    """On simulated counts that mix some known profiles."""
    # cell2location imports this helper, which Pyro has since moved.
    utils.deep_getattr = lambda holder, name: functools.reduce(getattr, name.split("."), holder)
    import anndata
    import pandas as pd
    from cell2location.models import Cell2location

    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    profiles = dist.Gamma(0.5, 0.5).sample([PROFILES, GENES])
    mean = dist.Gamma(5.0, 5.0).sample([SPOTS, PROFILES]) @ profiles + 0.05
    data = anndata.AnnData(dist.GammaPoisson(10.0, 10 / mean).sample().numpy())
    Cell2location.setup_anndata(data)
    pyro.set_rng_seed(seed)
    return Cell2location(
        data,
        cell_state_df=pd.DataFrame(profiles.T.numpy(), index=data.var_names).add_prefix("type "),
        N_cells_per_location=5,
        detection_alpha=20,
        create_autoguide_kwargs={"guide_class": GUIDES[kind]},
    )


def arguments_of(client: Any) -> tuple[Any, ...]:
    from scvi.dataloaders import AnnDataLoader

    batch = next(iter(AnnDataLoader(client.adata_manager, batch_size=SPOTS)))
    return client.module._get_fn_args_from_batch(batch)[0]


def run(kind: str, seed: int, steps: int, rate: float) -> str:
    client, began = client_for(kind, seed), time.process_time()
    client.train(steps, batch_size=None, lr=rate, accelerator="cpu", enable_progress_bar=False)
    seconds, model, guide = time.process_time() - began, client.module.model, client.module.guide
    args = arguments_of(client)
    with torch.no_grad():
        losses = torch.tensor([Trace_ELBO().loss(model, guide, *args) for _ in range(LOSS_DRAWS)])
    loss = f"{losses.mean():.0f} (median {losses.nanmedian():.0f}, {losses.isnan().sum()} NaN)"
    return f"| {kind} | {seed} | {loss} | {seconds:.0f} | {getattr(guide, 'warm_started', '')} |"


def run_fit(kind: str, seed: int, steps: int, rate: float) -> str:
    """The same model and start under ``fit``, which needs no rate."""
    client, began = client_for(kind, seed), time.process_time()
    model, guide = client.module.model, client.module.guide
    result = fit(model, guide, *arguments_of(client), max_steps=steps, progress_bar=False)
    return f"| {kind} | {seed} | {-result.elbo:.0f} | {time.process_time() - began:.0f} | by fit |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--guides", nargs="+", choices=GUIDES, default=list(GUIDES))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--rate", type=float, default=0.02)
    parser.add_argument("--fit", action="store_true", help="train by fit, and not by the client")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "(?!.*no warm start)")
    logging.disable(logging.WARNING)
    print("| guide | seed | loss | seconds | warm start |\n| --- | --- | --- | --- | --- |")
    for name in options.guides:
        for each in range(options.seeds):
            try:
                line = (run_fit if options.fit else run)(name, each, options.steps, options.rate)
            except ValueError:
                line = f"| {name} | {each} | diverged | | |"
            print(line, flush=True)
