"""Checks shared by the public functions."""

import inspect
import numbers
import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

from torch import nn

from .model.sites import without_handlers

_Tool = TypeVar("_Tool", bound=Callable[..., Any])


def is_integer(value: object) -> bool:
    """True for Python and NumPy integers, but not for booleans."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_count(name: str, value: int, minimum: int = 1) -> None:
    if not is_integer(value) or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but got {value!r}.")


def warns_of_shared_keywords(tool: _Tool) -> _Tool:
    """Make ``tool(model, guide, ...)`` warn when it keeps a keyword that the model would take."""
    own = [p.name for p in inspect.signature(tool).parameters.values() if p.kind is p.KEYWORD_ONLY]

    @wraps(tool)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        wanted = _unfilled(args[0] if args else kwargs.get("model"), len(args[2:]))
        for name in own:
            if name in kwargs and name in wanted:
                warnings.warn(
                    f"{name} is an option of {tool.__name__}, so the model's own {name} does not "
                    f"get it. Bind the model's first: functools.partial(model, {name}=...).",
                    stacklevel=2,
                )
        return tool(*args, **kwargs)

    return cast(_Tool, wrapper)


def _unfilled(model: Any, positional: int) -> list[str]:
    """The names of the model's parameters that are neither bound nor given by position."""
    model = without_handlers(model)
    try:
        signature = inspect.signature(model.forward if isinstance(model, nn.Module) else model)
        given = signature.bind_partial(*[None] * positional).arguments
    except (TypeError, ValueError):
        return []
    bound = model.keywords if isinstance(model, partial) else {}
    return [name for name in signature.parameters if name not in given and name not in bound]
