"""From a model to its structure: probe its density, and choose the globals."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..core.model.handlers import SetLatents
from ..core.model.layout import Layout
from ..core.model.minibatches import Rows, UseRows
from ..core.model.prototype import trace_prototype
from ..core.model.sites import Site, Values, is_latent, nested, site_size
from ..density.inspection import InspectedModel
from ..density.log_joint import summed_log_density
from ..density.target import Target
from ..density.vectorized import Vectorized
from ..modes.starts import SCALES, scale_peaks
from ..util.devices import precise, seeded
from ..util.limits import LIMITS
from ..util.numerics import chunk_sizes
from ..util.work import OutOfWork
from .dependence import Dependence, Graph, find_graph, find_shrinkages, rough_fit, warn_of_a_cut
from .settings import STRUCTURE
from .structure import Structure, is_nearly_complete

#: A hub has at least this share of all latents as neighbours, and twice the usual number.
_HUB_SHARE = 0.05


class HeldTarget(Target):
    """The minibatch, any noise, and the latents outside the layout stay the same in every call.

    :param rows: Rows to use for some of the plates.
    :param init_loc_fn: Places the latents that other guides draw.
    """

    def __init__(
        self,
        run_model: Callable[[], Any],
        layout: Layout,
        rows: Rows,
        init_loc_fn: Callable[[Site], Any],
    ) -> None:
        super().__init__()
        self.run_model, self.layout, start = run_model, layout, layout.start()

        def any_value(site: Site) -> Tensor:
            is_discrete = site["fn"].support.is_discrete
            return (site["fn"].sample() if is_discrete else init_loc_fn(site)).detach()

        others = SetLatents(otherwise=any_value)
        with seeded(0), poutine.block(), poutine.trace() as tracer, others, UseRows(rows):
            poutine.condition(run_model, layout.constrain(start))()
        sites = {n: site for n, site in tracer.trace.nodes.items() if site["type"] == "sample"}
        self._held = others.given
        self._rows = {name: s["value"] for name, s in sites.items() if _is_pyros_choice(s)} | rows
        self.size = sum(map(site_size, sites.values()))
        #: Summing out a discrete site links latents that no single one of its values does.
        self.hides_links = any(sites[name]["fn"].support.is_discrete for name in self._held)
        failed = {"total": precise(start.new_full((), math.nan))}
        self._vectorized = Vectorized(self._one, if_failed=failed)

    def gradient(self, points: Tensor) -> Tensor:
        """Give the gradient, or NaN where the model fails."""
        log_density, gradient = self(points)
        return gradient + 0 * log_density.to(gradient.dtype).unsqueeze(-1)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        chunks = points.split(chunk_sizes(len(points), self.size, for_cache=True))
        log_densities, gradients = zip(*map(super().__call__, chunks), strict=True)
        return torch.cat(log_densities), torch.cat(gradients)

    def _one(self, values: Values, rows: Rows) -> Values:
        model = UseRows(self._rows)(poutine.condition(self.run_model, values | self._held))
        with seeded(0):
            return {"total": summed_log_density(model)}

    def _log_joint_at(self, values: Values, *, with_gradient: bool) -> Tensor:
        return self._vectorized(values, {})["total"]


def _is_pyros_choice(site: Site) -> bool:
    return site_is_subsample(site) and site["fn"].subsample_size is not None


def _no_links(layout: Layout) -> Graph:
    none = torch.zeros(2, 0, dtype=torch.long, device="cpu")
    return Graph(sum(layout.sizes), none, none[0].double(), [], complete=False)


def no_structure(layout: Layout) -> Structure:
    """Give the structure in which all latents are independent."""
    graph = _no_links(layout)._replace(complete=True)
    return Structure.find(graph, torch.zeros(graph.size, dtype=torch.bool, device="cpu"), layout)


def find_structure(
    run_model: Callable[[], Any],
    all_rows: Layout,
    rows: Rows,
    init_loc_fn: Callable[[Site], Any],
    global_sites: list[str] | None = None,
) -> Structure:
    """Probe the model on one minibatch. The caller's random state is left alone.

    If a budget runs out, it gives the structure that it has found by then.

    :param init_loc_fn: Places the latents that other guides draw.
    :param global_sites: The user's choice of globals, if there is one.
    """
    layout = all_rows.with_rows(rows)
    graph = _no_links(layout)
    with seeded(0):
        target = HeldTarget(run_model, layout, rows, init_loc_fn)
        choose = partial(_choose, layout, global_sites, target.hides_links)
        try:
            graph = find_graph(target.gradient, layout.start(), layout.sizes)
        except OutOfWork:
            warn_of_a_cut()
        graph, is_global = choose(graph)
        structure = Structure.find(graph, is_global, layout)
        is_small = (
            max(layout.sizes) < STRUCTURE.max_neighbours and graph.size <= STRUCTURE.max_globals
        )
        # Where links hold all of the dependence, its strength makes no difference.
        is_settled = structure.complete and not _has_collapsed_scale(graph, layout)
        if not (is_small or layout.num_rows or is_settled):
            with suppress(OutOfWork):
                return _near_the_posterior(target, structure, choose)
    return structure


def _near_the_posterior(
    target: HeldTarget, at_start: Structure, choose: Callable[..., tuple[Graph, Tensor]]
) -> Structure:
    """The structure at a rough fit, where the strength of each dependence can be measured."""
    layout = target.layout
    near = rough_fit(target, layout.start())
    peaks = [peak for peak in scale_peaks(target, near, near, target.size) if peak.gain > 0]
    near = (peaks[0].normals if peaks else near).rows(0)
    graph = find_graph(target.gradient, near.loc, layout.sizes, near.scale)
    if at_start.complete and Structure.find(*choose(graph), layout).complete:
        return at_start
    curvature = Dependence.of(target, near) if graph.size <= LIMITS.max_hessian else None
    graph, is_global = choose(graph, curvature.is_scale() if curvature else None)
    is_large = graph.size > LIMITS.max_dense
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


def _has_collapsed_scale(graph: Graph, layout: Layout) -> bool:
    """One that is tiny where the guide starts, or has no effect there, hides links."""
    sizes = zip(layout.sites, layout.sizes, strict=True)
    is_scale = layout.for_each_latent(
        [not s.is_real and n <= SCALES.max_site_size for s, n in sizes]
    )
    is_idle = is_scale.clone()
    is_idle[graph.pairs[0]] = is_idle[graph.hubs] = False
    return bool((is_idle | (is_scale & (layout.start().cpu() < math.log(SCALES.tiny)))).any())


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
    if chosen.sum() > LIMITS.max_dense:
        raise ValueError(
            f"global_sites has {int(chosen.sum())} latents, but the most is "
            f"{LIMITS.max_dense}. Leave out the large sites, and raise rank instead."
        )
    return chosen


def choose_globals(graph: Graph, layout: Layout, is_scale: Tensor | None = None) -> Tensor:
    """Whether each latent is a global: first the scales, then hubs and other parents.

    :param is_scale: Real latents that are known to set the spread of others. Bounded ones, such
        as positive scales and correlations, are taken to do so.
    """
    site = layout.for_each_latent(range(len(layout.sites)))
    is_real = layout.real_latents()
    is_small = site.bincount()[site] < STRUCTURE.min_level
    unlisted = torch.zeros_like(is_real)
    unlisted[graph.hubs] = True

    degree = _count_neighbours(graph, torch.ones_like(unlisted))
    usual, share = int(degree.median()), _HUB_SHARE * graph.size
    hubs = degree >= max(STRUCTURE.min_level - 1, 2 * usual, share)
    hubs &= ~(is_real & ~is_small & _split_their_children(graph, site, hubs))
    hubs &= bool((hubs | unlisted).sum() <= STRUCTURE.max_globals)

    # The scale of a small upper level is no hub, but it has few peers and several children.
    may_scale = ~is_real if is_scale is None else ~is_real | is_scale
    children = _count_neighbours(graph, ~unlisted & ~(may_scale & (is_small | hubs)))
    scales = may_scale & (is_small | hubs) & (children >= STRUCTURE.min_level - 1)
    scales = _strongest(scales, children, STRUCTURE.max_globals - len(graph.hubs))

    children = _count_neighbours(graph, ~(unlisted | hubs | scales))
    parents = is_small & (children >= STRUCTURE.min_level - 1)
    if is_scale is not None and graph.size <= LIMITS.max_dense:
        # An intercept is better off in the matrix, where its spread can follow the scales.
        parents &= 2 * children < (~scales).sum()
    others = (hubs | parents) & ~scales
    # Effects must come after their scale, or their spread could not follow it.
    is_childless = scales & (_count_neighbours(graph, ~(unlisted | scales | others)) == 0)
    others &= (_count_neighbours(graph, is_childless) == 0) | ~is_real
    room = STRUCTURE.max_globals - int((unlisted | scales).sum())
    return unlisted | scales | _strongest(others & ~unlisted, degree, room)


def _count_neighbours(graph: Graph, counted: Tensor) -> Tensor:
    return graph.pairs[0, counted[graph.pairs[1]]].bincount(minlength=graph.size)


def _strongest(candidates: Tensor, strength: Tensor, room: int) -> Tensor:
    """Keep the strongest that fit. Equals are taken or left together."""
    if candidates.sum() <= room:
        return candidates
    return candidates & (strength > strength[candidates].topk(room + 1).values[-1])


def _split_their_children(graph: Graph, site: Tensor, hubs: Tensor) -> Tensor:
    """Say whether they are as regions to their schools, which a link serves better."""
    parent, child = graph.pairs[:, hubs[graph.pairs[0]] & ~hubs[graph.pairs[1]]]
    keys, counts = (site[parent] * graph.size + child).unique(return_counts=True)
    kinds = int(site.max()) + 1
    shared = (keys[counts > 1] // graph.size).bincount(minlength=kinds)
    return (2 * shared < (keys // graph.size).bincount(minlength=kinds))[site]


def has_hierarchy(inspected: InspectedModel, init_loc_fn: Callable[[Site], Any]) -> bool:
    """Say whether several priors depend on other latents, or the latents on few others."""
    followers = [s for s in inspected.sites if is_latent(s) and follows_a_latent(s)]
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


def follows_a_latent(site: Site) -> bool:
    held = (value for fn in nested(site["fn"]) for value in vars(fn).values())
    return any(isinstance(value, Tensor) and value.requires_grad for value in held)
