"""Refuse the models for which one joint distribution over fixed sites would be wrong."""

from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide.utils import helpful_support_errors
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .supports import bijection, bounds

Site = dict[str, Any]

_NUM_PROBES = 2


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"] and not site_is_subsample(site)


class FixedRows(Messenger):
    """Notes the plates whose rows the caller picks or reorders with ``subsample=``."""

    def __init__(self) -> None:
        super().__init__()
        self.chosen_by_caller: set[str] = set()

    def _pyro_sample(self, msg: Site) -> None:
        if site_is_subsample(msg) and msg["value"] is not None:
            rows = torch.as_tensor(msg["value"], device="cpu")
            if len(rows) != msg["fn"].size or (rows != torch.arange(len(rows), device="cpu")).any():
                self.chosen_by_caller.add(msg["name"])


def check_site(site: Site, plates_chosen_by_caller: set[str]) -> None:
    """Refuse a latent site that is subsampled or has no bijection, such as a discrete one."""
    name = site["name"]
    for frame in site["cond_indep_stack"]:
        if frame.size != (frame.full_size or frame.size) or frame.name in plates_chosen_by_caller:
            raise ValueError(
                f"Latent site {name!r} is inside the subsampled plate {frame.name!r}, but a copula "
                "guide draws all of its latents at once. Give that site its own guide:\n"
                "    guide = AutoGuideList(model)\n"
                f"    guide.append(AutoGaussianCopula(poutine.block(model, hide=[{name!r}])))\n"
                f"    guide.append(AutoNormal(poutine.block(model, expose=[{name!r}])))\n"
                "If you pass the indices as subsample=..., also give AutoGuideList a create_plates "
                "function that builds the plate from them. "
                "With no other latent, use AutoNormal alone."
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


def check_fixed_supports(run_model: Callable[[], Any], latents: dict[str, Site]) -> None:
    """Rerun the model near its start, and refuse it if its sites or their bounds move."""
    for _ in range(_NUM_PROBES):
        with torch.enable_grad(), poutine.block(), _Probe(latents) as probe:
            run_model()
        if missing := latents.keys() - probe.seen:
            raise _changing_site_error(min(missing))


class _Probe(Messenger):
    """Gives each latent a nudged value, with a gradient, so that dependence shows either way."""

    def __init__(self, latents: dict[str, Site]) -> None:
        super().__init__()
        self.latents = latents
        self.seen: set[str] = set()

    def _pyro_sample(self, msg: Site) -> None:
        if not is_latent(msg):
            return
        name, fn = msg["name"], msg["fn"]
        first = self.latents.get(name)
        if first is None or fn.batch_shape + fn.event_shape != first["value"].shape:
            raise _changing_site_error(name)
        if any(map(_moved, bounds(fn.support), bounds(first["fn"].support))):
            raise ValueError(
                f"The bounds of latent site {name!r} depend on another latent, a pyro.param or a "
                "random minibatch, but the guide needs fixed bounds. Draw it on a fixed range and "
                "rescale it. For Uniform(low, high):\n"
                f"    unit = pyro.sample('{name}_unit', Uniform(0.0, 1.0))\n"
                f"    {name} = pyro.deterministic({name!r}, low + (high - low) * unit)"
            )
        self.seen.add(name)
        transform = bijection(fn.support)
        start = transform.inv(first["value"]).detach()
        msg["value"] = transform((start + 0.1 * torch.randn_like(start)).requires_grad_())


def _moved(bound: Tensor | float, first: Tensor | float) -> bool:
    if isinstance(bound, Tensor):
        return bound.requires_grad or bool((bound != first).any())
    return bound != first


def _changing_site_error(name: str) -> ValueError:
    return ValueError(
        f"Latent site {name!r} appears, disappears or changes shape between runs of the model, but "
        "the guide needs fixed sites. Always sample it from its prior, even where it is unused."
    )
