"""Whether a model has the kind of structure that a single correlation matrix cannot follow."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torch import Tensor

from ..density.survey import InspectedModel
from ..devices import seeded
from ..model.layout import Layout
from ..model.prototype import trace_prototype
from ..model.sites import Site, is_latent, nested
from .dependence import find_graph
from .elimination import is_nearly_complete
from .held import HeldTarget
from .hubs import choose_globals
from .settings import STRUCTURE


def has_hierarchy(inspected: InspectedModel, init_loc_fn: Callable[[Site], Any]) -> bool:
    """True if several priors depend on other latents, or if the latents depend on few others."""
    followers = [s for s in inspected.sites if is_latent(s) and _follows_a_latent(s)]
    if sum(site["value"].numel() for site in followers) >= STRUCTURE.min_level:
        return True
    with seeded(0), suppress(ValueError):  # a model that the copula guides refuse
        layout = Layout(trace_prototype(inspected.run_model, init_loc_fn, [], None)[0])
        gradient = HeldTarget(inspected.run_model, layout, {}, init_loc_fn).gradient
        graph = find_graph(gradient, layout.start(), layout.sizes)
        is_global = choose_globals(graph, layout)
        count, links = int((~is_global).sum()), int((~is_global[graph.pairs]).all(0).sum())
        is_sparse = graph.complete and not is_nearly_complete(count, links)
        return count >= STRUCTURE.min_level and is_sparse and bool(links or is_global.any())
    return False


def _follows_a_latent(site: Site) -> bool:
    held = (value for fn in nested(site["fn"]) for value in vars(fn).values())
    return any(isinstance(value, Tensor) and value.requires_grad for value in held)
