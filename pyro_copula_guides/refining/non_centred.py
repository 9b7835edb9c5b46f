"""A space in which effects are measured in units of their prior, so that funnels open up."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch import distributions as dist

from ..density.log_joint import LogJoint
from ..density.vectorized import Vectorized
from ..fitting.guide import VectorGuide
from ..model.layout import LatentSite
from ..model.minibatches import Rows, UseRows, first_rows
from ..model.sites import Site, Values, is_latent, unwrap
from .spaces import ModelSpace

#: The priors that have a ``loc`` and a ``scale`` in unconstrained space.
_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Laplace, dist.Cauchy, dist.LogNormal)


def _spread(prior: Any) -> Tensor | None:
    if isinstance(prior, dist.MultivariateNormal):
        return prior.scale_tril
    return prior.scale if isinstance(prior, _LOCATION_SCALE) else None


def centred_sites(log_joint: LogJoint) -> list[str]:
    """The latent sites whose prior has a scale that follows other latents."""
    survey = log_joint.survey
    if survey.latent_plates or log_joint.vectorized.loop_reason:
        return []
    priors = {s["name"]: unwrap(s) for s in survey.sites if s["name"] in survey.example}
    spreads = {name: _spread(prior) for name, (prior, used) in priors.items() if used is True}
    return [name for name, spread in spreads.items() if spread is not None and spread.requires_grad]


class NonCentredSpace(ModelSpace):
    """A latent with the prior ``Normal(loc, scale)`` is ``loc + scale * point``."""

    def __init__(self, log_joint: LogJoint, parts: list[VectorGuide]) -> None:
        super().__init__(log_joint, parts)
        self._sites = {site.name: site for part in parts for site in part.layout.sites}
        self._centred = centred_sites(log_joint)
        failed = {
            name: torch.zeros(self._sites[name].shape).to(self._sites[name].start)
            for name in self._centred
        }
        failed[""] = parts[0].loc.new_full((), math.nan)
        self._to_latent = Vectorized(partial(self._convert, True), failed)

    def points_of(self, latent: Tensor) -> Tensor:
        return self._map(Vectorized(partial(self._convert, False)), latent)[0]

    def _log_density(self, points: Tensor) -> tuple[Tensor, Tensor]:
        latent, log_det = self._map(self._to_latent, points)
        return super()._log_density(latent)[0] + log_det, latent

    def _map(self, convert: Vectorized, vectors: Tensor) -> tuple[Tensor, Tensor]:
        pieces = {
            site.name: x for part, own in self.split(vectors) for site, x in part.layout.unpack(own)
        }
        found = convert(pieces, {})
        joined = [x.reshape(len(x), x[0].numel()) for name, x in (pieces | found).items() if name]
        return torch.cat(joined, dim=-1), found[""]

    def _convert(self, to_latent: bool, pieces: Values, _: Rows) -> Values:
        survey = self.log_joint.survey
        converted = _Convert(self._sites, self._centred, pieces, to_latent)
        with suppress(poutine.NonlocalExit), converted:
            UseRows(first_rows(survey.minibatched))(survey.run_model)()
        return converted.found | {"": converted.log_det}


class _Convert(Messenger):
    """Runs a model on points or on unconstrained latents, and notes the other of the two."""

    def __init__(
        self, sites: dict[str, LatentSite], centred: list[str], given: Values, to_latent: bool
    ) -> None:
        super().__init__()
        self.sites, self.centred, self.given, self.to_latent = sites, centred, given, to_latent
        self.found: Values = {}
        self.log_det = next(iter(given.values())).new_zeros(())

    def _pyro_sample(self, msg: Site) -> None:
        if not is_latent(msg):
            return
        name, prior = msg["name"], unwrap(msg)[0]
        if name not in self.given:  # it is summed out, and any fixed value gives a valid map
            msg["value"] = msg["fn"].enumerate_support()[0]
            return
        x = self.given[name]
        if name in self.centred:
            self.found[name] = self._latent(prior, x) if self.to_latent else _standardised(prior, x)
            if len(self.found) == len(self.centred):
                raise poutine.NonlocalExit(msg)  # the rest of the model does not matter here
        msg["value"] = self.sites[name].constrain(self.found.get(name, x) if self.to_latent else x)

    def _latent(self, prior: Any, point: Tensor) -> Tensor:
        if isinstance(prior, dist.MultivariateNormal):
            scale = prior.scale_tril.diagonal(dim1=-2, dim2=-1)
            offset = (prior.scale_tril @ point.unsqueeze(-1)).squeeze(-1)
        else:
            scale, offset = prior.scale, prior.scale * point
        self.log_det = self.log_det + scale.log().expand(point.shape).sum()
        return (prior.loc + offset).to(point.dtype)


def _standardised(prior: Any, latent: Tensor) -> Tensor:
    offset = latent - prior.loc
    if isinstance(prior, dist.MultivariateNormal):
        return torch.linalg.solve_triangular(prior.scale_tril, offset.unsqueeze(-1), upper=False)[
            ..., 0
        ]
    return (offset / prior.scale).to(latent.dtype)
