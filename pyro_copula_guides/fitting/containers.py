"""Reach the arrays in a model's arguments, whatever holds them."""

import copy
import dataclasses
from collections.abc import Callable, MutableMapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor


def map_arrays(fn: Callable[[list[Any]], Any], nests: list[Any]) -> Any:
    """One nest like the last, with ``fn`` of the tensors or arrays that all have in each place.

    A list of plain numbers counts as an array, as a sampler gives its row numbers in one.
    """
    last = nests[-1]
    is_numbers = type(last) is list and bool(last) and all(type(x) in (int, float) for x in last)
    if isinstance(last, Tensor) or is_numbers or _is_numeric_array(last):
        return fn(nests)
    if isinstance(last, MutableMapping):
        twin: Any = copy.copy(last)
        for key in last:
            twin[key] = map_arrays(fn, [nest[key] for nest in nests])
        return twin
    if isinstance(last, list | tuple):
        items = [map_arrays(fn, list(each)) for each in zip(*nests, strict=True)]
        return type(last)(*items) if hasattr(last, "_fields") else type(last)(items)
    if isinstance(last, SimpleNamespace):
        return SimpleNamespace(**map_arrays(fn, [vars(nest) for nest in nests]))
    if dataclasses.is_dataclass(last) and not isinstance(last, type):
        twin = copy.copy(last)
        for name in (field.name for field in dataclasses.fields(last)):
            joined = map_arrays(fn, [getattr(nest, name) for nest in nests])
            object.__setattr__(twin, name, joined)  # it may be frozen
        return twin
    return last


def arrays_in(nest: Any) -> list[Any]:
    found: list[Any] = []
    map_arrays(found.extend, [nest])
    return found


def like(example: Any, tensor: Tensor) -> Any:
    """The tensor as the same kind of array as the example."""
    if isinstance(example, Tensor):
        return tensor
    return tensor.tolist() if isinstance(example, list) else tensor.numpy()


def are_equal(first: Any, second: Any) -> bool:
    """Here NaN equals itself."""
    first, second = torch.as_tensor(first), torch.as_tensor(second)
    if first.shape != second.shape:
        return False
    return bool(((first == second) | (first.isnan() & second.isnan())).all())


def _is_numeric_array(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.kind in "bif"
