"""Quicker ways to the very same result, for operations whose usual kernels are slow on the CPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .tape import Operation

#: A way to do a call again, or None where the usual one must serve.
Step = Callable[[], Any] | None

#: With fewer numbers, three kernels cost more than the one that they stand in for.
_MIN_SELECTED_BY_BITS = 4096
_BITS = {torch.float32: torch.int32, torch.float64: torch.int64}


def _index(call: Operation) -> Step:
    """``effects[group]``."""
    source, indices = call.args
    if not _is_along_one_dimension(indices):
        return None
    return _selection(source, len(indices) - 1, indices[-1], call.results[0])


def _index_put(call: Operation) -> Step:
    """The gradient of ``effects[group]``."""
    source, indices, added, *accumulate = call.args
    if not (_is_along_one_dimension(indices) and accumulate == [True]):
        return None
    dim, index = len(indices) - 1, indices[-1]
    if added.shape != (*source.shape[:dim], len(index), *source.shape[dim + 1 :]):
        return None
    return partial(torch.index_add, source, dim, index, added, out=call.results[0])


def _is_along_one_dimension(indices: list[Any]) -> bool:
    *skipped, index = indices
    is_plain = all(each is None for each in skipped) and index.dtype == torch.long
    return is_plain and index.dim() == 1 and not (index < 0).any()


def _index_select(call: Operation) -> Step:
    source, dim, index = call.args
    return _selection(source, dim, index, call.results[0])


def _selection(source: Tensor, dim: int, index: Tensor, result: Tensor) -> Step:
    """torch picks from the last dimension several times quicker if there are only two."""
    is_last = source.dim() > 2 and dim % source.dim() == source.dim() - 1
    if is_last and source.is_contiguous() and result.is_contiguous():
        source, dim, result = source.flatten(0, -2), 1, result.flatten(0, -2)
    return partial(torch.index_select, source, dim, index, out=result)


def _where(call: Operation) -> Step:
    """torch branches on each entry, which is ten times slower if the condition has no pattern."""
    result = call.results[0]
    condition, *choices = call.args
    is_worthwhile = result.numel() >= _MIN_SELECTED_BY_BITS
    is_plain = all(isinstance(x, Tensor) and x.dtype == result.dtype for x in choices)
    if not (is_worthwhile and is_plain and result.dtype in _BITS):
        return None
    # Products of the numbers themselves would let a NaN through from the side not chosen.
    chosen, other, bits = (x.view(_BITS[x.dtype]).expand_as(result) for x in (*choices, result))
    is_chosen = condition.view(torch.uint8)
    return lambda: torch.bitwise_xor(chosen, other, out=bits).mul_(is_chosen).bitwise_xor_(other)


#: By the name of torch's operator.
QUICKER: dict[str, Callable[[Operation], Step]] = {
    "index": _index,
    "index_put": _index_put,
    "index_select": _index_select,
    "where": _where,
}
