"""What surrounds a call of one of the tools: other threads, torch's modes and Pyro's handlers."""

import pickle
import re
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import reduce, wraps
from itertools import takewhile
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np
import torch
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.seed_messenger import SeedMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from .devices import without_autocast

#: Pyro's handlers and switches are global, so threads take turns.
_LOCK = threading.RLock()
_CONVERT = (
    "Pyro's distributions take torch tensors only. Convert NumPy and pandas data first, as with "
    "torch.tensor(column.to_numpy(), dtype=torch.float32)."
)
_Function = TypeVar("_Function", bound=Callable[..., Any])


def uncompiled(fn: _Function) -> _Function:
    """Like ``torch.compiler.disable``, which would make our import wait for the compiler's."""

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


@contextmanager
def tool_call(args: Any, kwargs: Any) -> Iterator[tuple[Any, Any]]:
    """Gives the arguments to use."""
    with _LOCK, without_autocast(), with_autograd(args, kwargs) as arguments:
        try:
            yield arguments
        except (TypeError, AttributeError, ValueError) as error:
            if _may_come_from_an_array(error):
                error.args = (f"{error}\n{_CONVERT}",)
            raise


def _is_about_types(error: Exception) -> bool:
    """And not about a misspelt name."""
    if isinstance(error, AttributeError):
        return hasattr(Tensor, error.name or "") and not isinstance(error.obj, ModuleType)
    if isinstance(error, TypeError):
        return not re.search("(keyword|positional) argument", str(error))
    return "Tensor" in str(error)


def _may_come_from_an_array(error: Exception) -> bool:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    held = (leaf for frame in frames for leaf in tree_leaves(dict(frame.f_locals)))
    kinds = (isinstance(x, np.ndarray) or type(x).__module__.startswith("pandas") for x in held)
    return _is_about_types(error) and _CONVERT not in str(error) and any(kinds)


@contextmanager
def inside_handlers(model: Callable[..., Any], guide: Any = None) -> Iterator[Callable[..., Any]]:
    """Moves the handlers around this call, such as ``poutine.do``, onto the model.

    The tools hide the model's runs from their caller, so those would otherwise have no effect.

    :param guide: If it is an autoguide, it sees its own model through the same handlers.
    """
    enclosing = _PYRO_STACK.copy()
    visible = takewhile(lambda each: not isinstance(each, BlockMessenger), reversed(enclosing))
    idle = TraceMessenger | SeedMessenger | IndepMessenger
    handlers = [each for each in visible if not isinstance(each, idle)]

    def handled(fn: Callable[..., Any]) -> Callable[..., Any]:
        return reduce(lambda inner, handler: handler(inner), handlers, fn)

    parts = guide.modules() if handlers and isinstance(guide, nn.Module) else []
    models = {x: x.model for x in parts if isinstance(x, AutoGuide) and x.model is not None}
    _PYRO_STACK.clear()
    try:
        for part, own in models.items():
            part._model = (handled(own),)  # AutoGuide.model has no setter
        yield handled(model)
    finally:
        _PYRO_STACK[:] = enclosing
        for part, own in models.items():
            part._model = (own,)


def pickled_if_possible(value: Any) -> bytes | None:
    """Models are often closures, which no pickle can hold."""
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        return pickle.dumps(value)
    return None


def unpickled_if_possible(pickled: bytes | None) -> Any:
    """A model's module may be absent where a pickle is opened."""
    with suppress(AttributeError, ImportError):
        return pickled and pickle.loads(pickled)
    return None
