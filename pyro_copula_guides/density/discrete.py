"""Discrete latents: mark them to be summed out, check the sum, and draw them afterwards."""

from collections import OrderedDict
from collections.abc import Collection
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.einsum import torch_sample
from pyro.ops.einsum.adjoint import require_backward
from pyro.ops.einsum.util import Tensordot
from pyro.ops.rings import SampleRing
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..core.model.handlers import SetLatents
from ..core.model.minibatches import Rows, cover, first_rows
from ..core.model.sites import Site, Values, is_latent, validation
from ..density import enumeration
from ..util.devices import seeded
from ..util.numerics import agree
from .enumeration import Factor, Factors, exact_log_prob, factorize
from .inspection import InspectedModel
from .records import join_batches
from .vectorized import Vectorized, concatenate, count_draws, pick


def factors_at(inspected: InspectedModel, values: Values, rows: Rows) -> Factors:
    return factorize(inspected.conditioned(values, rows), inspected.plate_nesting)


def named(tensor: Tensor, dims: str) -> Tensor:
    """An alias with the names that ``pyro.ops`` reads."""
    tensor = tensor.view_as(tensor)
    tensor._pyro_dims = dims  # type: ignore[attr-defined]
    return tensor


def in_plates(tensor: Tensor, dims: str, trace: poutine.Trace, shape: Any) -> Tensor:
    """Move dimensions that are named after plates to their places in a site's batch shape."""
    spread = packed.unpack(named(tensor, dims), trace.symbol_to_dim)
    return spread.expand(shape)


def einsum(equation: str, *operands: Tensor) -> Tensor:
    """Pyro's sum with its way back for sampling, but with the value of our own exact one."""
    result = torch_sample.einsum(equation, *operands)
    return result.copy_(enumeration.einsum(equation, *operands))


tensordot, transpose = Tensordot(einsum), torch_sample.transpose


class ExactSampleRing(SampleRing):
    """Samples as Pyro's ring does, with sums that lose no term."""

    _backend = __name__  # where opt_einsum looks for the three functions above


#: A wrong sum may by chance be right at one choice of the discrete values.
_CHOICES = 4
#: The advice for discrete latents that meet in one term, which no plate can hold.
JOINED = (
    "If a few such latents meet in one term, as indicators do in a regression, give each a site "
    "of its own outside any plate:\n"
    "    on = [pyro.sample(f'on_{i}', Bernoulli(0.5)) for i in range(6)]\n"
    "    mean = sum(on[i] * slab[i] * x[:, i] for i in range(6))"
)


def refusal(names: list[str], reason: object) -> ValueError:
    listed = ", ".join(map(repr, names[:5])) + (" and others" if len(names) > 5 else "")
    return ValueError(
        f"The discrete latent {listed} cannot be summed out: {reason}. The model must run with "
        "all of the values at once, along a new dimension on the left. So declare each batch "
        "dimension with pyro.plate, use torch.where in place of if, index with "
        "pyro.ops.indexing.Vindex, and keep each row's latent to its own row. " + JOINED
    )


def check_sum(inspected: InspectedModel) -> None:
    """Compare each site's density at some values of the discrete latents with a plain run's."""
    rows, points = first_rows(inspected.minibatched), inspected.test_points
    values = inspected.cut_to_rows(pick(points, 0), rows)
    with torch.no_grad(), poutine.block(), validation(False):
        try:
            factors = factors_at(inspected, values, rows)
        except (RuntimeError, ValueError, KeyError, IndexError) as error:
            raise refusal(inspected.enumerated, str(error).partition("\n")[0]) from error
        for seed in range(_CHOICES):
            indices: Values = {}
            choose = SetLatents(otherwise=partial(_any_value, indices))
            with seeded(seed), poutine.trace() as plain, choose:
                inspected.conditioned(values, rows)()
            for name in (site["name"] for site in inspected.sites):
                site = plain.trace.nodes[name]
                if not agree(_at(factors, name, indices), _floored_sum(_masked(site))):
                    raise refusal(inspected.enumerated, f"site {name!r} then gets another density")


def _any_value(indices: Values, site: Site) -> Tensor:
    """Notes its place in the site's support."""
    support = support_of(site)
    indices[site["name"]] = torch.randint(
        len(support), site["fn"].batch_shape, device=support.device
    )
    return support[indices[site["name"]]]


def support_of(site: Site) -> Tensor:
    """A discrete site's values, one to a row."""
    return site["fn"].enumerate_support(expand=False).reshape(-1, *site["fn"].event_shape)


def _masked(site: Site) -> Tensor:
    return scale_and_mask(exact_log_prob(site), mask=site["mask"])


def _floored_sum(log_prob: Tensor) -> Tensor:
    return log_prob.clamp(min=-1e6).sum()


def _at(factors: Factors, name: str, indices: Values) -> Tensor:
    trace = factors.trace
    site = trace.nodes[name]
    log_prob = packed.pack(_masked(site), site["infer"]["_dim_to_symbol"])
    for latent, index in indices.items():
        infer = trace.nodes[latent]["infer"]
        if (symbol := infer.get("_enumerate_symbol", "?")) in log_prob._pyro_dims:
            index = packed.pack(index, infer["_dim_to_symbol"])
            log_prob = packed.gather(log_prob, named(index, index._pyro_dims), symbol)
    return _floored_sum(log_prob)


def is_discrete_latent(site: Site) -> bool:
    return is_latent(site) and bool(site["fn"].support.is_discrete)


class MarkDiscrete(Messenger):
    """Marks each discrete latent for enumeration, or refuses it.

    :param given: Latents that will be given values, and are left as they are.
    """

    given: Collection[str] = ()

    def __init__(self, given: Collection[str] = ()) -> None:
        super().__init__()
        self.given = given

    def _pyro_sample(self, msg: Site) -> None:
        if not is_discrete_latent(msg) or msg["name"] in self.given:
            return
        try:
            msg["fn"].enumerate_support(expand=False)
        except NotImplementedError:
            raise ValueError(
                f"The discrete latent site {msg['name']!r} cannot be summed out, because its "
                "values cannot be listed. Give it a finite range, as with a Categorical. Put the "
                "latents of separate rows in a pyro.plate in place of to_event. " + JOINED
            ) from None
        msg["infer"] = msg["infer"] | {"enumerate": "parallel"}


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
    """Draw by Pyro's forward filtering and backward sampling, with the draws as one more plate."""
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
    """Give each observed site's log likelihood, with its rows' discrete latents summed out."""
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
        terms.append((left, enumeration.einsum(equation, *(x for _, x in own))))
    return enumeration.einsum(
        ",".join(dims for dims, _ in terms) + "->" + kept, *(x for _, x in terms)
    )
