"""The hierarchies and the field models, written for NumPyro."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro import sample
from numpyro.infer.reparam import LocScaleReparam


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


def polypharmacy(x: Any, subject: Any, y: Any) -> None:
    beta, zeta = _white("beta", x.shape[1], 10.0), sample("zeta", dist.Normal(0, 10))
    u = _white("u", int(subject.max()) + 1, jnp.exp(zeta))
    sample("y", dist.Bernoulli(logits=x @ beta + u[subject]), obs=y)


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


def _white(name: str, size: int, scale: Any = 1.0) -> Any:
    return sample(name, dist.Normal(0, scale).expand([size]))


def garch(y: Any, first_sd: Any) -> None:
    mu = sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
    alpha0 = sample("alpha0", dist.HalfNormal(1).mask(False))
    alpha1 = sample("alpha1", dist.Beta(1, 2))
    beta1 = sample("beta1", dist.Uniform(0, 1 - alpha1))

    def step(variance: Any, value: Any) -> tuple[Any, Any]:
        return alpha0 + alpha1 * (value - mu) ** 2 + beta1 * variance, variance

    sample("y", dist.Normal(mu, jnp.sqrt(jax.lax.scan(step, first_sd**2, y)[1])), obs=y)


def lynx(first: Any, later: Any) -> None:
    means, spreads = jnp.array([[1.0, 0.05, 1.0, 0.05], [0.5, 0.05, 0.5, 0.05]])
    theta = sample("theta", dist.LogNormal(jnp.log(means), 0.5).mask(False))
    numpyro.factor("theta_prior", dist.Normal(means, spreads).log_prob(theta).sum())
    start = sample("z_init", dist.LogNormal(jnp.log(10), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))
    growth, meeting = jnp.stack([theta[0], -theta[2]]), jnp.stack([-theta[1], theta[3]])

    def slope(state: Any) -> Any:
        return growth + meeting * jnp.exp(state)[::-1]

    def half_year(state: Any, _: None) -> tuple[Any, Any]:
        k1 = slope(state)
        k2 = slope(state + k1 / 4)
        k3 = slope(state + k2 / 4)
        return state + (k1 + 2 * (k2 + k3) + slope(state + k3 / 2)) / 12, state

    states = jax.lax.scan(half_year, jnp.log(start), None, 2 * len(later) + 1)[1]
    sample("y", dist.LogNormal(states[::2], sigma), obs=jnp.vstack([first, later]))


def _curve(name: str, level: Any, basis: Any, frequencies: Any) -> Any:
    size = sample(f"{name}_size", dist.FoldedDistribution(dist.StudentT(3, 0, 36)))
    length = sample(f"{name}_length", dist.InverseGamma(1.124909, 0.0177))
    height = size * jnp.sqrt(jnp.sqrt(2 * jnp.pi) * length)
    weights = height * jnp.exp(-((length * frequencies[:, 0]) ** 2) / 4)
    white = _white(f"{name}_white", len(weights))
    return sample(f"{name}_level", level) + basis @ (weights * white)


def motorcycle(y: Any, *bases: Any) -> None:
    mean = _curve("mean", dist.StudentT(3, -13, 36), *bases[:2])
    noise = _curve("noise", dist.StudentT(3, 0, 10), *bases[2:])
    sample("y", dist.Normal(mean, jnp.exp(noise)), obs=y)


def traffic(first: Any, second: Any, y: Any, exposure: Any, scaling: Any) -> None:
    level, sigma = sample("level", dist.Normal(0, 1)), sample("sigma", dist.HalfNormal(1))
    rho, theta = sample("rho", dist.Beta(0.5, 0.5)), _white("theta", len(y))
    phi = sample("phi", dist.Normal(0, 1).expand(y.shape).mask(False))
    effect = sigma * (jnp.sqrt(1 - rho) * theta + jnp.sqrt(rho / scaling) * phi)
    sample("y", dist.Poisson(exposure * jnp.exp(level + effect)), obs=y)
    numpyro.factor("borders", -jnp.square(phi[first] - phi[second]).sum() / 2)
    numpyro.factor("total", dist.Normal(0, 0.001 * len(y)).log_prob(phi.sum()))


def drivers(x: Any, law: Any, y: Any) -> None:
    start, beta = sample("start", dist.Normal(7, 2)), _white("beta", 2)
    step, noise, swing = (sample(n, dist.HalfNormal(0.5)) for n in ["step", "noise", "swing"])
    season = _white("season", 12, swing)[jnp.arange(len(y)) % 12]
    level = start + step * jnp.cumsum(_white("shock", len(y)))
    sample(
        "y", dist.Normal(level + season + beta[0] * (x - x.mean()) + beta[1] * law, noise), obs=y
    )


def pilots(group: Any, scenario: Any, y: Any) -> None:
    mu = sample("mu", dist.Normal(0, 10))
    s_a, s_b, s_y = (sample(name, dist.HalfNormal(1)) for name in ["s_a", "s_b", "s_y"])
    mean = mu + _white("a", 5, s_a)[group] + _white("c", 8, s_b)[scenario]
    sample("y", dist.Normal(mean, s_y), obs=y)


def sparse(x: Any, y: Any) -> None:
    level, tau = sample("level", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(0.1))
    slab = sample("slab", dist.InverseGamma(2, 8))
    width = tau * sample("local", dist.HalfCauchy(1).expand(x.shape[1:]))
    beta = _white("white", x.shape[1]) * width / jnp.sqrt(1 + width**2 / slab)
    sample("y", dist.Bernoulli(logits=level + x @ beta), obs=y)


def butterflies(counts: Any, visits: Any) -> None:
    mean, scale = _white("mean", 2, 2.5), sample("scale", dist.HalfNormal(2.5).expand([2]))
    root = scale[:, None] * sample("root", dist.LKJCholesky(2, 2.0))
    logit = sample("logit", dist.MultivariateNormal(mean, scale_tril=root).expand(counts.shape[:1]))
    seen = dist.Binomial(visits, logits=logit[:, 1:]).log_prob(counts)
    present = jax.nn.log_sigmoid(logit[:, :1]) + seen
    either = jnp.logaddexp(present, jax.nn.log_sigmoid(-logit[:, :1]))
    numpyro.factor("counts", jnp.where(counts > 0, present, either).sum())


def spline(basis: Any, y: Any) -> None:
    level, slope = _white("line", 2, 5.0)
    wiggle, noise = (sample(name, dist.HalfNormal(1)) for name in ["wiggle", "noise"])
    bends = wiggle * _white("bends", basis.shape[1])
    coefficients = level + jnp.cumsum(slope / len(bends) + jnp.cumsum(bends))
    sample("y", dist.Normal(basis @ coefficients, noise), obs=y)


def horseshoe(x: Any, y: Any) -> None:
    overall, noise = sample("overall", dist.HalfCauchy(0.2)), sample("noise", dist.HalfNormal(2))
    own = sample("own", dist.HalfCauchy(1).expand(x.shape[1:]))
    sample("y", dist.Normal(x @ sample("beta", dist.Normal(0, overall * own)), noise), obs=y)


def crossed(groups: Any, y: Any) -> None:
    logits = sample("level", dist.Normal(0, 2))
    for name, group in zip(["age", "school", "region", "job"], groups, strict=True):
        scale = sample(f"{name}_scale", dist.HalfNormal(1))
        logits = logits + _white(name, int(group.max()) + 1, scale)[group]
    sample("y", dist.Bernoulli(logits=logits), obs=y)


def _non_centred(model: Any, *sites: str) -> Any:
    return numpyro.handlers.reparam(model, {site: LocScaleReparam(0) for site in sites})


MODELS: dict[str, Callable[..., None]] = {
    "schools": schools,
    "radon": radon,
    "radon_noncentred": partial(radon, centred=False),
    "polypharmacy": polypharmacy,
    "irt": irt,
    "batting": batting,
    "nile": nile,
    "volatility": volatility,
}
_FIELD = [garch, lynx, motorcycle, traffic, drivers, pilots, sparse, butterflies]
MODELS |= {model.__name__: model for model in [*_FIELD, spline, horseshoe, crossed]}  # type: ignore[misc]
#: The forms in which NUTS does not diverge.
REFERENCE_MODELS = MODELS | {
    "schools": _non_centred(schools, "theta"),
    "radon": _non_centred(radon, "alpha", "beta"),
    "irt": _non_centred(irt, "log_a"),
    "nile": partial(nile, centred=False),
    "volatility": partial(volatility, centred=False),
    "pilots": _non_centred(pilots, "a", "c"),
    "horseshoe": _non_centred(horseshoe, "beta"),
    "crossed": _non_centred(crossed, "age", "school", "region", "job"),
}
