"""Run a function of one draw at many draws, whether or not the model broadcasts."""

import warnings
from collections.abc import Callable, Iterator

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ..numerics import chunk_sizes
from .minibatches import Rows, every_batch
from .survey import Survey

Values = dict[str, Tensor]


def count_draws(values: Values) -> int:
    return len(next(iter(values.values())))


def stack(draws: list[Values]) -> Values:
    return {name: torch.stack([draw[name] for draw in draws]) for name in draws[0]}


def concatenate(chunks: list[Values]) -> Values:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}


class Vectorized:
    """Maps over the first dimension with ``vmap``, or in a loop once ``vmap`` has failed."""

    def __init__(self, fn: Callable[[Values, Rows], Values]) -> None:
        self.fn = fn
        self.use_vmap = True

    def __call__(self, values: Values, rows: Rows) -> Values:
        # Validation reads values, which vmap forbids; the survey has run the model with it on.
        with poutine.block(), pyro.validation_enabled(False):
            if self.use_vmap:
                try:
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", "There is a performance drop")
                        return torch.func.vmap(self.fn, randomness="same")(values, rows)
                except torch.linalg.LinAlgError:
                    raise  # some draw is to blame, not vmap
                except Exception:  # a true error in the model is raised again below
                    self.use_vmap = False
            draws = range(count_draws(values))
            return stack([self.fn(_pick(values, i), _pick(rows, i)) for i in draws])


def on_every_batch(values: Values, survey: Survey) -> Iterator[tuple[Values, Rows]]:
    """Pair each draw with each minibatch in turn, in chunks of bounded size."""
    rows = every_batch(survey.minibatched)
    batches = count_draws(rows) if rows else 1
    start = 0
    for size in chunk_sizes(count_draws(values) * batches, survey.size):
        pairs = torch.arange(start, start + size, device="cpu")
        yield _pick(values, pairs // batches), _pick(rows, pairs % batches)
        start += size


def _pick(tensors: Values, index: int | Tensor) -> Values:
    return {name: tensor[index] for name, tensor in tensors.items()}
