"""Run a function of one draw at many draws, whether or not the model broadcasts."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..devices import own_random_state, precise, seeded
from ..model.minibatches import Rows
from ..model.sites import Values, validation
from .repeatability import SEED, Repeatability, find_repeatability
from .respelling import Respell, RespellWithBuffers

Spelling = Callable[[Tensor], AbstractContextManager[Any]]

#: Cheapest first.
_SPELLINGS: tuple[Spelling, ...] = (nullcontext, Respell, RespellWithBuffers)
_DRAWS_TO_COMPARE = 3
_SLOW_OPERATOR = "There is a performance drop"
#: Relative. Batched kernels round differently, and a Cholesky factor in float32 magnifies that.
_TOLERANCE = 3e-4


def draw_counter(count: int) -> Values:
    """A nameless entry, which counts the draws even where they hold no latent."""
    return {"": torch.zeros(count, device="cpu")}


def count_draws(values: Values) -> int:
    return len(next(iter(values.values())))


def stack(draws: list[Values]) -> Values:
    return {name: torch.stack([draw[name] for draw in draws]) for name in draws[0]}


def concatenate(chunks: list[Values]) -> Values:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}


def pick(tensors: Values, index: int | slice | list[int] | Tensor) -> Values:
    return {name: tensor[index] for name, tensor in tensors.items()}


def agree(ours: Tensor, plain: Tensor, tolerance: float = _TOLERANCE) -> bool:
    """Whether two results are the same up to rounding, and are finite in the same places."""
    if ours.shape != plain.shape or not torch.equal(ours.isfinite(), plain.isfinite()):
        return False
    ours, plain = (precise(t.detach()).nan_to_num(0.0, 0.0, 0.0) for t in (ours, plain))
    size = plain.abs().max() if plain.numel() else 0
    return bool(((ours - plain).abs() <= tolerance * (1 + size)).all())


class Vectorized:
    """Maps over the first dimension with ``vmap``, or in a loop if that gives other results.

    The first call compares the two, so it should be made at values that are nothing special.

    :param fn: Runs the model at one draw, on one minibatch.
    :param if_failed: What a draw gives if the model raises there. Without it, the error is raised.
    """

    def __init__(
        self, fn: Callable[[Values, Rows], Values], if_failed: Values | None = None
    ) -> None:
        self.fn, self.if_failed = fn, if_failed
        #: Why it runs draw by draw; empty if it does not.
        self.loop_reason = ""
        #: Whether ``vmap`` loops over one operation, whose gradient is then slow at many draws.
        self.has_slow_operator = False
        self.repeatability = Repeatability()
        #: The last error that ``if_failed`` stood in for.
        self.error: Exception | None = None
        self._spelling: Spelling | None = None
        self._can_share_rows = True

    def __call__(self, values: Values, rows: Rows) -> Values:
        """:param rows: For each plate, each draw's minibatch, or one that all draws share."""
        rows = {name: index.expand(count_draws(values), -1) for name, index in rows.items()}
        # Pyro's validation branches on values, which vmap forbids; see validity.py for ours.
        with poutine.block(), validation(False):
            if not (self._spelling or self.loop_reason):
                with torch.no_grad():
                    self._choose_path(values, rows)
            with own_random_state() if self.repeatability.reseeds else nullcontext():
                return self._run(values, rows)

    def _run(self, values: Values, rows: Rows) -> Values:
        rejection = ""
        if self._spelling and not self.loop_reason:
            try:
                return self._all_at_once(self._spelling, values, rows)
            except Exception as error:
                rejection = _first_line(error)
        draws = [self._one(pick(values, i), pick(rows, i)) for i in range(count_draws(values))]
        # If a draw fails alone too, that draw may be to blame, and vmap gets another chance.
        if rejection and not any(draw is self.if_failed for draw in draws):
            self.loop_reason = rejection
        return stack(draws)

    def _choose_path(self, values: Values, rows: Rows) -> None:
        """Take the first spelling under which ``vmap`` gives what plain runs give."""
        plain = {}
        for i in range(min(_DRAWS_TO_COMPARE, count_draws(values))):
            with seeded(SEED), suppress(Exception):  # the loop will meet the error again
                plain[i] = self.fn(pick(values, i), pick(rows, i))
        if not plain:
            return
        telling = max(plain, key=lambda i: all(x.isfinite().all() for x in plain[i].values()))
        rerun = partial(self._one, pick(values, telling), pick(rows, telling))
        self.repeatability = find_repeatability(rerun, plain[telling])
        self.loop_reason = self.repeatability.loop_reason
        if self.loop_reason:
            return
        # Noise comes out as in a plain run only in a batch of one.
        batches = [[i] for i in plain] if self.repeatability.varies else [list(plain)]
        for spelling in _SPELLINGS:
            try:
                ours = []
                for batch in batches:
                    with seeded(SEED):
                        chosen = pick(values, batch), pick(rows, batch)
                        ours.append(self._all_at_once(spelling, *chosen))
            except Exception as error:
                reason = _first_line(error)
                continue
            reason = "its results at many draws at once differ from those of plain runs"
            if all(
                agree(result[place], plain[i][name])
                for name, result in concatenate(ours).items()
                for place, i in enumerate(plain)
            ):
                self._spelling = spelling
                return
        self.loop_reason = reason

    def _all_at_once(self, spelling: Spelling, values: Values, rows: Rows) -> Values:
        # What the model gathers by shared rows, it then gathers once and not for each draw.
        shared = {name: index[0] for name, index in rows.items() if index.stride(0) == 0}
        if shared and self._can_share_rows:
            own = {name: index for name, index in rows.items() if name not in shared}
            try:
                return self._map(spelling, values, own, shared)
            except RuntimeError:  # as when the model adds a latent in place to what it gathered
                self._can_share_rows = False
        return self._map(spelling, values, rows, {})

    def _map(self, spelling: Spelling, values: Values, rows: Rows, shared: Rows) -> Values:
        def respelled(values: Values, rows: Rows) -> Values:
            with spelling(next(iter(values.values()))):
                return self.fn(values, rows | shared)

        # Random numbers that are the same on every run must be the same at every draw.
        randomness = "different" if self.repeatability.varies else "same"
        is_trial = self._spelling is None
        with warnings.catch_warnings(record=is_trial) as seen:
            warnings.filterwarnings("always" if is_trial else "ignore", _SLOW_OPERATOR)
            found = torch.func.vmap(respelled, randomness=randomness)(values, rows)
        self.has_slow_operator |= any(_SLOW_OPERATOR in str(each.message) for each in seen or ())
        return found

    def _one(self, values: Values, rows: Rows) -> Values:
        try:
            return self.fn(values, rows)
        except Exception as error:
            if self.if_failed is None:
                raise
            self.error = error
            return self.if_failed


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0] or type(error).__name__
