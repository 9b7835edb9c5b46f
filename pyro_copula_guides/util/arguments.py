"""Check what a user passes, and keep it usable under torch's modes and in a pickle."""

import importlib
import numbers
import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .devices import seeded

_Function = TypeVar("_Function", bound=Callable[..., Any])


def uncompiled(fn: _Function) -> _Function:
    """Keep a function out of ``torch.compile``, without importing that compiler."""

    @wraps(fn)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return (torch.compiler.disable(fn) if torch.compiler.is_compiling() else fn)(
            *args, **kwargs
        )

    return cast(_Function, wrapper)


@contextmanager
def with_autograd(args: Any, kwargs: Any) -> Iterator[tuple[Any, Any]]:
    """Leaves ``torch.inference_mode``, and gives copies of the arguments that were made in it."""
    leaves = tree_leaves((args, kwargs))
    with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
        if any(isinstance(leaf, Tensor) and leaf.is_inference() for leaf in leaves):
            args, kwargs = tree_map_only(
                Tensor, lambda x: x.clone() if x.is_inference() else x, (args, kwargs)
            )
        yield args, kwargs


def pickled_if_possible(value: Any) -> bytes | None:
    """Pickle an object, or give up quietly.

    Models are often closures, which no pickle can hold.
    """
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        return pickle.dumps(value)
    return None


def unpickled_if_possible(pickled: bytes | None) -> Any:
    """Open a pickle, or give up quietly.

    A model's module may be absent where a pickle is opened.
    """
    with suppress(AttributeError, ImportError):
        return pickled and pickle.loads(pickled)
    return None


#: In float32 a set of this many numbers takes 2 GB, and up to four sets are held at once.
MAX_KEPT = 2**29
#: Its weight, its statistics and its ranks.
_NUMBERS_BESIDE_A_DRAW = 16


def is_integer(value: object) -> bool:
    """Say whether it is a Python or NumPy integer, and not a boolean."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_count(name: str, value: int, minimum: int = 1) -> None:
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but got {value!r}.")


def check_optional_counts(**counts: int | None) -> None:
    for name, value in counts.items():
        if value is not None:
            check_count(name, value)


def check_memory(count: int, numbers_each: int, name: str = "num_samples") -> None:
    numbers_each += _NUMBERS_BESIDE_A_DRAW
    if count * numbers_each > MAX_KEPT:
        raise ValueError(
            f"{name}={count} would take too much memory. Use at most {MAX_KEPT // numbers_each}."
        )


def with_seed(seed: int | None) -> AbstractContextManager[Any]:
    check_count("seed", 0 if seed is None else seed, minimum=0)
    return nullcontext() if seed is None else seeded(int(seed))


def check_callable(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be callable, but got {function!r}.")


def require(module: str, package: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, "
            f"or install pyro-copula-guides with its [{extra}] extra."
        ) from error
