"""Draws from a guide with their log density: batched for ours, one by one for any other."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList
from pyro.poutine.guide import GuideMessenger
from torch import Tensor

from ..model.checks import is_latent
from ..model.vectorized import Values, stack
from ..numerics import chunk_sizes
from .base import AutoCopula

_TRACES_PER_CHUNK = 100


def copula_parts(guide: Any) -> list[AutoCopula]:
    """The copula guides that make up ``guide``; empty if it has a part of another kind."""
    parts = list(guide) if isinstance(guide, AutoGuideList) else [guide]
    return parts if all(isinstance(part, AutoCopula) for part in parts) else []


def draw(parts: list[AutoCopula], noises: list[Tensor], gradient: str) -> tuple[Values, Tensor]:
    """The sites' values for each row of noise, and the guide's log density of them."""
    values: Values = {}
    log_q: Any = 0.0
    for part, noise in zip(parts, noises, strict=True):
        posterior = part.get_posterior()
        posterior.gradient = gradient
        latent = posterior.from_noise(noise)
        own, log_det = part._layout.constrain_with_log_det(latent)
        values |= own
        log_q = log_q + posterior.score_parts(latent).log_prob - log_det
    return values, log_q


class Sampler:
    """Any guide, with the model's arguments bound. Use it under ``torch.no_grad()``."""

    def __init__(self, guide: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        if not callable(guide):
            raise TypeError(f"guide must be a Pyro guide, but got {type(guide).__name__}.")
        self.guide, self.args, self.kwargs = guide, args, kwargs
        self.first_trace = self.trace()
        #: One value for each of the model's latent sites.
        self.example = _values(self.first_trace)
        if not self.example:
            raise ValueError(
                "The guide draws no latent site. Pass the model first, then the guide."
            )
        #: Sites of which one run draws only some rows.
        self.subsampled = [
            name
            for name in self.example
            for frame in self.first_trace.nodes[name]["cond_indep_stack"]
            if frame.size < (frame.full_size or 0)
        ]

    def trace(self) -> poutine.Trace:
        with poutine.block():
            trace = poutine.trace(self.guide).get_trace(*self.args, **self.kwargs)
        inner = poutine.unwrap(self.guide)
        return inner.get_traces()[1] if isinstance(inner, GuideMessenger) else trace

    def chunks(self, count: int) -> Iterator[tuple[Values, Tensor]]:
        """``count`` draws in all, and their log densities."""
        parts = copula_parts(self.guide)
        for size in chunk_sizes(count, sum(value.numel() for value in self.example.values())):
            if parts:
                yield draw(parts, [p.get_posterior().base.noise([size]) for p in parts], "total")
                continue
            for start in range(0, size, _TRACES_PER_CHUNK):
                traces = [self.trace() for _ in range(min(_TRACES_PER_CHUNK, size - start))]
                draws = [_values(trace) for trace in traces]
                if any(values.keys() != self.example.keys() for values in draws):
                    raise ValueError("The guide must draw the same sites on every run.")
                yield stack(draws), torch.stack([trace.log_prob_sum() for trace in traces])


def _values(trace: poutine.Trace) -> Values:
    return {
        name: site["value"]
        for name, site in trace.nodes.items()
        if is_latent(site) and not site["infer"].get("is_auxiliary")
    }
