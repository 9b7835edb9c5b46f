"""Sum a model's discrete sites out, as ``TraceEnum_ELBO`` does, in a way that ``vmap`` allows."""

from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.infer.traceenum_elbo import _compute_model_factors
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.einsum.util import Tensordot
from pyro.ops.rings import LogRing
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from ..model.sites import Site


class _Enumerate(EnumMessenger):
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
    return total.clamp(min=-1e30).logsumexp(summed) if summed else total


tensordot, transpose = Tensordot(einsum), torch.permute


class _Ring(LogRing):
    _backend = __name__  # where opt_einsum looks for the three functions above


def enumerated_trace(run_model: Callable[[], Any], plate_nesting: int) -> poutine.Trace:
    """One run in which each marked site takes all of its values, along a dimension of its own."""
    with poutine.trace() as tracer, _Enumerate(first_available_dim=-1 - plate_nesting):
        run_model()
    return prune_subsample_sites(tracer.trace)


def marginal_log_density(run_model: Callable[[], Any], plate_nesting: int) -> Tensor:
    """The float64 log density of a conditioned model, summed over its enumerated sites."""
    trace = enumerated_trace(run_model, plate_nesting)
    trace.compute_log_prob()
    trace.pack_tensors()
    plain, factors, _, dims, scale = _compute_model_factors(trace, poutine.Trace())
    total: Any = sum(term.sum(dtype=torch.float64) for terms in plain.values() for term in terms)
    for terms in contract_tensor_tree(factors, dims, ring=_Ring()).values():
        total = total + scale * sum(term.sum(dtype=torch.float64) for term in terms)
    return total
