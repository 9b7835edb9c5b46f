"""Read a loader's first pass, and join it into one call if that can be done."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, count, islice
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from ..model.sites import Values, model_signature
from .calls import Call, Reader
from .joining import Batches, Joined, NotJoinableError
from .processes import processes_of
from .settings import JOINING, LOADER

NOT_ONCE = "one pass over the batches does not count each row just once"


def fresh_seed() -> int:
    return int(torch.randint(2**31, (), device="cpu"))


class Loader:
    """The calls of a model that a user's batches make up.

    Build it, and call ``read``, with the ``processes`` together.
    """

    def __init__(
        self, model: Callable[..., Any], batches: Iterable[Any], args: Any, kwargs: Any
    ) -> None:
        if args:
            raise TypeError(
                "With batches, each item holds all of the model's positional arguments. Pass any "
                "others by keyword."
            )
        if isinstance(batches, Iterator | Tensor) or not isinstance(batches, Iterable):
            raise TypeError(
                "batches must be an iterable that can be read again, such as a DataLoader or a "
                f"list, but got {type(batches).__name__}. A generator runs dry after one pass."
            )
        self.model, self.kwargs, self._items = model, kwargs, batches
        sampler = getattr(batches, "sampler", None)
        samplers = [sampler, getattr(sampler, "sampler", None)]
        samplers.append(getattr(getattr(batches, "batch_sampler", None), "sampler", None))
        self._sampler = next((s for s in samplers if isinstance(s, DistributedSampler)), None)
        self._epochs = count(getattr(self._sampler, "epoch", 0))
        self.processes = processes_of(self._sampler)
        self._length: int | None = None
        with suppress(TypeError):
            self._length = len(batches)  # type: ignore[arg-type]
        #: Why the batches are not one call with all of the data, if they are not.
        self.obstacle = "several processes share the data" * (self.processes.count > 1)

    def __iter__(self) -> Iterator[Call]:
        if self._sampler is not None:
            self._sampler.set_epoch(next(self._epochs))
        is_empty = True
        for item in self._items:
            is_empty = False
            yield self._call_for(item)
        if is_empty:
            raise ValueError(
                "batches is empty, or ran dry after one pass. Use an iterable that can be read "
                "again, such as a DataLoader or a list."
            )

    def one_pass(self) -> Iterator[Call]:
        """An endless loader ends once it has shown more rows than the data can have."""
        return islice(self, self._length or math.ceil(LOADER.max_miscount * self.batches_per_pass))

    def endless(self) -> Iterator[Call]:
        return chain.from_iterable(iter(lambda: iter(self), None))

    def read(self, max_steps: int | None = None) -> Joined | None:
        """One call for nearly all of the data, if there is one. Unless it is all, see ``obstacle``.

        Afterwards ``batches`` holds the first pass, or as much of it as is needed for a start.
        """
        calls = iter(self)
        first = next(calls)
        self.batches = batches = Batches(Reader(self.model, first, looks_past_annealing=False))
        limit = ""
        for call in chain([first], calls):
            batches.add(call)
            if limit := self._why_stop(max_steps):
                break
        if not batches.readings[0].observations:
            raise ValueError("The model observes nothing in an item of batches. Pass it the data.")
        self._measure_pass(is_whole=not limit)
        self.obstacle = self.obstacle or limit
        return None if self.obstacle else self._joined()

    def confirm(self, values: Values) -> bool:
        """Whether the joined call still has its batches' density at these values of the latents.

        Far from the posterior, a difference of many nats can hide in the rounding.
        """
        try:
            self.batches.read_again(values)
            self.batches.joined(self.batches_per_pass)
        except NotJoinableError as error:
            self.obstacle = f"the batches cannot be joined, as {error}"
            return False
        return True

    def _why_stop(self, max_steps: int | None) -> str:
        batches = self.batches
        passes = len(batches) / self._length if self._length else min(batches.share, 1.0)
        is_too_large = max(batches.numbers / JOINING.max_numbers, len(batches) / LOADER.max_joined)
        has_start = batches.numbers > LOADER.start_numbers or len(batches) >= JOINING.max_batches
        if is_too_large > passes and has_start:
            return "one pass over the batches is too large to hold"
        if self._length is None and batches.share > LOADER.max_miscount and len(batches) > 1:
            return NOT_ONCE
        if self._length is None and len(batches) > max(max_steps or math.inf, JOINING.max_batches):
            return "the loader may be endless"
        return ""

    def _measure_pass(self, *, is_whole: bool) -> None:
        share, others = self.batches.share / len(self.batches), self.processes.count
        length = len(self.batches) if is_whole else self._length or 1 / (share * others)
        totals = torch.tensor([length, length * share], dtype=torch.float64, device="cpu")
        length, coverage = self.processes.mean(totals).tolist()
        #: In one process.
        self.batches_per_pass = math.ceil(length - JOINING.rounding)
        if abs(math.log(coverage * others)) > math.log(LOADER.max_miscount):
            warnings.warn(
                f"The model counts one pass over batches as {1 / (coverage * others):.3g} times "
                "the data, so it does not scale its batches to the whole, and the posterior will "
                "be wrong. Use pyro.plate(name, number_of_all_rows, subsample=batch).",
                stacklevel=6,
            )

    def _joined(self) -> Joined | None:
        batches, length = self.batches, len(self.batches)
        if not JOINING.nearly_all < batches.share < LOADER.max_miscount:
            self.obstacle = NOT_ONCE
            return None
        keys = batches.row_keys()
        has_repeats = len(keys.unique()) < len(keys)
        has_gaps = batches.share < 1 - JOINING.rounding
        # Only another pass shows whether rows that repeat or are missing do so by chance.
        for _ in range(1 if has_repeats else (JOINING.passes - 1) * has_gaps):
            for call in self:
                batches.add(call)
        if has_repeats and not torch.equal(
            keys.sort()[0], batches.row_keys()[len(keys) :].sort()[0]
        ):
            self.obstacle = NOT_ONCE
            return None
        try:
            joined = batches.joined(length, each_row_once=has_gaps and not has_repeats)
        except NotJoinableError as error:
            self.obstacle = f"the batches cannot be joined, as {error}"
            return None
        self.obstacle = NOT_ONCE * (abs(joined.share - 1) > JOINING.rounding)
        return joined

    def _call_for(self, item: Any) -> Call:
        if isinstance(item, tuple | list):
            return Call(tuple(item), self.kwargs)
        if isinstance(item, Mapping) and self._takes_as_keywords(item):
            return Call((), self.kwargs | dict(item))
        return Call((item,), self.kwargs)

    def _takes_as_keywords(self, item: Mapping[Any, Any]) -> bool:
        """Otherwise the dictionary itself is the model's argument."""
        with suppress(TypeError, ValueError):
            return model_signature(self.model).parameters.keys() >= item.keys()
        return False
