"""Refuse the models for which one joint distribution over fixed sites would be wrong."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Delta, constraints
from pyro.infer.autoguide.utils import helpful_support_errors
from torch import Tensor

from ..devices import seeded
from .placing import SetLatents, if_it_fits
from .probing import find_moving_bounds
from .sites import Site, Values, is_latent, nested, sample_sites, unwrap
from .supports import bijection, core_support, same_bounds

_NUM_PROBES = 2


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


def check_masked_gradient(site: Site, leaves: list[Tensor]) -> None:
    """Refuse NaN under a mask: it leaves the density right and turns its gradient into NaN."""
    if not (site["is_observed"] and isinstance(unwrap(site)[1], Tensor)):
        return
    try:
        log_prob = site["fn"].log_prob(site["value"])
    except ValueError:  # Pyro's own validation will say the same when it scores the site
        return
    if log_prob.requires_grad and leaves:
        used = torch.as_tensor(True if site["mask"] is None else site["mask"], device="cpu")
        total = torch.where(used.to(log_prob.device), log_prob, 0.0).sum()
        gradients = torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)
        if total.isfinite() and any(gradient.isnan().any() for gradient in gradients):
            raise ValueError(
                f"Site {site['name']!r} has NaN or infinite data under its mask, which makes every "
                "gradient NaN. Fill the masked values with valid ones, as with data.nan_to_num()."
            )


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


def check_fixed_supports(run_model: Callable[[], Any], first: poutine.Trace) -> None:
    """Refuse a model whose latents' bounds move, or whose sites change near its start."""
    for name in find_moving_bounds(run_model, first):
        raise ValueError(
            f"The bounds of latent site {name!r} depend on another latent, a pyro.param or a "
            "random minibatch, but the guide needs fixed bounds. Use with_fixed_bounds(model) "
            f"in place of the model. It draws '{name}_unit' on a fixed range, and rescales it."
        )
    latents = {name: site for name, site in first.nodes.items() if is_latent(site)}
    leaves: Values = {}

    def nudged(site: Site) -> Tensor:
        if (name := site["name"]) not in latents or if_it_fits(
            site, latents[name]["value"]
        ) is None:
            raise _changing_site_error(name)
        transform = bijection(site["fn"].support)
        start = transform.inv(latents[name]["value"]).detach()
        leaves[name] = (start + 0.1 * torch.randn_like(start)).requires_grad_()
        return transform(leaves[name])

    for _ in range(_NUM_PROBES):
        leaves.clear()
        with torch.enable_grad(), poutine.block():
            trace = poutine.trace(SetLatents(otherwise=nudged)(run_model)).get_trace()
            for site in sample_sites(trace):
                check_masked_gradient(site, list(leaves.values()))
        if missing := latents.keys() - leaves.keys():
            raise _changing_site_error(min(missing))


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
