"""The logistic models in NumPyro: its compiled guide is a peer, and its NUTS the reference."""

import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import torch
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, init_to_mean
from numpyro.infer.autoguide import AutoLowRankMultivariateNormal

from .common import logistic_problem


def mixed_logistic(x: Any, subject: Any, y: Any, subjects: int) -> None:
    beta = numpyro.sample("beta", dist.Normal(jnp.zeros(x.shape[1]), 10.0).to_event(1))
    zeta = numpyro.sample("zeta", dist.Normal(0.0, 10.0))
    u = numpyro.sample("u", dist.Normal(jnp.zeros(subjects), jnp.exp(zeta)).to_event(1))
    numpyro.sample("y", dist.Bernoulli(logits=x @ beta + u[subject]).to_event(1), obs=y)


def logistic(x: Any, y: Any) -> None:
    beta = numpyro.sample("beta", dist.Normal(jnp.zeros(x.shape[1]), math.sqrt(10)).to_event(1))
    numpyro.sample("y", dist.Bernoulli(logits=x @ beta).to_event(1), obs=y)


def _bound_model(name: str) -> Any:
    args = [jnp.asarray(tensor.numpy()) for tensor in logistic_problem(name).args]
    if name == "polypharmacy":
        x, subject, y = args
        subjects = int(subject.max()) + 1
        return lambda: mixed_logistic(x, subject, y, subjects)
    return lambda: logistic(*args)


def low_rank_curve(name: str, first_rate: float, steps: int) -> list[tuple[float, float]]:
    """Seconds and ELBO along one run in a compiled loop; compiling counts, judging does not."""
    model = _bound_model(name)
    jax.clear_caches()
    began = time.perf_counter()
    guide = AutoLowRankMultivariateNormal(model, init_loc_fn=init_to_mean)
    optimizer = numpyro.optim.Adam(lambda step: first_rate * (1 / 50) ** (step / steps))
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    state = svi.init(jax.random.PRNGKey(0))
    advance = jax.jit(lambda s, n: jax.lax.fori_loop(0, n, lambda _, s: svi.update(s)[0], s))
    snapshots = []
    for share in [0.025, 0.075, 0.15, 0.25, 0.5]:
        state = jax.block_until_ready(advance(state, round(share * steps)))
        snapshots.append((time.perf_counter() - began, state))
    judge = jax.jit(lambda key, params: -Trace_ELBO(500).loss(key, params, model, guide))
    keys = jax.random.split(jax.random.PRNGKey(1), 8)
    return [
        (seconds, float(np.mean([judge(key, svi.get_params(state)) for key in keys])))
        for seconds, state in snapshots
    ]


def nuts_draws(name: str, draws: int) -> dict[str, torch.Tensor]:
    """Four chains of ``draws`` each, joined."""
    kernel = NUTS(_bound_model(name))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    chains = []
    for seed in range(4):
        mcmc.run(jax.random.PRNGKey(seed))
        chains.append(mcmc.get_samples())
    return {site: torch.tensor(np.concatenate([c[site] for c in chains])) for site in chains[0]}
