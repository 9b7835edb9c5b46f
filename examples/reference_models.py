"""Seven of posteriordb's models, written the plain way: unscaled, and without broadcasting."""

from collections.abc import Callable

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

Data = dict[str, Tensor]


def _regression(
    columns: list[Tensor], y: Tensor, sigma_prior: dist.Distribution | None = None
) -> None:
    """Normal errors, an intercept, and flat priors unless one is given."""
    x = torch.stack([torch.ones_like(y), *columns], dim=-1)
    flat = dist.Normal(x.new_zeros(x.shape[1]), 1.0).to_event(1).mask(False)
    beta = pyro.sample("beta", flat)
    sigma = pyro.sample("sigma", sigma_prior or dist.HalfNormal(1.0).mask(False))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(x @ beta, sigma), obs=y)


def eight_schools(data: Data) -> None:
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(data["y"])):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        theta = pyro.deterministic("theta", mu + tau * z, event_dim=0)
        pyro.sample("y", dist.Normal(theta, data["sigma"]), obs=data["y"])


def earnings(data: Data) -> None:
    height, male = data["height"], data["male"]
    _regression([height, male, height * male], data["earn"].log())


def mesquite(data: Data) -> None:
    names = ["diam1", "diam2", "canopy_height", "total_height", "density", "group"]
    _regression([data[name] for name in names], data["weight"])


def nes(data: Data) -> None:
    ages = [(data["age_discrete"] == level).to(data["income"]) for level in (2, 3, 4)]
    rest = [data["educ1"], data["gender"], data["income"]]
    _regression([data["real_ideo"], data["race_adj"], *ages, *rest], data["partyid7"])


def kidiq(data: Data) -> None:
    school, iq = data["mom_hs"], data["mom_iq"]
    _regression([school, iq, school * iq], data["kid_score"], dist.HalfCauchy(2.5))


def blr(data: Data) -> None:
    x = data["X"]
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(x.shape[1]), 10.0).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(10.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(x @ beta, sigma), obs=data["y"])


def arma11(data: Data) -> None:
    y = data["y"]
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    phi = pyro.sample("phi", dist.Normal(0.0, 2.0))
    theta = pyro.sample("theta", dist.Normal(0.0, 2.0))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    errors = [torch.zeros_like(mu)]
    for innovation in y - mu - phi * torch.cat([mu.unsqueeze(0), y[:-1]]):
        errors.append(innovation - theta * errors[-1])
    with pyro.plate("times", len(y)):
        pyro.sample("errors", dist.Normal(0.0, sigma), obs=torch.stack(errors[1:]))


#: By their names in posteriordb.
REFERENCE_MODELS: dict[str, Callable[[Data], None]] = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "earnings-logearn_interaction": earnings,
    "mesquite-mesquite": mesquite,
    "nes2000-nes": nes,
    "kidiq-kidscore_interaction": kidiq,
    "sblri-blr": blr,
    "arma-arma11": arma11,
}
