"""NumPyro's NUTS, as a peer and as a reference."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import torch
from numpyro.infer import MCMC, NUTS
from torch import Tensor

from .common import problem_for
from .numpyro_models import MODELS, REFERENCE_MODELS

CHAINS = 4


class Chains(NamedTuple):
    #: The chains take turns, as in ``refine``.
    draws: dict[str, Tensor]
    divergences: int
    seconds: float


def nuts(model: Callable[..., None], name: str, draws: int, seed: int, **options: Any) -> Chains:
    """Four chains in turn, as NumPyro runs them on one device. The seconds include compiling."""
    args = [tensor.numpy() for tensor in problem_for(name).args]
    jax.clear_caches()
    began = time.process_time()
    kernel = NUTS(lambda: model(*args), **options)
    sizes = {"num_warmup": 1000, "num_samples": draws, "num_chains": CHAINS}
    mcmc = MCMC(kernel, **sizes, chain_method="sequential", progress_bar=False)
    mcmc.run(jax.random.PRNGKey(seed))
    by_chain = {site: torch.tensor(np.asarray(x)) for site, x in mcmc.get_samples(True).items()}
    seconds = time.process_time() - began
    in_turns = {site: x.transpose(0, 1).flatten(0, 1) for site, x in by_chain.items()}
    return Chains(in_turns, int(mcmc.get_extra_fields()["diverging"].sum()), seconds)


def default_nuts(name: str, seed: int) -> Chains:
    """On the model as it is written, with every default."""
    return nuts(MODELS[name], name, 1000, seed)


def reference_draws(name: str) -> dict[str, Tensor]:
    draws = nuts(REFERENCE_MODELS[name], name, 6000, 0, target_accept_prob=0.95).draws
    return {site: x for site, x in draws.items() if not site.endswith(("_decentered", "_steps"))}
