"""From a model to its structure."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..model.layout import Layout
from ..model.minibatches import Rows
from ..model.sites import Site
from ..numerics import seeded
from .dependence import find_graph
from .gradient import Gradient
from .hubs import choose_globals
from .settings import STRUCTURE
from .structure import Structure


def find_structure(
    run_model: Callable[[], Any],
    all_rows: Layout,
    rows: Rows,
    init_loc_fn: Callable[[Site], Any],
    global_sites: list[str] | None = None,
) -> Structure:
    """Probe the model on one minibatch. The caller's random state is left alone.

    :param init_loc_fn: Places the latents that other guides draw.
    :param global_sites: The user's choice of globals, if there is one.
    """
    layout = all_rows.with_rows(rows)
    with seeded(0):
        gradient = Gradient(run_model, layout, rows, init_loc_fn)
        graph = find_graph(gradient, layout.start())
    shared, _ = layout.positions()
    if global_sites is not None:
        is_global = _named_globals(global_sites, layout)
    elif layout.num_rows and len(shared) <= STRUCTURE.max_globals:
        # One minibatch does not show all that the rows depend on.
        is_global = torch.ones(graph.size, dtype=torch.bool, device="cpu")
    else:
        is_global = choose_globals(graph, layout)
    is_global = torch.zeros_like(is_global).index_copy(0, shared, is_global[shared])
    hides_links = gradient.hides_links or not is_global[graph.hubs].all()
    graph = graph._replace(complete=graph.complete and not hides_links)
    return Structure.find(graph, is_global, layout)


def _named_globals(names: list[str], layout: Layout) -> Tensor:
    allowed = [site.name for site in layout.sites if site.row_plate is None]
    if unknown := [name for name in names if name not in allowed]:
        raise ValueError(
            f"global_sites has {unknown}, but the latent sites outside subsampled plates are "
            f"{allowed}."
        )
    chosen = layout.for_each_latent([site.name in names for site in layout.sites])
    if chosen.sum() > STRUCTURE.max_dense:
        raise ValueError(
            f"global_sites has {int(chosen.sum())} latents, but the most is "
            f"{STRUCTURE.max_dense}. Leave out the large sites, and raise rank instead."
        )
    return chosen
