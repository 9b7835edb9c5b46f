"""Run the model at each draw, and put what its sites hold in the order of all of the data."""

from collections.abc import Callable

import torch
from pyro import poutine
from pyro.distributions import Dirichlet, DirichletMultinomial
from torch import Tensor
from torch.distributions import Multinomial

from ..core.model.minibatches import Cover, Rows, cover
from ..core.model.sites import Site, Values, is_subsampled, plate_axes, rows_of, unwrap
from ..util.devices import seeded
from ..util.numerics import agree
from .inspection import InspectedModel
from .vectorized import Vectorized, collect, count_draws, sample_from

Reader = Callable[[Site], Tensor]


def site_value(site: Site) -> Tensor:
    return torch.as_tensor(site["value"])


def replicate(site: Site) -> Tensor:
    """A new observation, given the draw and any real observations that came before it."""
    fn = unwrap(site)[0]
    if isinstance(fn, Multinomial):
        return _with_own_totals(fn.probs, site_value(site))
    if isinstance(fn, DirichletMultinomial):
        concentration = torch.broadcast_tensors(fn.concentration, site_value(site))[0]
        return _with_own_totals(sample_from(Dirichlet(concentration)), site_value(site))
    return sample_from(site["fn"].expand(rows_of(site)))


def _with_own_totals(shares: Tensor, counts: Tensor) -> Tensor:
    """Multinomial draws with the totals of these counts. torch's have one total for all rows."""
    shares, counts = torch.broadcast_tensors(shares, counts.to(shares.dtype))
    chances = (shares / shares.flip(-1).cumsum(-1).flip(-1)).nan_to_num(0.0)
    left, drawn = counts.sum(-1) + 0 * chances[..., 0], []
    for chance in chances.unbind(-1):
        drawn.append(torch.binomial(left, chance))
        left = left - drawn[-1]
    return torch.stack(drawn, dim=-1)


def check_all_rows(inspected: InspectedModel, sites: list[Site]) -> None:
    for site in sites:
        for frame in filter(is_subsampled, site["cond_indep_stack"]):
            if frame.name in inspected.partial_plates:
                raise ValueError(
                    f"Plate {frame.name!r} shows only some rows of site {site['name']!r}, and we "
                    "cannot choose them. Pass arguments that turn subsampling off."
                )


def record(
    inspected: InspectedModel, draws: Values, sites: list[Site], read: Reader = site_value
) -> Values:
    """What ``read`` makes of each of the sites on all of the data, at each draw."""
    return _record(inspected, draws, sites, read, cover(inspected.minibatched))


def follows_the_minibatch(
    inspected: InspectedModel, draw: Values, sites: list[Site], read: Reader = site_value
) -> list[str]:
    """The sites for which ``record`` would give what holds for one grouping of the rows only."""
    plates = inspected.minibatched
    if not (plates and sites):
        return []
    with seeded(0):
        covers = [cover(plates, shuffled=shuffled) for shuffled in (False, True, True, True)]
    results = []
    for batches in covers:
        with seeded(0):
            results.append(_record(inspected, draw, sites, read, batches))
    first, *others = results
    return [name for name in first if not all(agree(own[name], first[name]) for own in others)]


def _record(
    inspected: InspectedModel, draws: Values, sites: list[Site], read: Reader, batches: Cover
) -> Values:
    if not sites:
        return {}

    def run(values: Values, rows: Rows) -> Values:
        model = inspected.conditioned(values, rows)
        nodes = poutine.trace(model).get_trace().nodes
        found = {}
        for site in sites:
            value = read(nodes[site["name"]])
            for plate, axis in plate_axes(site).items():
                if plate in inspected.reordered_plates:
                    value = value.index_select(axis, site_value(nodes[plate]).argsort())
            found[site["name"]] = value
        return found

    vectorized = Vectorized(run)
    chunks = (vectorized(*pair) for pair in inspected.on_every_batch(draws, batches))
    batched = collect(chunks, count_draws(draws) * len(batches.weights))
    return join_batches(inspected, batched, sites, batches)


def join_batches(
    inspected: InspectedModel, batched: Values, sites: list[Site], batches: Cover
) -> Values:
    """Join each draw's results on the minibatches into one for all of the rows."""
    joined = {}
    for site in sites:
        value = batched.pop(site["name"])
        value = value.unflatten(0, (len(value) // len(batches.weights), *batches.shape))
        joined[site["name"]] = _join(value, site, inspected, batches)
    return joined


def _join(value: Tensor, site: Site, inspected: InspectedModel, batches: Cover) -> Tensor:
    """Turn a grid of minibatches, after the draws' dimension, into each plate's rows in order."""
    axes, plates = plate_axes(site), inspected.minibatched
    for position, (name, plate) in reversed(list(enumerate(plates.items(), 1))):
        if name in axes:
            axis = position + axes[name]
            rows = batches.rows[name].unflatten(0, batches.shape).movedim(position - 1, -2)
            rows = rows.flatten(-2).reshape(-1, rows.shape[-2] * rows.shape[-1])[0, : plate.size]
            value = value.movedim(position, axis).flatten(axis, axis + 1)
            value = value.index_select(axis, rows.argsort())
        else:
            value = value.select(position, 0)
    return value
