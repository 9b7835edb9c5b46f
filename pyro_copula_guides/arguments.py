"""Checks shared by the public functions."""

import inspect
import numbers
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial, wraps
from typing import Any, TypeVar, cast

from .context import tool_call
from .devices import seeded
from .model.sites import model_signature, without_handlers

_Tool = TypeVar("_Tool", bound=Callable[..., Any])
_FOR_THE_MODEL = "the model's "
#: In float32 a set of this many numbers takes 2 GB, and up to four sets are held at once.
MAX_KEPT = 2**29
#: Its weight, its statistics and its ranks.
_NUMBERS_BESIDE_A_DRAW = 16


def is_integer(value: object) -> bool:
    """True for Python and NumPy integers, but not for booleans."""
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


def shares_keywords(*yielded: str) -> Callable[[_Tool], _Tool]:
    """Decorates ``tool(model, ...)``, whose options may have the names of the model's parameters.

    The tool warns when it keeps such a keyword.

    :param yielded: Options that go to the model instead. The tool finds them by ``model_keywords``.
    """

    def decorate(tool: _Tool) -> _Tool:
        parameters = inspect.signature(tool).parameters.values()
        own = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
        leading = sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters)

        @wraps(tool)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            wanted = _unfilled(args[0] if args else kwargs.get("model"), len(args[leading:]))
            for name in (name for name in own if name in kwargs and name in wanted):
                if name in yielded:
                    kwargs[_FOR_THE_MODEL + name] = kwargs.pop(name)
                    continue
                warnings.warn(
                    f"{name} is an option of {tool.__name__}, so the model's own {name} does not "
                    f"get it. Bind the model's first: functools.partial(model, {name}=...).",
                    stacklevel=2,
                )
            with tool_call(args, kwargs) as (args, kwargs):
                return tool(*args, **kwargs)

        return cast(_Tool, wrapper)

    return decorate


def model_keywords(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(_FOR_THE_MODEL): value for name, value in kwargs.items()}


def yields_keywords(method: _Tool) -> _Tool:
    """Decorates a method of something with a ``model``, which gets any option that it declares."""

    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        wanted = _unfilled(self.model, len(args))
        renamed = {(_FOR_THE_MODEL + k if k in wanted else k): v for k, v in kwargs.items()}
        return method(self, *args, **renamed)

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


def with_seed(seed: int | None) -> AbstractContextManager[Any]:
    check_count("seed", 0 if seed is None else seed, minimum=0)
    return nullcontext() if seed is None else seeded(int(seed))


def check_callable(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be callable, but got {function!r}.")
