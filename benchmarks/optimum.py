"""A small posterior's exact quantiles, and those of a copula family's optimum.

Nothing here uses the package, so that it can judge it. All is in float64.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.distributions import biject_to
from torch.quasirandom import SobolEngine

TAILS = (0.025, 0.975)
#: A margin as a function of a standard normal and two raw shapes: its value and its log slope.
Margin = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


def identity(x: Tensor, skew: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    return x, 0 * x


def yeo_johnson(x: Tensor, skew: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    power = 1 + 0.999 * x.sign() * skew.tanh()
    log_base = (power * x.abs()).log1p()
    return x.sign() * (log_base / power).expm1(), (1 / power - 1) * log_base


def g_and_h(x: Tensor, skew: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    h = tail.square()
    skewed, thickening = (skew * x).expm1() / skew, h * x * x / 2
    return skewed * thickening.exp(), thickening + ((skew * x).exp() + h * x * skewed).log()


MARGINS: dict[str, Margin] = {each.__name__: each for each in (identity, yeo_johnson, g_and_h)}


def _uniforms(count: int, size: int) -> Tensor:
    return SobolEngine(size, scramble=True, seed=0).draw(count, dtype=torch.float64)


class Posterior:
    """Quantiles have a row for each of ``TAILS``, and a column for each entry of each site."""

    def __init__(self, model: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self._model = partial(model, *(x.double() if isinstance(x, Tensor) else x for x in args))
        with torch.random.fork_rng(), pyro.validation_enabled(False):
            trace = prune_subsample_sites(poutine.trace(model).get_trace(*args))
        latents = dict(trace.iter_stochastic_nodes())
        self._transforms = {name: biject_to(site["fn"].support) for name, site in latents.items()}
        self._shapes = {name: site["value"].shape for name, site in latents.items()}
        self.size = sum(shape.numel() for shape in self._shapes.values())
        self._loc, self._root = self._laplace()
        self.exact, self.sd = self._by_importance_sampling()

    def log_density(self, points: Tensor) -> Tensor:
        with pyro.validation_enabled(False):
            return torch.func.vmap(self._at_one_point, chunk_size=2**15)(self._by_site(points))

    def _at_one_point(self, sites: dict[str, Tensor]) -> Tensor:
        values = {name: self._transforms[name](x) for name, x in sites.items()}
        total = poutine.trace(poutine.condition(self._model, values)).get_trace().log_prob_sum()
        for name, transform in self._transforms.items():
            total = total + transform.log_abs_det_jacobian(sites[name], values[name]).sum()
        return total

    def _by_site(self, points: Tensor) -> dict[str, Tensor]:
        pieces = points.split([shape.numel() for shape in self._shapes.values()], -1)
        pairs = zip(self._shapes.items(), pieces, strict=True)
        return {name: x.reshape(len(points), *shape) for (name, shape), x in pairs}

    def _constrained(self, points: Tensor) -> Tensor:
        sites = self._by_site(points)
        return self.columns({name: self._transforms[name](x) for name, x in sites.items()})

    def columns(self, sites: dict[str, Tensor]) -> Tensor:
        return torch.cat([sites[name].reshape(len(sites[name]), -1) for name in self._shapes], -1)

    def _laplace(self) -> tuple[Tensor, Tensor]:
        def loss(point: Tensor) -> Tensor:
            return -self.log_density(point.unsqueeze(0))[0]

        mode = _minimise(loss, torch.zeros(self.size, dtype=torch.float64))
        hessian = torch.autograd.functional.hessian(loss, mode)
        return mode, torch.linalg.cholesky(torch.linalg.inv(hessian))

    def _by_importance_sampling(self) -> tuple[Tensor, Tensor]:
        """From half a million Sobol points, spread as Cauchy variables along Laplace's axes."""
        white = (torch.pi * (_uniforms(2**19, self.size) - 0.5)).tan()
        points = self._loc + white @ self._root.T
        log_weights = self.log_density(points) + white.square().log1p().sum(-1)
        weights = log_weights.nan_to_num(-torch.inf, -torch.inf).softmax(0)
        if (effective := 1 / weights.square().sum()) < 10_000:
            raise ValueError(f"Only {effective:.0f} draws count, which is too few for the tails.")
        values, weights = self._constrained(points[weights > 0]), weights[weights > 0]
        ordered, order = values.T.contiguous().sort(-1)
        levels = values.new_tensor(TAILS).repeat(self.size, 1)
        quantiles = ordered.gather(-1, torch.searchsorted(weights[order].cumsum(-1), levels)).T
        return quantiles, (weights @ (values - weights @ values).square()).sqrt()

    def optimum(self, transform: str) -> Tensor:
        """Of the Gaussian copula with these margins and any correlation, by L-BFGS on the ELBO."""
        size, margin = self.size, MARGINS[transform]
        noise = torch.special.ndtri(_uniforms(2**12, size))
        noise = torch.cat([noise, -noise])

        def pieces(raw: Tensor) -> tuple[Tensor, ...]:
            shift, skew, tail, *mixing = raw.unbind()
            root = self._root @ torch.stack(mixing).tril()
            return self._loc + self._root @ shift, root.norm(dim=-1), root, skew, tail

        def loss(raw: Tensor) -> Tensor:
            loc, scale, root, *shapes = pieces(raw)
            value, log_slope = margin(noise @ root.T / scale, *shapes)
            entropy = root.diagonal().abs().log().sum() + log_slope.sum(-1).mean()
            return -(self.log_density(loc + scale * value).mean() + entropy)

        # At shapes of exactly zero, G&H has no gradient.
        start = torch.cat([torch.full((3, size), 0.01), torch.eye(size)]).double()
        loc, scale, _, *shapes = pieces(_minimise(loss, start))
        x = torch.special.ndtri(loc.new_tensor(TAILS)).unsqueeze(-1)
        return self._constrained(loc + scale * margin(x, *shapes)[0])

    def distance(self, quantiles: Tensor, others: Tensor) -> float:
        """The largest, in the posterior's standard deviations."""
        return float(((quantiles - others).abs() / self.sd).max())


def _minimise(loss: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    point = start.clone().requires_grad_()
    options = {"tolerance_grad": 1e-6, "tolerance_change": 1e-12, "line_search_fn": "strong_wolfe"}
    optimizer = torch.optim.LBFGS([point], max_iter=1000, **options)  # type: ignore[arg-type]

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss(point)
        if not value.isfinite():  # too long a step, from which the line search must turn back
            return value.new_tensor(1e30)
        value.backward()
        return value

    optimizer.step(closure)
    return point.detach()
