"""The checks that every verdict shares, however its draws were made."""

import torch
from pyro import poutine
from torch import Tensor

from ..density.target import ModelTarget
from ..density.vectorized import Vectorized, concatenate
from ..model.layout import Layout
from ..model.minibatches import Rows, first_rows
from ..model.placing import SetLatents, first_of_support
from ..model.sites import Values
from ..model.supports import bounds_differ, has_own_bounds
from ..numerics import chunk_sizes
from .settings import VERDICT

_MAX_PLAIN_RUNS = 64


def find_faults(target: ModelTarget, latent: Tensor) -> list[str]:
    """What is wrong with the model or its dtype at these unconstrained draws."""
    some = latent[: next(chunk_sizes(len(latent), target.size))]
    found = [cut_off_by_dtype(target.layout, some)]
    if fault := target.find_fault(target.constrain(some), torch.zeros(len(some)), {}):
        found.append(f"The model is invalid at some draws. {fault}")
    found += [
        f"The bounds of latent site {name!r} are not the same at all draws, so part of its "
        "posterior may be cut off. Draw it on one fixed range, and rescale it."
        for name in sites_with_other_bounds(target, latent)
    ]
    return [problem for problem in found if problem]


def sites_with_other_bounds(target: ModelTarget, latent: Tensor) -> list[str]:
    """Probing can miss a bound that moves only where the posterior has turned out to lie."""
    own = {site.name: site.support for site in target.layout.sites if site.row_plate is None}
    own = {name: support for name, support in own.items() if has_own_bounds(support)}
    rows = first_rows(target.minibatched)

    def compare(values: Values, _: Rows) -> Values:
        model = target.conditioned(target.cut_to_rows(values, rows), rows)
        nodes = poutine.trace(SetLatents(otherwise=first_of_support)(model)).get_trace().nodes
        return {name: bounds_differ(nodes[name]["fn"].support, own[name]) for name in own}

    if not own:
        return []
    vectorized = Vectorized(compare, dict.fromkeys(own, latent.new_zeros((), dtype=torch.bool)))
    # Draw by draw, those with the most extreme latents must do.
    if target.loop_reason:
        latent = latent[torch.cat([latent.argmin(0), latent.argmax(0)])[:_MAX_PLAIN_RUNS]]
    chunks = latent.split(list(chunk_sizes(len(latent), target.size)))
    found = concatenate([vectorized(target.constrain(chunk), {}) for chunk in chunks])
    return [name for name, differs in found.items() if differs.any()]


def cut_off_by_dtype(layout: Layout, latent: Tensor) -> str:
    """Why these unconstrained draws cannot be trusted, or an empty string."""
    for name, share in layout.stopped_shares(latent).items():
        if share > VERDICT.max_share_at_limit + 2 / len(latent):
            return (
                f"Site {name!r} often reaches the end of what its dtype can hold, so part of its "
                "posterior is cut off. Use float64, or a less extreme prior."
            )
    return ""
