"""From any guide to its parts, its draws, and the target that it is meant to fit."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer.autoguide import AutoGuideList
from pyro.poutine.guide import GuideMessenger
from torch import Tensor

from ..core.guides.vector import VectorGuide
from ..core.model.layout import Layout
from ..core.model.sites import (
    Site,
    Values,
    is_latent,
    is_subsampled,
    outer_scale,
    sample_sites,
    without_handlers,
)
from ..density.target import ModelTarget
from ..density.vectorized import stack
from ..util.numerics import chunk_sizes

_TRACES_PER_CHUNK = 100


def members(guide: Any) -> list[Any]:
    """The guides in a list of guides, or the guide itself."""
    if isinstance(guide, AutoGuideList) and type(guide).forward is AutoGuideList.forward:
        return [member for part in guide for member in members(part)]
    return [guide]


def is_plain_copula(guide: Any) -> bool:
    """Whether a call does just what ``draw`` does, which a subclass may have changed."""
    return isinstance(guide, VectorGuide) and all(
        getattr(type(guide), name) is getattr(VectorGuide, name) and name not in vars(guide)
        for name in ("forward", "sample_latent")
    )


def copula_parts(guide: Any) -> list[VectorGuide]:
    """The copula guides that make up ``guide``; empty if it has a part of another kind."""
    parts = members(guide)
    return parts if all(map(is_plain_copula, parts)) else []


def centre(parts: list[VectorGuide]) -> Values:
    return {name: value for part in parts for name, value in part.centre().items()}


def join(draws: list[tuple[Values, Tensor]]) -> tuple[Values, Tensor]:
    """The draws of independent parts as draws of the whole."""
    values = {name: value for own, _ in draws for name, value in own.items()}
    return values, sum((log_q for _, log_q in draws[1:]), draws[0][1])


def draw_in_chunks(parts: list[VectorGuide], count: int) -> Iterator[tuple[Values, Tensor]]:
    for size in chunk_sizes(count, sum(part.latent_dim for part in parts)):
        yield join([part.draw(part.noise(size)) for part in parts])


def prepare(
    model: Callable[..., Any],
    args: Any,
    kwargs: Any,
    guide: Any,
    example: Values,
    **options: Any,
) -> ModelTarget:
    """Check a model against a guide, and against the bounds that the guide was built on.

    :param example: A value for each latent site that is not summed out.
    :param options: As ``InspectedModel`` and ``LogJoint`` take them.
    """
    ours = [part for part in members(without_handlers(guide)) if isinstance(part, VectorGuide)]
    prototypes = {name: site for part in ours for name, site in part.prototype_trace.nodes.items()}
    layout = Layout.joined([part.layout for part in ours]) if copula_parts(guide) else None
    return ModelTarget(
        partial(model, *args, **kwargs), example, prototypes, layout=layout, **options
    )


class Sampler:
    """Draws from any guide, with the model's arguments bound. Use it under ``torch.no_grad()``."""

    def __init__(self, guide: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        if not callable(guide):
            raise TypeError(f"guide must be a Pyro guide, but got {type(guide).__name__}.")
        self.guide, self.call = guide, partial(guide, *args, **kwargs)
        self.parts = copula_parts(guide)
        self.first_trace = self.trace()
        #: One value for each of the model's latent sites.
        self.example = drawn_values(self.first_trace)
        if not self.example:
            raise ValueError(
                "The guide draws no latent site. Pass the model first, then the guide."
            )
        sites = [self.first_trace.nodes[name] for name in self.example]
        #: Sites of which a draw holds only some rows.
        self.subsampled = [
            s["name"] for s in sites if any(map(is_subsampled, s["cond_indep_stack"]))
        ]
        if self.parts:
            self.example, self.subsampled = centre(self.parts), []
        #: What ``poutine.scale`` around the guide multiplies it by, which draws here leave out.
        self.scale = outer_scale(sites)

    def trace(self) -> poutine.Trace:
        with poutine.block():
            trace = poutine.trace(self.call).get_trace()
        inner = without_handlers(self.guide)
        return inner.get_traces()[1] if isinstance(inner, GuideMessenger) else trace

    def chunks(self, count: int) -> Iterator[tuple[Values, Tensor]]:
        """``count`` draws in all, and their log densities."""
        if self.parts:
            yield from draw_in_chunks(self.parts, count)
            return
        for size in chunk_sizes(count, sum(value.numel() for value in self.example.values())):
            for start in range(0, size, _TRACES_PER_CHUNK):
                traces = [self.trace() for _ in range(min(_TRACES_PER_CHUNK, size - start))]
                draws = [drawn_values(trace) for trace in traces]
                if any(values.keys() != self.example.keys() for values in draws):
                    raise ValueError("The guide must draw the same sites on every run.")
                yield stack(draws), torch.stack([_unscaled_log_prob(trace) for trace in traces])


def drawn_values(trace: poutine.Trace) -> Values:
    return {
        name: site["value"]
        for name, site in trace.nodes.items()
        if is_latent(site) and not site["infer"].get("is_auxiliary")
    }


def _unscaled_log_prob(trace: poutine.Trace) -> Tensor:
    def score(site: Site) -> Tensor:
        return scale_and_mask(site["fn"].log_prob(site["value"]), mask=site["mask"]).sum()

    sites = sample_sites(trace)
    return sum(map(score, sites[1:]), score(sites[0]))
