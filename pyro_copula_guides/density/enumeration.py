"""Sum a model's discrete sites out, as ``TraceEnum_ELBO`` does, in a way that ``vmap`` allows."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.einsum.util import Tensordot
from pyro.ops.rings import LogRing
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from ..core.model.sites import Site, minibatch_scale, own_scale, scaled_log_prob, with_tensors
from ..util.devices import precise_sum
from ..util.numerics import FiniteGradient
from .validity import ruled_out

#: Stands for an impossible term.
_FLOOR = -1e30


class _Enumerate(EnumMessenger):
    def _pyro_sample(self, msg: Site) -> None:
        # Pyro skips a latent that has its value, but under pyro.markov it then looks for it.
        super()._pyro_sample(msg | {"done": False, "is_observed": True} if msg["done"] else msg)

    def _pyro_post_sample(self, msg: Site) -> None:
        # Pyro reads value.data.shape, and vmap forbids .data.
        if isinstance(msg["value"], Tensor):
            outline = torch.empty(msg["value"].shape, device="meta")
            super()._pyro_post_sample(msg | {"value": outline})


def einsum(equation: str, *operands: Tensor) -> Tensor:
    """``log(einsum(exp(...)))``. Pyro's own has a custom gradient that ``vmap`` rejects."""
    inputs, output = equation.split("->")
    dims = list(dict.fromkeys(output + inputs.replace(",", "")))
    total: Any = 0.0
    for own, operand in zip(inputs.split(","), operands, strict=True):
        operand = operand.permute([own.index(dim) for dim in dims if dim in own])
        total = total + operand[tuple(slice(None) if dim in own else None for dim in dims)]
    summed = list(range(len(output), len(dims)))
    # The floor keeps the gradient finite where every term is impossible.
    return total.clamp(min=_FLOOR).logsumexp(summed) if summed else total


tensordot, transpose = Tensordot(einsum), torch.permute


class _Ring(LogRing):
    _backend = __name__  # where opt_einsum looks for the three functions above


def enumerated_trace(run_model: Callable[[], Any], plate_nesting: int) -> poutine.Trace:
    """One run in which each marked site takes all of its values, along a dimension of its own."""
    with poutine.trace() as tracer, _Enumerate(first_available_dim=-1 - plate_nesting):
        run_model()
    return prune_subsample_sites(tracer.trace)


class Factor(NamedTuple):
    """One site's log density at every value of the discrete latents that it depends on."""

    log_prob: Tensor
    #: The one-letter names of its dimensions, and of those that stand for plates.
    dims: str
    plates: frozenset[str]
    #: For a discrete latent, the name of its own dimension.
    own: str | None


class Factors(NamedTuple):
    """Holds the terms of a model that has enumerated sites.

    A model's log density is ``rest``, plus ``scale`` times the log of the factors' sum.
    """

    by_site: dict[str, Factor]
    scale: Any
    rest: Any
    trace: poutine.Trace


def exact_log_prob(site: Site, fn: Any = None) -> Tensor:
    """Give a site's log density before any mask or scale. An impossible value gets none."""
    log_prob = (fn or site["fn"]).log_prob(site["value"], *site["args"], **site["kwargs"])
    outside = ruled_out(site)
    return log_prob if outside is None else torch.where(outside, -math.inf, log_prob)


def guarded_log_prob(site: Site) -> Tensor:
    """Give ``exact_log_prob``, with a gradient that stays finite at an impossible value."""
    return exact_log_prob(site, with_tensors(site["fn"], FiniteGradient.apply))


def factorize(run_model: Callable[[], Any], plate_nesting: int) -> Factors:
    """Split a model into factors. As in Pyro, a masked discrete latent keeps its prior."""
    trace = enumerated_trace(run_model, plate_nesting)
    trace.symbolize_dims()
    by_site, sites = {}, {}
    rest: Any = 0.0
    for name, site in trace.nodes.items():
        if site["type"] != "sample":
            continue
        own = site["infer"].get("_enumerate_symbol")
        if own is None and site["mask"] is False:
            continue
        if _batch_dims(site) <= plate_nesting:
            rest = rest + precise_sum(scaled_log_prob(site))
            continue
        log_prob = guarded_log_prob(site)
        sites[name] = site | {
            "log_prob": log_prob if own else scale_and_mask(log_prob, mask=site["mask"])
        }
    scale, is_common = _common_scale(list(sites.values()))
    for name, site in sites.items():
        log_prob = site["log_prob"] if is_common else site["log_prob"] * own_scale(site)
        log_prob = packed.pack(log_prob, site["infer"]["_dim_to_symbol"])
        frames = [f for f in site["cond_indep_stack"] if f.vectorized and f.size > 1]
        plates = frozenset(trace.plate_to_symbol[frame.name] for frame in frames)
        if set(log_prob._pyro_dims) - plates:
            own = site["infer"].get("_enumerate_symbol")
            by_site[name] = Factor(log_prob, log_prob._pyro_dims, plates, own)
        else:
            rest = rest + scale * precise_sum(log_prob)
    return Factors(by_site, scale, rest, trace)


def _batch_dims(site: Site) -> int:
    """Count a site's batch dimensions.

    More than the plates account for show that the site depends on an enumerated one.
    """
    value_dims = getattr(site["value"], "ndim", 0) - site["fn"].event_dim
    return max(len(site["fn"].batch_shape), value_dims, getattr(site["mask"], "ndim", 0))


def _common_scale(sites: list[Site]) -> tuple[Any, bool]:
    """What multiplies the whole sum, and whether that is all of the sites' scales.

    Pyro refuses scales that differ. Here they weigh each term inside the sum, as in a plain trace.
    """
    scales = [site["scale"] for site in sites]
    if all(getattr(s, "ndim", 0) == 0 and s == scales[0] for s in scales):
        return (scales[0] if scales else 1.0), True
    batches = {minibatch_scale(site) for site in sites}
    if len(batches) > 1:
        raise ValueError(
            "A discrete latent outside a subsampled plate cannot be summed out of one minibatch. "
            "Turn subsampling off, or call infer, which does."
        )
    return batches.pop(), False


def marginal_log_density(run_model: Callable[[], Any], plate_nesting: int) -> Tensor:
    """The float64 log density of a conditioned model, summed over its enumerated sites."""
    factors, scale, total, _ = factorize(run_model, plate_nesting)
    tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    for factor in factors.values():
        tree.setdefault(factor.plates, []).append(factor.log_prob)
    summed = {dim for factor in factors.values() for dim in set(factor.dims) - factor.plates}
    for terms in contract_tensor_tree(tree, summed, ring=_Ring()).values():
        total = total + scale * sum(precise_sum(term) for term in terms)
    return torch.where(total < _FLOOR * 1e-6, -math.inf, total)
