"""Latents that a guide leaves out because nothing else depends on them, as a forecast's are."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..core.model.handlers import SetLatents, first_of_support
from ..core.model.sites import Site, Values, is_latent, probing, sample_sites, scaled_log_prob
from ..util.limits import LIMITS


class HideIdle(Messenger):
    """Gives these sites fixed values, and keeps them out of the density."""

    def __init__(self, values: Values) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: Site) -> None:
        if msg["name"] in self.values:
            msg["value"], msg["done"], msg["stop"] = self.values[msg["name"]], True, True


def without_idle_latents(
    model: Callable[..., Any], args: Any, kwargs: Any, drawn: Values
) -> Callable[..., Any]:
    """The model without the latents that :func:`idle_latents` finds."""
    idle = idle_latents(model, args, kwargs, drawn)
    return HideIdle(idle)(model) if idle else model


def idle_latents(model: Callable[..., Any], args: Any, kwargs: Any, drawn: Values) -> Values:
    """A value for each latent that a guide leaves out, if other draws of them change nothing.

    Such latents integrate to 1, so the posterior of the rest is as it was.

    :param drawn: A value for each of the guide's own sites.
    """

    def run(seed: int, held: Callable[[Site], Tensor | None]) -> tuple[Values, Values]:
        with probing(seed), torch.no_grad():
            place = SetLatents(drawn, otherwise=held)
            sites = sample_sites(poutine.trace(place(model)).get_trace(*args, **kwargs))
            left_out = {s["name"]: s["value"] for s in sites if _is_left_out(s, place.given)}
            others = (site for site in sites if left_out and site["name"] not in left_out)
            return left_out, {site["name"]: scaled_log_prob(site) for site in others}

    # If something depends on them, that may be due only to those that can be summed out.
    for held in (first_of_support, _first_if_finite):
        left_out, first = run(0, held)
        if not left_out:
            break
        reruns = (run(seed, held)[1] for seed in range(1, LIMITS.reruns))
        if all(torch.equal(x, first[name]) for terms in reruns for name, x in terms.items()):
            return left_out
    return {}


def _first_if_finite(site: Site) -> Tensor | None:
    return site["fn"].enumerate_support()[0] if site["fn"].has_enumerate_support else None


def _is_left_out(site: Site, given: Collection[str]) -> bool:
    return is_latent(site) and site["name"] not in given
