"""Draw the discrete latents given the continuous ones, and sum them out of each row's density."""

from collections import OrderedDict
from functools import partial

import torch
from pyro import poutine
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.einsum.adjoint import require_backward
from torch import Tensor

from ..density.enumeration import Factor, Factors, einsum
from ..density.records import join_batches
from ..density.survey import InspectedModel
from ..density.vectorized import Vectorized, concatenate, count_draws, pick
from ..model.minibatches import Rows, cover
from ..model.sites import Site, Values, validation
from .check import support_of
from .factors import ExactSampleRing, factors_at, in_plates, named

#: The name of the dimension of draws. Pyro's own names run upwards from "a".
_DRAWS = "\u9fff"


def draw_discrete(inspected: InspectedModel, draws: Values) -> Values:
    """One exact draw of each discrete latent for each of these, as ``infer_discrete`` makes it."""
    sites = [site for site in inspected.sites if site["name"] in inspected.enumerated]
    batches = cover(inspected.minibatched)
    chunks: list[Values] = []
    log_probs = Vectorized(partial(_log_probs, inspected))
    for values, rows in inspected.on_every_batch(draws, batches):
        if not chunks:
            with poutine.block(), validation(False):
                outline = factors_at(inspected, pick(values, 0), pick(rows, 0))
        chunks.append(_sample(outline, log_probs(values, rows), sites, count_draws(values)))
    return join_batches(inspected, concatenate(chunks), sites, batches)


def _log_probs(inspected: InspectedModel, values: Values, rows: Rows) -> Values:
    factors = factors_at(inspected, values, rows).by_site
    return {"": next(iter(values.values())).sum()} | {n: f.log_prob for n, f in factors.items()}


def _sample(outline: Factors, log_probs: Values, sites: list[Site], count: int) -> Values:
    """Pyro's forward filtering and backward sampling, with the draws as one more plate."""
    factors, trace, terms = outline.by_site, outline.trace, {}
    tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    sizes = {_DRAWS: count}
    for name, factor in factors.items():
        terms[name] = named(log_probs[name], _DRAWS + factor.dims)
        tree.setdefault(factor.plates | {_DRAWS}, []).append(terms[name])
        sizes |= dict(zip(factor.dims, factor.log_prob.shape, strict=True))
        if factor.own:
            require_backward(terms[name])
    summed = {factor.own for factor in factors.values() if factor.own}
    for totals in contract_tensor_tree(
        tree, summed, ring=ExactSampleRing(dim_to_size=sizes)
    ).values():
        for total in totals:
            total._pyro_backward()

    drawn, places = {}, trace.symbol_to_dim
    for site in sites:
        name, shape, support = site["name"], site["fn"].batch_shape, support_of(site)
        index = torch.zeros((), dtype=torch.long, device=support.device)  # if it has one value
        if name in factors and factors[name].own in set(factors[name].dims):
            sample = terms[name]._pyro_backward_result  # type: ignore[attr-defined]
            chosen = named(
                sample[sample._pyro_sample_dims.index(factors[name].own)], sample._pyro_dims[1:]
            )
            index = packed.unpack(chosen, places | {_DRAWS: -1 - len(shape)})
        drawn[name] = support[index.expand(count, *shape)]
    return drawn


def summed_log_likelihood(inspected: InspectedModel, draws: Values, sites: list[Site]) -> Values:
    """For each observed site whose rows have discrete latents of their own, those summed out."""
    shapes = {site["name"]: site["fn"].batch_shape for site in sites}

    def run(values: Values, rows: Rows) -> Values:
        factors, _, _, trace = factors_at(inspected, values, rows)
        found = {"": next(iter(values.values())).sum()}
        for name in shapes.keys() & factors.keys():
            plates, others = factors[name].plates, _connected(factors, name)
            if plates and all(factor.plates == plates for factor in others):
                kept = "".join(sorted(plates))
                gain = _total([*others, factors[name]], kept) - _total(others, kept)
                found[name] = in_plates(gain, kept, trace, shapes[name])
        return found

    batches, vectorized = cover(inspected.minibatched), Vectorized(run)
    found = concatenate([vectorized(*pair) for pair in inspected.on_every_batch(draws, batches)])
    return join_batches(
        inspected, found, [site for site in sites if site["name"] in found], batches
    )


def _connected(factors: dict[str, Factor], name: str) -> list[Factor]:
    """The other factors that share a discrete latent with this one, or with one of those."""
    reached, waiting, others = (
        set(),
        [factors[name]],
        {n: f for n, f in factors.items() if n != name},
    )
    found = []
    while waiting:
        factor = waiting.pop()
        reached |= set(factor.dims) - factor.plates
        waiting += (more := [others.pop(n) for n in list(others) if reached & set(others[n].dims)])
        found += more
    return found


def _total(factors: list[Factor], kept: str) -> Tensor:
    """Sums one latent at a time, so that a row may hold a chain of them."""
    terms = [(factor.dims, factor.log_prob) for factor in factors]
    for symbol in dict.fromkeys(d for dims, _ in terms for d in dims if d not in kept):
        own = [term for term in terms if symbol in term[0]]
        left = "".join(dict.fromkeys(d for dims, _ in own for d in dims if d != symbol))
        equation = ",".join(dims for dims, _ in own) + "->" + left
        terms = [term for term in terms if symbol not in term[0]]
        terms.append((left, einsum(equation, *(x for _, x in own))))
    return einsum(",".join(dims for dims, _ in terms) + "->" + kept, *(x for _, x in terms))
