"""A call of one of the tools: its keywords, and the threads, modes and handlers around it."""

import inspect
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce, wraps
from itertools import takewhile
from types import FrameType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.indep_messenger import IndepMessenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.seed_messenger import SeedMessenger
from pyro.poutine.trace_messenger import TraceMessenger
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from .core.model.sites import model_signature, without_handlers
from .util.arguments import with_autograd
from .util.devices import without_autocast

#: Pyro's handlers and switches are global, so threads take turns.
_LOCK = threading.RLock()
_IS_IN_A_TOOL = ContextVar("is_in_a_tool", default=False)
_CONVERT = (
    "Pyro's distributions take torch tensors only. Convert NumPy and pandas data first, as with "
    "torch.tensor(column.to_numpy(), dtype=torch.float32)."
)
_Tool = TypeVar("_Tool", bound=Callable[..., Any])


@contextmanager
def tool_call(args: Any, kwargs: Any) -> Iterator[tuple[Any, Any]]:
    """Gives the arguments to use."""
    with _LOCK, without_autocast(), with_autograd(args, kwargs) as arguments:
        is_outermost, token = not is_in_a_tool(), _IS_IN_A_TOOL.set(True)
        try:
            yield arguments
        except Exception as error:
            if is_outermost and _may_come_from_an_array(error):
                error.args = (f"{error}\n{_CONVERT}",)
            raise
        finally:
            _IS_IN_A_TOOL.reset(token)


def is_in_a_tool() -> bool:
    """Whether the user has called one of our tools, which take the time that they need."""
    return _IS_IN_A_TOOL.get()


def _may_come_from_an_array(error: BaseException) -> bool:
    """Judge by the error's type and its place whether NumPy or pandas data have caused it."""
    # Pyro raises a site's error again. A cause that was never raised has no place to judge by.
    if error.__cause__ is not None and error.__cause__.__traceback__ is not None:
        error = error.__cause__
    *callers, (frame, _) = traceback.walk_tb(error.__traceback__)
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    if frame.f_code is Tensor.__array__.__code__:
        return True
    if isinstance(error, AttributeError):
        is_likely = hasattr(Tensor, error.name or "") and not isinstance(error.obj, ModuleType)
    elif isinstance(error, TypeError):  # in Pyro's code or ours, it is a misspelt keyword
        is_likely = package not in ("pyro", __package__)
    else:
        return isinstance(error, ValueError) and package == "torch" and _holds_an_array(frame)
    return is_likely and any(map(_holds_an_array, [frame, *(each for each, _ in callers)]))


def _holds_an_array(frame: FrameType) -> bool:
    held = tree_leaves(dict(frame.f_locals))
    return any(isinstance(x, np.ndarray) or type(x).__module__.startswith("pandas") for x in held)


def enclosing_handlers() -> tuple[Any, ...]:
    """List the handlers around this call that change what a model does, innermost first."""
    visible = takewhile(lambda each: not isinstance(each, BlockMessenger), reversed(_PYRO_STACK))
    idle = TraceMessenger | SeedMessenger | IndepMessenger
    return tuple(each for each in visible if not isinstance(each, idle))


@contextmanager
def inside_handlers(
    model: Callable[..., Any], guide: Any = None, first: Sequence[Any] = ()
) -> Iterator[Callable[..., Any]]:
    """Moves the handlers around this call, such as ``poutine.do``, onto the model.

    The tools hide the model's runs from their caller, so those would otherwise have no effect.

    :param guide: If it is an autoguide, it sees its own model through the same handlers.
    :param first: Handlers to put inside those, such as the ones that a result was made under.
    """
    enclosing, handlers = _PYRO_STACK.copy(), list(dict.fromkeys([*first, *enclosing_handlers()]))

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


def shares_keywords(tool: _Tool) -> _Tool:
    """Decorate a tool whose options may have the names of its model's parameters.

    An option always belongs to the tool, so a model that declares the same name gets a warning.
    The first argument is the model, or a result that has one.
    """
    parameters = inspect.signature(tool).parameters.values()
    own = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    leading = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]

    @wraps(tool)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        model = args[0].model if leading[0] == "self" else args[0] if args else kwargs.get("model")
        wanted = _unfilled(model, len(args[len(leading) :]))
        for name in (name for name in own if name in kwargs and name in wanted):
            warnings.warn(
                f"{name} is an option of {tool.__name__}, so the model's own {name} does not get "
                f"it. Bind the model's first: functools.partial(model, {name}=...).",
                stacklevel=2,
            )
        with tool_call(args, kwargs) as (args, kwargs):
            return tool(*args, **kwargs)

    return cast(_Tool, wrapper)


def _unfilled(model: Any, positional: int) -> list[str]:
    """The names of the model's parameters that are neither bound nor given by position."""
    model = without_handlers(model)
    try:
        signature = model_signature(model)
        given = signature.bind_partial(*[None] * positional).arguments
    except (TypeError, ValueError):
        return []
    bound = model.keywords if isinstance(model, partial) else {}
    return [name for name in signature.parameters if name not in given and name not in bound]
