"""Coordinates in which chains may move more easily than in the latents' own."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch import distributions as dist

from ..core.model.handlers import SetLatents, first_of_support
from ..core.model.minibatches import Rows, UseRows, first_rows
from ..core.model.sites import Site, Values, unwrap
from ..density.target import ModelTarget
from ..density.vectorized import Vectorized
from ..fitting.guide import VectorGuide
from ..sampling.chains import standard_log_density
from ..util.devices import precise

#: The priors that have a ``loc`` and a ``scale`` in unconstrained space.
_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Laplace, dist.Cauchy, dist.LogNormal)


class GuideNoise:
    """Gives the chains the guide's noise as their coordinates.

    Noise with the density ``normal(noise) * p / q`` gives exact draws, however poor the guide.

    With a good guide that is nearly a standard normal, as in NeuTra (Hoffman and others, 2019).
    """

    def __init__(self, parts: list[VectorGuide]) -> None:
        self.parts = parts
        self._examples = [part.noise(1)[0] for part in parts]

    def noise(self, count: int) -> Tensor:
        return torch.cat([part.noise(count) for part in self.parts], dim=-1)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        latents, log_factor = [], precise(standard_log_density(points))
        noises = points.split([len(example) for example in self._examples], dim=-1)
        for part, noise, like in zip(self.parts, noises, self._examples, strict=True):
            posterior = part.get_posterior()
            posterior.gradient = "total"
            draw = posterior.draw(noise.to(like.dtype))
            latents.append(draw.value)
            log_factor = log_factor - posterior.log_prob_of(draw)
        return torch.cat(latents, dim=-1), log_factor


def centred_sites(target: ModelTarget) -> list[str]:
    """The latent sites whose prior has a scale that follows other latents."""
    if target.latent_plates or target.loop_reason:
        return []
    priors = {s["name"]: unwrap(s) for s in target.sites if s["name"] in target.example}
    spreads = {name: _spread(prior) for name, (prior, used) in priors.items() if used is True}
    return [name for name, spread in spreads.items() if spread is not None and spread.requires_grad]


class NonCentring:
    """A latent with the prior ``Normal(loc, scale)`` is ``loc + scale * point``."""

    def __init__(self, target: ModelTarget) -> None:
        self.target, self.layout = target, target.layout
        self._sites = {site.name: site for site in self.layout.sites}
        self._centred = centred_sites(target)
        start = target.centre()
        failed = {name: start.new_zeros(self._sites[name].shape) for name in self._centred}
        failed[""] = start.new_full((), math.nan)
        self._to_latent = Vectorized(partial(self._convert, to_latent=True), failed)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._map(self._to_latent, points)

    def points_of(self, latent: Tensor) -> Tensor:
        return self._map(Vectorized(partial(self._convert, to_latent=False)), latent)[0]

    def _map(self, convert: Vectorized, vectors: Tensor) -> tuple[Tensor, Tensor]:
        pieces = {site.name: x for site, x in self.layout.unpack(vectors)}
        found = convert(pieces, {})
        joined = [x.reshape(len(x), x[0].numel()) for name, x in (pieces | found).items() if name]
        return torch.cat(joined, dim=-1), found[""]

    def _convert(self, given: Values, _: Rows, *, to_latent: bool) -> Values:
        """Run the model on points or on latents. The nameless result is the log-Jacobian."""
        found = {"": next(iter(given.values())).new_zeros(())}

        def value_of(site: Site) -> Tensor | None:
            name, prior = site["name"], unwrap(site)[0]
            if name not in given:  # it is summed out, and any fixed value gives a valid map
                return first_of_support(site)
            latent = given[name]
            if name in self._centred and to_latent:
                latent = found[name] = _scaled(prior, latent)
                found[""] = found[""] + _log_scale(prior).expand(latent.shape).sum()
            elif name in self._centred:
                found[name] = _standardised(prior, latent)
            if len(found) > len(self._centred):
                raise poutine.NonlocalExit(site)  # the rest of the model does not matter here
            return self._sites[name].constrain(latent).to(self.target.example[name].dtype)

        with suppress(poutine.NonlocalExit), SetLatents(otherwise=value_of):
            UseRows(first_rows(self.target.minibatched))(self.target.run_model)()
        return found


def _spread(prior: Any) -> Tensor | None:
    if isinstance(prior, dist.MultivariateNormal):
        return prior.scale_tril
    return prior.scale if isinstance(prior, _LOCATION_SCALE) else None


def _log_scale(prior: Any) -> Tensor:
    is_joint = isinstance(prior, dist.MultivariateNormal)
    return (prior.scale_tril.diagonal(dim1=-2, dim2=-1) if is_joint else prior.scale).log()


def _scaled(prior: Any, point: Tensor) -> Tensor:
    if isinstance(prior, dist.MultivariateNormal):
        return (prior.loc + (prior.scale_tril @ point.unsqueeze(-1)).squeeze(-1)).to(point.dtype)
    return (prior.loc + prior.scale * point).to(point.dtype)


def _standardised(prior: Any, latent: Tensor) -> Tensor:
    offset = latent - prior.loc
    if isinstance(prior, dist.MultivariateNormal):
        solved = torch.linalg.solve_triangular(prior.scale_tril, offset.unsqueeze(-1), upper=False)
        return solved.squeeze(-1)
    return (offset / prior.scale).to(latent.dtype)
