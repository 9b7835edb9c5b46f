"""Small posteriors that are skewed, most of them with tightly correlated latents."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from . import challenger
from .datasets import r_column


def logistic(x: Tensor, y: Tensor, trials: int = 1) -> None:
    intercept = pyro.sample("intercept", dist.Normal(0.0, 30.0))
    slopes = pyro.sample("slopes", dist.Normal(0.0, 10.0).expand([x.shape[1]]).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Binomial(trials, logits=intercept + x @ slopes), obs=y)


def poisson(x: Tensor, counts: Tensor) -> None:
    level = pyro.sample("level", dist.Normal(0.0, 10.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("counts", dist.Poisson((level + slope * x).exp()), obs=counts)


def weibull(x: Tensor, times: Tensor, has_failed: Tensor) -> None:
    """Censored lifetimes, whose log scale is linear in ``x``."""
    level = pyro.sample("level", dist.Normal(0.0, 30.0))
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    shape = pyro.sample("shape", dist.LogNormal(0.0, 1.0))
    log_total_hazard = shape * (times.log() - level - slope * x)
    log_hazard = log_total_hazard + (shape / times).log()
    with pyro.plate("rows", len(x)):
        pyro.factor("times", has_failed * log_hazard - log_total_hazard.exp())


def gamma(hours: Tensor) -> None:
    shape = pyro.sample("shape", dist.Exponential(0.1))
    rate = pyro.sample("rate", dist.Exponential(0.1))
    with pyro.plate("rows", len(hours)):
        pyro.sample("hours", dist.Gamma(shape, rate), obs=hours)


def saturation(concentration: Tensor, speed: Tensor) -> None:
    """Michaelis and Menten's curve."""
    top = pyro.sample("top", dist.HalfNormal(500.0))
    half = pyro.sample("half", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(speed)):
        mean = top * concentration / (half + concentration)
        pyro.sample("speed", dist.Normal(mean, 10.0), obs=speed)


def occupancy(detections: Tensor) -> None:
    """A species lives at a share of the sites, and each of five visits may miss it."""
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    chance = pyro.sample("chance", dist.Beta(2.0, 2.0))
    if_present = dist.Binomial(5, chance).log_prob(detections).exp()
    with pyro.plate("sites", len(detections)):
        pyro.factor("detections", (share * if_present + (1 - share) * (detections == 0)).log())


def _cars(outcome: str, *covariates: str) -> tuple[Tensor, Tensor]:
    y, *x = (r_column("datasets", "mtcars", name) for name in (outcome, *covariates))
    return torch.stack(x, -1), y


def _motors() -> tuple[Tensor, ...]:
    celsius, hours, has_failed = (r_column("MASS", "motors", n) for n in ("temp", "time", "cens"))
    return 1000 / (celsius + 273.2), hours, has_failed


def _leukaemia() -> tuple[Tensor, ...]:
    """The 17 patients whose test was positive."""
    cells, weeks = (r_column("MASS", "leuk", name)[:17] for name in ("wbc", "time"))
    return cells.log(), weeks, torch.ones_like(weeks)


def _puromycin() -> tuple[Tensor, ...]:
    """The treated cells, at the three lowest concentrations."""
    return tuple(r_column("datasets", "Puromycin", name)[:6] for name in ("conc", "rate"))


def _floats(*lists: list[Any]) -> Callable[[], tuple[Tensor, ...]]:
    return lambda: tuple(torch.tensor(x, dtype=torch.get_default_dtype()) for x in lists)


_SHUTTLE = _floats(challenger.FAHRENHEIT.tolist(), challenger.DAMAGE.tolist())
_BIOASSAY = _floats([[-0.86], [-0.3], [-0.05], [0.73]], [0, 1, 3, 5])

#: Each model, and what loads its arguments. docs/data.md credits the data.
SKEWED: dict[str, tuple[Callable[..., None], Callable[[], tuple[Any, ...]]]] = {
    "shuttle": (challenger.unscaled_model, _SHUTTLE),
    "shuttle_centred": (challenger.model, _SHUTTLE),
    "bioassay": (logistic, lambda: (*_BIOASSAY(), 5)),
    "gearbox": (logistic, lambda: _cars("am", "wt")),
    "engine": (logistic, lambda: _cars("vs", "mpg", "wt")),
    "counts": (poisson, _floats([0, 0, 0, 0, 1, 1, 1, 1], [0, 1, 0, 0, 3, 2, 5, 1])),
    "trend": (poisson, _floats([11, 12, 13, 14, 15, 16], [0, 0, 1, 0, 2, 4])),
    "motors": (weibull, _motors),
    "leukaemia": (weibull, _leukaemia),
    "failures": (gamma, lambda: (r_column("boot", "aircondit", "hours"),)),
    "puromycin": (saturation, _puromycin),
    "occupancy": (occupancy, _floats([0] * 20 + [1] * 6 + [2] * 3 + [3])),
}
