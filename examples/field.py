"""Models that are no textbook hierarchy: eight on posteriordb's data, and three on simulated."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.nn.functional import logsigmoid

from .datasets import posteriordb_data, standardised_ionosphere
from .false_modes import lynx
from .simulated import simulated_sparse_regression, sparse_regression


def _white(name: str, size: int, scale: Tensor | float = 1.0) -> Tensor:
    return pyro.sample(name, dist.Normal(0.0, scale).expand([size]).to_event(1))


def garch(y: Tensor, first_sd: Tensor) -> None:
    """The bounds of ``beta1`` follow ``alpha1``, so a guide needs ``with_fixed_bounds``."""
    mu = pyro.sample("mu", dist.ImproperUniform(constraints.real, (), ()))
    alpha0 = pyro.sample("alpha0", dist.HalfNormal(1.0).mask(False))
    alpha1 = pyro.sample("alpha1", dist.Beta(1.0, 2.0))
    beta1 = pyro.sample("beta1", dist.Uniform(0.0, 1 - alpha1))
    variances = [first_sd**2 + 0 * mu]
    for previous in y[:-1]:
        variances.append(alpha0 + alpha1 * (previous - mu) ** 2 + beta1 * variances[-1])
    with pyro.plate("times", len(y)):
        pyro.sample("y", dist.Normal(mu, torch.stack(variances).sqrt()), obs=y)


def _curve(name: str, level: dist.Distribution, basis: Tensor, frequencies: Tensor) -> Tensor:
    """A Gaussian process, approximated by a sum of sines."""
    size = pyro.sample(f"{name}_size", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 36.0)))
    length = pyro.sample(f"{name}_length", dist.InverseGamma(1.124909, 0.0177))
    height = size * (math.sqrt(2 * math.pi) * length).sqrt()
    weights = height * (-((length * frequencies[:, 0]) ** 2) / 4).exp()
    white = _white(f"{name}_white", len(weights))
    return pyro.sample(f"{name}_level", level) + basis @ (weights * white)


def motorcycle(y: Tensor, *bases: Tensor) -> None:
    """Both the mean and the noise of a helmet's acceleration are smooth curves."""
    mean = _curve("mean", dist.StudentT(3.0, -13.0, 36.0), *bases[:2])
    noise = _curve("noise", dist.StudentT(3.0, 0.0, 10.0), *bases[2:])
    with pyro.plate("times", len(y)):
        pyro.sample("y", dist.Normal(mean, noise.exp()), obs=y)


def traffic(first: Tensor, second: Tensor, y: Tensor, exposure: Tensor, scaling: Tensor) -> None:
    """Accidents in New York's census tracts, with effects that are alike in bordering ones."""
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    rho = pyro.sample("rho", dist.Beta(0.5, 0.5))
    with pyro.plate("tracts", len(y)):
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        phi = pyro.sample("phi", dist.Normal(0.0, 1.0).mask(False))
        effect = sigma * ((1 - rho).sqrt() * theta + (rho / scaling).sqrt() * phi)
        pyro.sample("y", dist.Poisson(exposure * (level + effect).exp()), obs=y)
    pyro.factor("borders", -(phi[first] - phi[second]).square().sum() / 2)
    pyro.factor("total", dist.Normal(0.0, 0.001 * len(y)).log_prob(phi.sum()))


def drivers(x: Tensor, law: Tensor, y: Tensor) -> None:
    """A walk that is written as a sum of shocks, with seasons and two covariates."""
    start, beta = pyro.sample("start", dist.Normal(7.0, 2.0)), _white("beta", 2)
    step, noise, swing = (pyro.sample(n, dist.HalfNormal(0.5)) for n in ["step", "noise", "swing"])
    season = _white("season", 12, swing)[torch.arange(len(y)) % 12]
    level = start + step * _white("shock", len(y)).cumsum(-1)
    mean = level + season + beta[0] * (x - x.mean()) + beta[1] * law
    with pyro.plate("months", len(y)):
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


def pilots(group: Tensor, scenario: Tensor, y: Tensor) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    s_a, s_b, s_y = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ["s_a", "s_b", "s_y"])
    mean = mu + _white("a", 5, s_a)[group] + _white("c", 8, s_b)[scenario]
    with pyro.plate("flights", len(y)):
        pyro.sample("y", dist.Normal(mean, s_y), obs=y)


def sparse(x: Tensor, y: Tensor) -> None:
    """A logistic regression with a regularised horseshoe prior."""
    level = pyro.sample("level", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(0.1))
    slab = pyro.sample("slab", dist.InverseGamma(2.0, 8.0))
    with pyro.plate("columns", x.shape[1]):
        width = tau * pyro.sample("local", dist.HalfCauchy(1.0))
        beta = pyro.sample("white", dist.Normal(0.0, 1.0)) * width / (1 + width**2 / slab).sqrt()
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=level + x @ beta), obs=y)


def butterflies(counts: Tensor, visits: Tensor) -> None:
    """A species may be absent from a site, or present and never seen."""
    mean = _white("mean", 2, 2.5)
    scale = pyro.sample("scale", dist.HalfNormal(2.5).expand([2]).to_event(1))
    root = scale.unsqueeze(-1) * pyro.sample("root", dist.LKJCholesky(2, 2.0))
    with pyro.plate("species", len(counts)):
        logit = pyro.sample("logit", dist.MultivariateNormal(mean, scale_tril=root))
    presence, detection = logit.split(1, dim=-1)
    present = logsigmoid(presence) + dist.Binomial(visits, logits=detection).log_prob(counts)
    either = torch.logaddexp(present, logsigmoid(-presence))
    pyro.factor("counts", torch.where(counts > 0, present, either).sum())


def spline(basis: Tensor, y: Tensor) -> None:
    """A penalised spline: the second differences of its coefficients share a scale."""
    level, slope = _white("line", 2, 5.0)
    wiggle, noise = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ["wiggle", "noise"])
    bends = wiggle * _white("bends", basis.shape[1])
    coefficients = level + (slope / len(bends) + bends.cumsum(-1)).cumsum(-1)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(basis @ coefficients, noise), obs=y)


def crossed(groups: Tensor, y: Tensor) -> None:
    """A survey's answers, with an effect for each of four ways to group the respondents."""
    logits = pyro.sample("level", dist.Normal(0.0, 2.0))
    for name, group in zip(["age", "school", "region", "job"], groups, strict=True):
        scale = pyro.sample(f"{name}_scale", dist.HalfNormal(1.0))
        logits = logits + _white(name, int(group.max()) + 1, scale)[group]
    with pyro.plate("respondents", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def _spline_data() -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(150, generator=generator)
    distance = (17 * x.unsqueeze(-1) + 1 - torch.arange(20)).abs()  # to uniform cubic knots
    basis = ((2 - distance).relu() ** 3 - 4 * (1 - distance).relu() ** 3) / 6
    return basis, (7 * x).sin() + x + 0.4 * torch.randn(150, generator=generator)


def _crossed_data() -> tuple[Tensor, Tensor]:
    generator, groups, logits = torch.Generator().manual_seed(0), [], torch.full((800,), 0.3)
    for count, scale in [(4, 0.5), (5, 0.1), (20, 0.6), (12, 0.2)]:
        groups.append(torch.randint(count, (800,), generator=generator))
        logits += scale * torch.randn(count, generator=generator)[groups[-1]]
    return torch.stack(groups), torch.bernoulli(logits.sigmoid(), generator=generator)


def _with_indices(name: str, *keys: str) -> tuple[Tensor, ...]:
    """The first two are indices, which start at 1 in the file."""
    first, second, *rest = posteriordb_data(name, *keys)
    return first.long() - 1, second.long() - 1, *rest


Cases = dict[str, tuple[Callable[..., None], Callable[[], tuple[Any, ...]]]]
_BASES = ["Xgp_1", "slambda_1", "Xgp_sigma_1", "slambda_sigma_1"]
_TRACTS = ["node1", "node2", "y", "E", "scaling_factor"]
#: Each model, and what loads its arguments.
FIELD: Cases = {
    "garch": (garch, partial(posteriordb_data, "garch", "y", "sigma1")),
    "lynx": (lynx, partial(posteriordb_data, "hudson_lynx_hare", "y_init", "y")),
    "motorcycle": (motorcycle, partial(posteriordb_data, "mcycle_gp", "Y", *_BASES)),
    "traffic": (traffic, partial(_with_indices, "traffic_accident_nyc", *_TRACTS)),
    "drivers": (drivers, partial(posteriordb_data, "uk_drivers", "x", "w", "y")),
    "pilots": (pilots, partial(_with_indices, "pilots", "group_id", "scenario_id", "y")),
    "sparse": (sparse, standardised_ionosphere),
    "butterflies": (butterflies, partial(posteriordb_data, "butterfly", "X", "K")),
}
SIMULATED_FIELD: Cases = {
    "spline": (spline, _spline_data),
    "horseshoe": (sparse_regression, lambda: simulated_sparse_regression()[1]),
    "crossed": (crossed, _crossed_data),
}
