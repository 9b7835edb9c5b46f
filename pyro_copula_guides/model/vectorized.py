"""Run a function of one draw at many draws, whether or not the model broadcasts."""

import warnings
from collections.abc import Callable

import pyro
import torch
from pyro import poutine
from torch import Tensor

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

    def __call__(self, values: Values, rows: Rows) -> Values:
        # Pyro's validation branches on values, which vmap forbids; see validity.py for ours.
        with poutine.block(), pyro.validation_enabled(False):
            rejection = ""
            if not self.loop_reason:
                try:
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", "There is a performance drop")
                        return torch.func.vmap(self.fn, randomness=self.randomness)(values, rows)
                except Exception as error:
                    rejection = str(error).partition("\n")[0] or type(error).__name__
            draws = [self._one(pick(values, i), pick(rows, i)) for i in range(count_draws(values))]
        # If a draw fails alone too, that draw may be to blame, and vmap gets another chance.
        if rejection and not any(draw is self.if_failed for draw in draws):
            self.loop_reason = rejection
        return stack(draws)

    def _one(self, values: Values, rows: Rows) -> Values:
        try:
            return self.fn(values, rows)
        except Exception as error:
            if self.if_failed is None:
                raise
            self.error = error
            return self.if_failed
