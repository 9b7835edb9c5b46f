"""From a model to its structure."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..devices import seeded
from ..model.layout import Layout
from ..model.minibatches import Rows
from ..model.sites import Site
from ..modes.scales import scale_peaks
from ..modes.settings import SCALES
from .curvature import Dependence, find_shrinkages, rough_fit
from .dependence import Graph, find_graph
from .held import HeldTarget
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
        target = HeldTarget(run_model, layout, rows, init_loc_fn)
        choose = partial(_choose, layout, global_sites, target.hides_links)
        graph, is_global = choose(find_graph(target.gradient, layout.start(), layout.sizes))
        structure = Structure.find(graph, is_global, layout)
        # Where links hold all of the dependence, its strength makes no difference.
        is_small = (
            max(layout.sizes) < STRUCTURE.max_neighbours and graph.size <= STRUCTURE.max_globals
        )
        if (
            is_small
            or layout.num_rows
            or (structure.complete and not _has_idle_scale(graph, layout))
        ):
            return structure
        near = rough_fit(target, layout.start())
        peaks = [peak for peak in scale_peaks(target, near, near, target.size) if peak.gain > 0]
        if structure.complete and not peaks:
            return structure
        near = (peaks[0].normals if peaks else near).rows(0)
        graph = find_graph(target.gradient, near.loc, layout.sizes, near.scale)
        curvature = Dependence.of(target, near) if graph.size <= 2 * STRUCTURE.max_turned else None
    graph, is_global = choose(graph, curvature.is_scale() if curvature else None)
    is_large = graph.size > STRUCTURE.max_dense
    parents: dict[int, int] = {}
    axes: dict[str, Tensor] = {}
    is_free = ~is_global
    if curvature is not None and is_global.any():
        parents = curvature.parents(is_global, layout)
        is_free[[*parents, *parents.values()]] = False
        axes = curvature.axes(near.scale, is_global, is_free, layout)
        is_turned = layout.for_each_latent([site.name in axes for site in layout.sites])
        kept = ~is_turned[graph.pairs].any(0)
        graph = graph._replace(
            pairs=graph.pairs[:, kept], strength=graph.strength[kept], complete=False
        )
        is_free &= ~is_turned
    return replace(
        Structure.find(graph, is_global, layout, STRUCTURE.min_link if is_large else math.inf),
        axes={name: matrix.round(decimals=4).tolist() for name, matrix in axes.items()},
        leaders=[list(pair) for pair in parents.items()],
        squeezes=find_shrinkages(target, near, is_free) if is_large else {},
    )


def _has_idle_scale(graph: Graph, layout: Layout) -> bool:
    """One that nothing seems to depend on may only be too small where the guide starts."""
    sizes = zip(layout.sites, layout.sizes, strict=True)
    is_idle = layout.for_each_latent(
        [not s.is_real and n <= SCALES.max_site_size for s, n in sizes]
    )
    is_idle[graph.pairs[0]] = is_idle[graph.hubs] = False
    return bool(is_idle.any())


def _choose(
    layout: Layout,
    global_sites: list[str] | None,
    hides_links: bool,
    graph: Graph,
    is_scale: Tensor | None = None,
) -> tuple[Graph, Tensor]:
    """The globals, and the graph with a note of whether they and its pairs leave anything out."""
    shared, _ = layout.positions()
    if global_sites is not None:
        is_global = _named_globals(global_sites, layout)
    elif layout.num_rows and len(shared) <= STRUCTURE.max_globals:
        # One minibatch does not show all that the rows depend on.
        is_global = torch.ones(graph.size, dtype=torch.bool, device="cpu")
    else:
        is_global = choose_globals(graph, layout, is_scale)
    is_global = torch.zeros_like(is_global).index_copy(0, shared, is_global[shared])
    is_whole = not hides_links and bool(is_global[[*graph.hubs, *graph.diffuse]].all())
    return graph._replace(complete=graph.complete and is_whole), is_global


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
