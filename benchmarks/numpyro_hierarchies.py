"""The eight hierarchies in NumPyro, as a peer and as a reference."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import torch
from numpyro import sample
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam

from examples.hierarchies import HIERARCHIES

from .numpyro_peer import mixed_logistic


def schools(sigma: Any, y: Any) -> None:
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = sample("theta", dist.Normal(mu, tau).expand(y.shape))
    sample("y", dist.Normal(theta, sigma), obs=y)


def radon(county: Any, floor: Any, y: Any, centred: bool = True) -> None:
    effects = []
    for name in ["alpha", "beta"]:
        sigma = sample(f"sigma_{name}", dist.HalfNormal(1))
        mu = sample(f"mu_{name}", dist.Normal(0, 10))
        prior = dist.Normal(mu, sigma) if centred else dist.Normal(0, 1)
        value = sample(name, prior.expand([int(county.max()) + 1]))
        effects.append((value if centred else mu + sigma * value)[county])
    noise = sample("sigma_y", dist.HalfNormal(1))
    sample("log_radon", dist.Normal(effects[0] + floor * effects[1], noise), obs=y)


def irt(y: Any) -> None:
    scales = {n: sample(f"sigma_{n}", dist.HalfCauchy(2)) for n in ["theta", "a", "b"]}
    theta = sample("theta", dist.Normal(0, scales["theta"]).expand(y.shape[1:]))
    log_a = sample("log_a", dist.Normal(0, scales["a"]).expand(y.shape[:1]))
    mu_b = sample("mu_b", dist.Normal(0, 5))
    b = sample("b", dist.Normal(mu_b, scales["b"]).expand(y.shape[:1]))
    sample("y", dist.Bernoulli(logits=jnp.exp(log_a)[:, None] * (theta - b[:, None])), obs=y)


def batting(hits: Any) -> None:
    mean, size = sample("mean", dist.Uniform(0, 1)), sample("size", dist.LogNormal(4, 1.5))
    p = sample("p", dist.Beta(mean * size, (1 - mean) * size).expand(hits.shape))
    sample("hits", dist.Binomial(45, p), obs=hits)


def _walk(name: str, step: Any, length: int, centred: bool) -> Any:
    if centred:
        return sample(name, dist.GaussianRandomWalk(step, length))
    steps = sample(f"{name}_steps", dist.Normal(0, 1).expand([length]))
    return numpyro.deterministic(name, step * jnp.cumsum(steps))


def nile(y: Any, centred: bool = True) -> None:
    start, step = sample("start", dist.Normal(10, 5)), sample("step", dist.HalfNormal(2))
    noise = sample("noise", dist.HalfNormal(2))
    sample("y", dist.Normal(start + _walk("level", step, len(y), centred), noise), obs=y)


def volatility(y: Any, centred: bool = True) -> None:
    start, step = sample("start", dist.Normal(0, 2)), sample("step", dist.HalfNormal(0.5))
    sample("y", dist.Normal(0, jnp.exp(start + _walk("h", step, len(y), centred))), obs=y)


def _non_centred(model: Any, *sites: str) -> Any:
    return numpyro.handlers.reparam(model, {site: LocScaleReparam(0) for site in sites})


MODELS: dict[str, Callable[..., None]] = {
    "schools": schools,
    "radon": radon,
    "radon_noncentred": partial(radon, centred=False),
    "polypharmacy": lambda x, subject, y: mixed_logistic(x, subject, y, int(subject.max()) + 1),
    "irt": irt,
    "batting": batting,
    "nile": nile,
    "volatility": volatility,
}
#: The forms in which NUTS does not diverge.
REFERENCE_MODELS = MODELS | {
    "schools": _non_centred(schools, "theta"),
    "radon": _non_centred(radon, "alpha", "beta"),
    "irt": _non_centred(irt, "log_a"),
    "nile": partial(nile, centred=False),
    "volatility": partial(volatility, centred=False),
}


def nuts(model: Callable[[], None], draws: int, chains: int, **options: Any) -> dict[str, Any]:
    mcmc = MCMC(NUTS(model, **options), num_warmup=1000, num_samples=draws, progress_bar=False)
    runs = []
    for seed in range(chains):
        mcmc.run(jax.random.PRNGKey(seed))
        runs.append(mcmc.get_samples())
    return {site: torch.tensor(np.concatenate([run[site] for run in runs])) for site in runs[0]}


def _bound(model: Callable[..., None], name: str) -> Callable[[], None]:
    args = [tensor.numpy() for tensor in HIERARCHIES[name][1]()]
    return lambda: model(*args)


def timed_nuts(name: str, draws: int) -> tuple[dict[str, Any], float]:
    """One chain on the model as written, and its seconds with compiling."""
    model = _bound(MODELS[name], name)
    jax.clear_caches()
    began = time.perf_counter()
    return nuts(model, draws, 1), time.perf_counter() - began


def reference_draws(name: str) -> dict[str, Any]:
    draws = nuts(_bound(REFERENCE_MODELS[name], name), 6000, 4, target_accept_prob=0.9)
    return {site: x for site, x in draws.items() if not site.endswith(("_decentered", "_steps"))}
