"""Probe a model at widely spread values, and refuse one that a fixed vector cannot describe."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta, constraints
from pyro.infer.autoguide.utils import helpful_support_errors
from torch import Tensor

from ...util.devices import precise_sum, seeded
from ...util.limits import LIMITS
from .data_checks import (
    check_edge_of_support,
    check_masked_gradient,
    failing_gradients,
    gradient_error,
)
from .handlers import SetLatents, if_it_fits
from .sites import (
    UNAVAILABLE,
    Site,
    Values,
    is_latent,
    is_subsampled,
    nested,
    probing,
    sample_sites,
    scaled_log_prob,
    unwrap,
    validation,
)
from .supports import bijection, bounds, core_support, has_bijection, has_own_bounds, same_bounds

#: For each run: which of some prior draws each latent takes, and how many times further from their
#: median it is put. A bound may move only in a prior's tail, or only where the data take a latent.
_PROBES = [("any", 1), ("least", 1), ("most", 1), ("least", 4), ("most", 4), *[("any", 2)] * 5]
_PRIOR_DRAWS = 32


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
            _probe_run(run_model, SetLatents(otherwise=partial(value_of, *probe)), seed)
    return sorted(moving)


@torch.enable_grad()
def find_unused_entries(run_model: Callable[[], Any], first: poutine.Trace) -> Values:
    """Find each latent site's entries that a mask hides and that no other site depends on.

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
        for seed in range(LIMITS.test_points if unused else 0):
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


def _probe_run(run_model: Callable[[], Any], place: SetLatents, seed: int) -> poutine.Trace:
    with probing(seed), torch.enable_grad():
        return poutine.trace(place(run_model)).get_trace()


def _log_density(run_model: Callable[[], Any], place: SetLatents, seed: int) -> Tensor:
    """Give the log density, without the terms that the probe's values make infinite."""
    trace = _probe_run(run_model, place, seed)
    with validation(False), torch.enable_grad():
        terms = map(scaled_log_prob, sample_sites(trace))
        return torch.stack([precise_sum(x.nan_to_num(0.0, 0.0, 0.0)) for x in terms]).sum()


def check_site(site: Site) -> None:
    """Refuse a latent site that has no proper density on a support that the guide can reach."""
    name = site["name"]
    if isinstance(unwrap(site)[0], Delta):
        raise ValueError(
            f"Latent site {name!r} is a Delta, which has no density to fit. "
            f"Write it as pyro.deterministic({name!r}, value)."
        )
    try:
        with helpful_support_errors(site):
            bijection(site["fn"].support)
    except NotImplementedError as error:
        raise ValueError(
            f"Latent site {name!r} has a support with no known bijection from the real numbers. "
            "Register one with torch.distributions.biject_to, reparameterise the site, or hide it "
            f"from this guide with poutine.block(model, hide=[{name!r}])."
        ) from error
    if _is_real(site["fn"]) and unwrap(site)[1] is not False and _has_periodic_part(site["fn"]):
        raise ValueError(
            f"The prior of latent site {name!r} repeats along the whole real line, so the "
            "posterior is improper there. Draw it on one period, centred on where you expect it:\n"
            f"    {name} = pyro.sample({name!r}, Uniform(-math.pi, math.pi).mask(False))\n"
            f"    pyro.factor('{name}_prior', prior.log_prob({name}))"
        )


def _is_real(fn: Any) -> bool:
    return isinstance(core_support(fn.support), type(constraints.real))


@torch.no_grad()
def _has_periodic_part(prior: Any) -> bool:
    for fn in nested(prior):
        held = [t for t in vars(fn).values() if isinstance(t, Tensor) and t.is_floating_point()]
        if held and _is_real(fn) and not isinstance(fn, torch.distributions.Normal):
            points = [0.3, 1.3, 0.3 + math.pi, 0.3 + 2 * math.pi, 0.3 - 4 * math.pi]
            shape = fn.batch_shape + fn.event_shape
            try:
                first, *others = (fn.log_prob(held[0].new_full(shape, x)) for x in points)
            except (ValueError, RuntimeError, NotImplementedError):
                continue
            a, b, *turns = ((other - first).abs() for other in others)
            if (torch.maximum(*turns) < 0.01 * torch.maximum(a, b)).any():
                return True
    return False


def check_same_range(site: Site, first: Site) -> None:
    """Refuse a latent site whose bounds or missing entries are not those the guide was built on."""
    same = same_bounds(site["fn"].support, first["fn"].support)
    if isinstance(first["mask"], Tensor) and isinstance(site["mask"], Tensor):
        same = same and bool((site["mask"] == first["mask"]).all())
    if not same:
        raise ValueError(
            f"Latent site {site['name']!r} now has other bounds, or another obs_mask, than when "
            "the guide first saw it. Call pyro.clear_param_store() and build a new guide."
        )


def check_near_the_start(run_model: Callable[[], Any], first: poutine.Trace, is_new: bool) -> None:
    """Refuse a model whose latents' bounds move, or whose sites change or fail near its start.

    :param is_new: Whether the guide has yet to be trained. Otherwise it may only have to predict.
    """
    for name in find_moving_bounds(run_model, first):
        raise ValueError(
            f"The bounds of latent site {name!r} depend on another latent, a pyro.param or a "
            "random minibatch, but the guide needs fixed bounds. Use with_fixed_bounds(model) "
            f"in place of the model. It draws '{name}_unit' on a fixed range, and rescales it."
        )
    latents = {name: site for name, site in first.nodes.items() if is_latent(site)}
    leaves, offsets, failing = dict[str, Tensor](), dict[str, Tensor](), set(latents)

    def nudged(site: Site) -> Tensor:
        name = site["name"]
        if name not in latents or if_it_fits(site, latents[name]["value"]) is None:
            raise _changing_site_error(name)
        transform = bijection(site["fn"].support)
        start = transform.inv(latents[name]["value"]).detach()
        # The second run lies opposite the first, so each latent is seen on both sides.
        offsets[name] = -offsets.get(name, 0.1 * torch.randn_like(start))
        leaves[name] = (start + offsets[name]).requires_grad_()
        return transform(leaves[name])

    for _ in range(2):
        leaves.clear()
        # On unscaled data, even this small step can make a rate overflow.
        with torch.enable_grad(), poutine.block(), validation(False):
            sites = sample_sites(poutine.trace(SetLatents(otherwise=nudged)(run_model)).get_trace())
            for site in sites:
                check_masked_gradient(site, list(leaves.values()))
                if is_new:
                    check_edge_of_support(site)
            failing &= failing_gradients(sites, leaves) if is_new and failing else set()
        if missing := latents.keys() - leaves.keys():
            raise _changing_site_error(min(missing))
    if failing:
        raise gradient_error(failing)


def _changing_site_error(name: str) -> ValueError:
    return ValueError(
        f"Latent site {name!r} appears, disappears or changes shape between runs of the model, but "
        "the guide needs fixed sites. Always sample it from its prior, even where it is unused."
    )


def check_same_ranges(run_model: Callable[[], Any], prototype: poutine.Trace) -> None:
    """Run a model at a prototype's values, and check that its latents' ranges are unchanged."""

    def checked(site: Site) -> Tensor | None:
        first = prototype.nodes.get(site["name"])
        if first is None or if_it_fits(site, first["value"]) is None:
            return None
        check_same_range(site, first)
        return first["value"]

    with seeded(0), poutine.block(), SetLatents(otherwise=checked):
        run_model()
