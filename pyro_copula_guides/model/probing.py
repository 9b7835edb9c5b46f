"""Run a model at widely spread values, to see which bounds move and which entries nothing uses."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from ..devices import precise_sum, seeded
from .placing import SetLatents
from .sites import UNAVAILABLE, Site, Values, is_latent, is_subsampled, unwrap, validation
from .supports import bijection, bounds, has_bijection, has_own_bounds, same_bounds

#: For each run: which of some prior draws each latent takes, and how many times further from their
#: median it is put. A bound may move only in a prior's tail, or only where the data take a latent.
_PROBES = [("any", 1), ("least", 1), ("most", 1), ("least", 4), ("most", 4), *[("any", 2)] * 5]
_PRIOR_DRAWS = 32
#: A gradient that is zero at this many random points is taken to be zero everywhere.
_GRADIENT_PROBES = 3


def find_moving_bounds(run_model: Callable[[], Any], first: poutine.Trace) -> list[str]:
    """The latent sites whose bounds follow a latent, a parameter or a minibatch.

    :param first: A run of the model, which shows its sites and their dtypes.
    """
    latents = _continuous(first)
    watched = {n: s["fn"].support for n, s in latents.items() if has_own_bounds(s["fn"].support)}
    moving = set()

    def value_of(which: str, stretch: float, site: Site) -> Tensor | None:
        if (name := site["name"]) in watched:
            support = site["fn"].support
            is_learned = any(getattr(bound, "requires_grad", False) for bound in bounds(support))
            if is_learned or not same_bounds(support, watched[name]):
                moving.add(name)
            if name == list(watched)[-1]:
                raise poutine.NonlocalExit(site)  # the rest of the model does not matter here
        return _spread_value(site, latents[name], which, stretch) if name in latents else None

    for seed, probe in enumerate(_PROBES if watched else []):
        # A model may well fail this far out. One that always does is reported when it is run.
        with suppress(Exception):
            _run(run_model, SetLatents(otherwise=partial(value_of, *probe)), seed)
    return sorted(moving)


@torch.enable_grad()
def find_unused_entries(run_model: Callable[[], Any], first: poutine.Trace) -> Values:
    """For each latent site, the entries that a mask hides and that no other site depends on.

    A masked entry that something does depend on has a flat prior, as it has for Pyro.
    """
    latents = _continuous(first)
    unused = {name: hidden for name, s in latents.items() if (hidden := _hidden(s)) is not None}

    def value_of(site: Site) -> Tensor | None:
        return (
            _spread_value(site, latents[site["name"]], "any", 0.5)
            if site["name"] in latents
            else None
        )

    # Without a gradient to go by, every masked entry stays as it is.
    with suppress(RuntimeError, ValueError):
        for seed in range(_GRADIENT_PROBES if unused else 0):
            place = SetLatents(otherwise=value_of)
            total = _log_density(run_model, place, seed)
            total = total + sum(0 * place.given[name].sum() for name in unused)
            gradients = torch.autograd.grad(total, [place.given[name] for name in unused])
            for (name, hidden), gradient in zip(unused.items(), gradients, strict=True):
                unused[name] = hidden & ~gradient.reshape(*hidden.shape, -1).nan_to_num(1.0).any(-1)
        # A threshold uses an entry without giving it a gradient.
        return {
            n: x for n, x in unused.items() if x.any() and _is_free(run_model, place.given, n, x)
        }
    return {}


def _is_free(run_model: Callable[[], Any], values: Values, name: str, entries: Tensor) -> bool:
    def moved(which: str, site: Site, value: Tensor) -> Tensor:
        if site["name"] != name:
            return value
        is_moved = entries.reshape(entries.shape + (1,) * (value.dim() - entries.dim()))
        return _spread_value(site, {"value": value}, which, 4).where(is_moved, value)

    places = (SetLatents(values, check=partial(moved, which)) for which in ("least", "most"))
    low, high = (_log_density(run_model, place, 0).detach() for place in places)
    return bool(torch.isclose(low, high, rtol=1e-6, atol=1e-6, equal_nan=True))


def _continuous(trace: poutine.Trace) -> dict[str, Site]:
    sites = filter(is_latent, trace.nodes.values())
    return {site["name"]: site for site in sites if has_bijection(site["fn"].support)}


def _hidden(site: Site) -> Tensor | None:
    """``prior.mask(False)`` is how a flat prior is written, so that hides nothing."""
    prior, used = unwrap(site)
    is_masked = isinstance(used, Tensor) or site["mask"] is False
    if (
        not is_masked
        or not site["value"].numel()
        or any(map(is_subsampled, site["cond_indep_stack"]))
    ):
        return None
    shape = site["value"].shape[: site["value"].dim() - prior.event_dim]
    return ~torch.as_tensor(used, device=site["value"].device).expand(shape)


def _spread_value(site: Site, first: Site, which: str, stretch: float) -> Tensor:
    """It has a gradient, so that dependence shows even where no value changes."""
    prior, like = unwrap(site)[0], first["value"]
    transform = bijection(prior.support)
    shape = transform.inverse_shape(site["fn"].shape())
    count = _PRIOR_DRAWS if which != "any" else 3
    draws = torch.randn(count, *shape, dtype=like.dtype, device=like.device)
    with suppress(*UNAVAILABLE), torch.no_grad():
        own = transform.inv(site["fn"].sample([count])).to(like)
        draws = own.where(own.isfinite(), draws)
    chosen = {"any": draws[0], "least": draws.amin(0), "most": draws.amax(0)}[which]
    middle = draws.mean(0) if which == "any" else draws.median(0).values
    return transform(middle.lerp(chosen, stretch).requires_grad_()).to(like.dtype)


def _run(run_model: Callable[[], Any], place: SetLatents, seed: int) -> poutine.Trace:
    with seeded(seed), validation(False), torch.enable_grad(), poutine.block():
        with poutine.trace() as tracer, place:
            run_model()
        return prune_subsample_sites(tracer.trace)


def _log_density(run_model: Callable[[], Any], place: SetLatents, seed: int) -> Tensor:
    """Terms that the probe's values make infinite are left out."""
    trace = _run(run_model, place, seed)
    with validation(False), torch.enable_grad():
        trace.compute_log_prob()
        terms = [site["log_prob"] for site in trace.nodes.values() if site["type"] == "sample"]
        return torch.stack([precise_sum(x.nan_to_num(0.0, 0.0, 0.0)) for x in terms]).sum()
