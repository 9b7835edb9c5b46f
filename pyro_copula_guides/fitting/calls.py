"""What one call of a model holds: its terms, how often each counts, and which rows it shows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..density.survey import Survey
from ..density.vectorized import pick
from ..discrete.marking import MarkDiscrete
from ..model.fixed_bounds import any_value
from ..model.placing import SetLatents, if_it_fits
from ..model.row_log import RowLog
from ..model.sites import (
    Site,
    is_latent,
    is_subsampled,
    minibatch_scale,
    own_scale,
    unwrap,
    validation,
)
from ..model.supports import has_bijection
from ..numerics import seeded
from .guide import VectorGuide


class Call(NamedTuple):
    """A model's arguments."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def of(self, model: Callable[..., Any]) -> Callable[[], Any]:
        return partial(model, *self.args, **self.kwargs)

    def is_same(self, other: "Call") -> bool:
        """Whether both hold the very same objects, as the particles of one loss do."""
        return list(map(id, tree_leaves(self))) == list(map(id, tree_leaves(other)))


class Reading(NamedTuple):
    """One run of a model, site by site."""

    #: The log density before any scale that is one number.
    terms: dict[str, float]
    #: That scale, with the scale of the plates whose rows the caller picks.
    scales: dict[str, float]
    #: The same without annealing: how many times the term counts in the posterior.
    weights: dict[str, float]
    #: How many numbers are observed, and what share of all of the data they are.
    observations: int
    share: float
    #: The plate whose rows the caller picks, and their numbers if latents lie in them.
    plate: Any
    rows: Tensor | None


class Reader:
    """Runs a model at one draw of a guide, which is the same whatever rows a call shows."""

    def __init__(self, model: Callable[..., Any], parts: list[VectorGuide]) -> None:
        self.model, self.latent_dim = model, sum(part.latent_dim for part in parts)
        with seeded(0), torch.no_grad():
            draws = [pick(part.draw(part.noise(1))[0], 0) for part in parts]
        self.values = {name: value for own in draws for name, value in own.items()}
        #: Plates with a ``subsample_size``, to which the caller passes a batch all the same.
        self.unread_plates: list[str] = []

    def find_unread_plates(self, call: Call) -> None:
        sites, log = self._run(call)
        frames = (frame for site in sites for frame in site["cond_indep_stack"])
        if any(is_subsampled(f) and f.name not in log.chosen_by_caller for f in frames):
            example = {
                site["name"]: self.values.get(site["name"], site["value"])
                for site in filter(is_latent, sites)
                if not site["fn"].support.is_discrete
            }
            survey = Survey(call.of(MarkDiscrete()(self.model)), example, takes_subsets=True)
            self.unread_plates = survey.partial_plates

    @torch.no_grad()
    def read(self, call: Call, handler: Callable[[Any], Any] = lambda model: model) -> Reading:
        sites, log = self._run(call, handler)
        callers = log.chosen_by_caller.union(self.unread_plates)
        own, unannealed = _own_scales(sites)
        terms, scales, weights, plate, rows = {}, {}, {}, None, None
        for site in sites:
            name, picked = site["name"], [f for f in site["cond_indep_stack"] if f.name in callers]
            times = minibatch_scale({"cond_indep_stack": picked})
            scales[name], weights[name] = own[name] * times, unannealed[name] * times
            terms[name] = float(_log_density(site).sum(dtype=torch.float64)) / scales[name]
            for frame in picked:
                plate = frame if rows is None else plate
                rows = log.indices.get(frame.name) if is_latent(site) else rows
        data = list(filter(_is_data, sites))
        share = 1 / max((weights[site["name"]] for site in data), default=1.0)
        count = sum(max(torch.as_tensor(site["value"]).numel(), 1) for site in data)
        return Reading(terms, scales, weights, count, share, plate, rows)

    @torch.enable_grad()
    def leaves_and_steps_per_pass(self, call: Call) -> tuple[list[Tensor], float]:
        """The tensors that the model would have trained, whether or not Pyro knows of them."""
        sites = self._run(call)[0]
        waiting, seen = [_log_density(site).sum().grad_fn for site in sites], set()
        while waiting:
            if (node := waiting.pop()) is not None and node not in seen:
                seen.add(node)
                waiting += [earlier for earlier, _ in node.next_functions]
        unannealed = _own_scales(sites)[1]
        steps = max(unannealed[site["name"]] * minibatch_scale(site) for site in sites)
        return [node.variable for node in seen if hasattr(node, "variable")], steps

    def _run(
        self, call: Call, handler: Callable[[Any], Any] = lambda model: model
    ) -> tuple[list[Site], RowLog]:
        place = SetLatents(self.values, otherwise=_fixed_value, check=_if_it_fits_or_fixed)
        with seeded(0), poutine.block(), validation(False):
            with poutine.trace() as tracer, place, RowLog() as log:
                call.of(handler(self.model))()
            nodes = prune_subsample_sites(tracer.trace).nodes.values()
        return [site for site in nodes if site["type"] == "sample"], log


def _fixed_value(site: Site) -> Tensor | None:
    if site["fn"].has_enumerate_support:
        return site["fn"].enumerate_support()[0]
    return any_value(site) if has_bijection(site["fn"].support) else None


def _if_it_fits_or_fixed(site: Site, value: Tensor) -> Tensor | None:
    return _fixed_value(site) if if_it_fits(site, value) is None else value


def _log_density(site: Site) -> Tensor:
    log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    return scale_and_mask(log_prob, site["scale"], site["mask"])


def _is_data(site: Site) -> bool:
    """Unlike a deterministic site, or what a reparameteriser leaves of a latent."""
    fn, used = unwrap(site)
    return site["is_observed"] and used is not False and not isinstance(fn, Delta)


def _own_scales(sites: list[Site]) -> tuple[dict[str, float], dict[str, float]]:
    """What ``poutine.scale`` gives each site, and what it would give once any annealing is over.

    Annealing weighs the priors, the data or both by less than 1. The data may also weigh more than
    the priors, as a batch does. A scale with an entry for each row is left as it is.
    """
    numbers = {s["name"]: float(x) for s in sites if getattr(x := own_scale(s), "ndim", 0) == 0}
    of_priors = max((numbers.get(s["name"], 0.0) for s in filter(is_latent, sites)), default=0) or 1
    own = {site["name"]: numbers.get(site["name"], of_priors) for site in sites}
    of_data = max((own[site["name"]] for site in filter(_is_data, sites)), default=1.0)
    unit = 1.0 if math.isclose(of_data, 1.0) else min(of_priors, of_data)
    return own, {s["name"]: own[s["name"]] / unit if s["is_observed"] else 1.0 for s in sites}


class Reweigh(Messenger):
    """Multiplies the scales of some sites."""

    def __init__(self, factors: dict[str, float]) -> None:
        super().__init__()
        self.factors = {name: x for name, x in factors.items() if not math.isclose(x, 1.0)}

    def _pyro_sample(self, msg: Site) -> None:
        if msg["name"] in self.factors:
            msg["scale"] = msg["scale"] * self.factors[msg["name"]]
