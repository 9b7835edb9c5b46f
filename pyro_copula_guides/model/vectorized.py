"""Run a function of one draw at many draws, whether or not the model broadcasts."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .minibatches import Rows
from .sites import Values


def count_draws(values: Values) -> int:
    return len(next(iter(values.values())))


def stack(draws: list[Values]) -> Values:
    return {name: torch.stack([draw[name] for draw in draws]) for name in draws[0]}


def concatenate(chunks: list[Values]) -> Values:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}


def pick(tensors: Values, index: int | slice | Tensor) -> Values:
    return {name: tensor[index] for name, tensor in tensors.items()}


class _FillByMask(TorchFunctionMode):
    """Respells ``x[mask] = number``, which ``vmap`` rejects and torch's ``Multinomial`` uses."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__setitem__ and isinstance(args[2], float | int):
            target, mask, number = args
            if isinstance(mask, Tensor) and (mask.dtype, mask.shape) == (torch.bool, target.shape):
                return target.masked_fill_(mask, number)
        return func(*args, **(kwargs or {}))


class Vectorized:
    """Maps over the first dimension with ``vmap``, or in a loop if the model does not allow that.

    :param fn: Runs the model at one draw, on one minibatch.
    :param loop_reason: Why ``vmap`` must not be tried, if that is known already.
    :param if_failed: What a draw gives if the model raises there. Without it, the error is raised.
    """

    def __init__(
        self,
        fn: Callable[[Values, Rows], Values],
        loop_reason: str = "",
        if_failed: Values | None = None,
        randomness: str = "different",
    ) -> None:
        self.fn, self.loop_reason, self.if_failed = fn, loop_reason, if_failed
        self.randomness = randomness
        #: The last error that ``if_failed`` stood in for.
        self.error: Exception | None = None
        self._mode: AbstractContextManager[Any] = nullcontext()

    def __call__(self, values: Values, rows: Rows) -> Values:
        # Pyro's validation branches on values, which vmap forbids; see validity.py for ours.
        with poutine.block(), pyro.validation_enabled(False):
            rejection = ""
            if not self.loop_reason:
                try:
                    return self._all_at_once(values, rows)
                except Exception as error:
                    rejection = str(error).partition("\n")[0] or type(error).__name__
            draws = [self._one(pick(values, i), pick(rows, i)) for i in range(count_draws(values))]
        # If a draw fails alone too, that draw may be to blame, and vmap gets another chance.
        if rejection and not any(draw is self.if_failed for draw in draws):
            self.loop_reason = rejection
        return stack(draws)

    def _all_at_once(self, values: Values, rows: Rows) -> Values:
        try:
            with warnings.catch_warnings(), self._mode:
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.func.vmap(self.fn, randomness=self.randomness)(values, rows)
        except RuntimeError:
            if isinstance(self._mode, _FillByMask):
                raise
        self._mode = _FillByMask()  # it slows every operation, so it waits until it may help
        return self._all_at_once(values, rows)

    def _one(self, values: Values, rows: Rows) -> Values:
        try:
            return self.fn(values, rows)
        except Exception as error:
            if self.if_failed is None:
                raise
            self.error = error
            return self.if_failed
