"""The paper's copula time series model for counts: a D-vine of convex-Gumbel mixtures."""

from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList
from torch import Tensor

from pyro_copula_guides import AutoGaussianCopula

ORDER = 3
#: Each pair copula's parameters, with the upper ends of their uniform priors.
PARAMETERS = {"w1": 1.0, "w2_a": 1.0, "tau_a": 0.99, "w2_b": 1.0, "tau_b": 0.99}


class Pair(NamedTuple):
    """A bivariate copula at a point."""

    log_density: Tensor
    u_given_v: Tensor
    v_given_u: Tensor


def gumbel(u: Tensor, v: Tensor, tau: Tensor) -> Pair:
    """The Gumbel copula with Kendall's ``tau``."""
    theta = 1 / (1 - tau)
    x, y = -u.log(), -v.log()
    log_x, log_y = x.log(), y.log()
    log_norm = torch.logaddexp(theta * log_x, theta * log_y) / theta
    norm = log_norm.exp()
    log_du = x - norm + (theta - 1) * (log_x - log_norm)
    log_dv = y - norm + (theta - 1) * (log_y - log_norm)
    return Pair(log_du + log_dv + norm + ((theta - 1) / norm).log1p(), log_dv.exp(), log_du.exp())


def mixture(
    u: Tensor, v: Tensor, w1: Tensor, w2_a: Tensor, tau_a: Tensor, w2_b: Tensor, tau_b: Tensor
) -> Pair:
    """A mixture of the Gumbel copula's four rotations, which can make variance persist."""
    edge = 8 * torch.finfo(u.dtype).eps
    u, v = u.clamp(edge, 1 - edge), v.clamp(edge, 1 - edge)
    # A last dimension holds the rotations: two with positive dependence, then two with negative.
    weight = torch.stack([w1 * w2_a, w1 * (1 - w2_a), (1 - w1) * w2_b, (1 - w1) * (1 - w2_b)], -1)
    flip_u, flip_v = u.new_tensor([0, 1, 1, 0]), u.new_tensor([0, 1, 0, 1])

    def flipped(p: Tensor, flip: Tensor) -> Tensor:
        return torch.addcmul(flip, 1 - 2 * flip, p)

    tau = torch.stack([tau_a, tau_a, tau_b, tau_b], -1)
    rotated = gumbel(flipped(u.unsqueeze(-1), flip_u), flipped(v.unsqueeze(-1), flip_v), tau)
    return Pair(
        (weight.log() + rotated.log_density).logsumexp(-1),
        (weight * flipped(rotated.u_given_v, flip_u)).sum(-1),
        (weight * flipped(rotated.v_given_u, flip_v)).sum(-1),
    )


def d_vine_log_density(v: Tensor, *parameters: Tensor) -> Tensor:
    """The log density of a stationary series ``v``; the parameters' last dimension is the lag."""
    earlier, later, terms = v, v, []
    for lag in range(parameters[0].shape[-1]):
        pair = mixture(earlier[..., :-1], later[..., 1:], *(p[..., lag, None] for p in parameters))
        # Each end of a pair, given all that lies between it and the other end, feeds the next lag.
        earlier, later = pair.u_given_v, pair.v_given_u
        terms.append(pair.log_density)
    return torch.cat(terms, -1).sum(-1)


def cdf_steps(counts: Tensor) -> tuple[Tensor, Tensor]:
    """The empirical distribution function just below and at each count, in float64."""
    ordered = counts.sort().values
    low, high = (torch.searchsorted(ordered, counts, right=right) for right in (False, True))
    return low.double() / len(counts), high.double() / len(counts)


def ordinal_series(low: Tensor, high: Tensor) -> None:
    """Each count says only that its latent uniform ``v`` lies between ``low`` and ``high``."""
    zero = low.new_zeros(())
    with pyro.plate("lags", ORDER):
        parameters = [pyro.sample(n, dist.Uniform(zero, top)) for n, top in PARAMETERS.items()]
    with pyro.plate("months", len(low)):
        z = pyro.sample("z", dist.Normal(zero, 1.0))
        v = pyro.deterministic("v", low + (high - low) * torch.special.ndtr(z), event_dim=0)
    log_mass = d_vine_log_density(v, *parameters) + (high - low).log().sum()
    pyro.factor("counts", log_mass.unsqueeze(-1) if v.dim() > 1 else log_mass)


def block_guide(rank: int = 3, **options: Any) -> AutoGuideList:
    """The paper's two blocks: correlated parameters, and independent latents."""
    guide = AutoGuideList(ordinal_series)
    parameters = poutine.block(ordinal_series, hide=["z"])
    latents = poutine.block(ordinal_series, expose=["z"])
    guide.append(AutoGaussianCopula(parameters, rank=rank, **options))
    guide.append(AutoGaussianCopula(latents, rank=0, **options))
    return guide
