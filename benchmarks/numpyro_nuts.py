"""NumPyro's NUTS, as a peer and as a reference."""

import time
from collections.abc import Callable
from functools import partial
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
    #: Without tracing and compiling.
    running_seconds: float


def nuts(model: Callable[..., None], name: str, draws: int, seed: int, **options: Any) -> Chains:
    """Four chains, compiled once, and shared out among JAX's devices."""
    args, running = [tensor.numpy() for tensor in problem_for(name).args], []

    def compiled_once(run_chain: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def run_all(starts: Any) -> Any:
            shares = jax.device_count(), CHAINS // jax.device_count()
            starts = jax.tree.map(lambda x: x.reshape(*shares, *x.shape[1:]), starts)
            compiled = jax.pmap(partial(jax.lax.map, run_chain)).lower(starts).compile()
            began = time.perf_counter()
            found = jax.block_until_ready(compiled(starts))
            running.append(time.perf_counter() - began)
            return jax.tree.map(lambda x: x.reshape(CHAINS, *x.shape[2:]), found)

        return run_all

    jax.clear_caches()
    began = time.perf_counter()
    kernel = NUTS(lambda: model(*args), **options)
    sizes = {"num_warmup": 1000, "num_samples": draws, "num_chains": CHAINS}
    mcmc = MCMC(kernel, **sizes, chain_method=compiled_once, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(seed))
    by_chain = {site: torch.tensor(np.asarray(x)) for site, x in mcmc.get_samples(True).items()}
    seconds = time.perf_counter() - began
    in_turns = {site: x.transpose(0, 1).flatten(0, 1) for site, x in by_chain.items()}
    return Chains(in_turns, int(mcmc.get_extra_fields()["diverging"].sum()), seconds, running[0])


def default_nuts(name: str, seed: int) -> Chains:
    """On the model as it is written, with every default."""
    return nuts(MODELS[name], name, 1000, seed)


def reference_draws(name: str) -> dict[str, Tensor]:
    draws = nuts(REFERENCE_MODELS[name], name, 6000, 0, target_accept_prob=0.95).draws
    return {site: x for site, x in draws.items() if not site.endswith(("_decentered", "_steps"))}
