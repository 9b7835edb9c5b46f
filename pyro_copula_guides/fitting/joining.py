"""Gather one pass of batches, and join them into one call of the model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..devices import precise
from ..model.minibatches import AllRows
from ..model.sites import Site, Values
from ..settings import JOINING, LIMITS
from .calls import Call, Reader, Reading, are_equal, arrays_in, like, map_arrays

_FAILURES = (RuntimeError, ValueError, IndexError, TypeError, KeyError)


class Joined(NamedTuple):
    """A model and its arguments, whose density stands for that of all batches."""

    model: Callable[..., Any]
    call: Call
    #: The share of all rows that it shows.
    share: float


class NotJoinableError(Exception):
    """Its message says why."""


class Batches:
    """Holds copies, as a loader may fill one buffer again and again."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.calls: list[Call] = []
        self.readings: list[Reading] = []
        #: How many times they count the data, and how many numbers differ between them.
        self.share, self.numbers = 0.0, 0
        #: By id, the last call's arrays with their copies. What all calls share is copied once.
        self._copies: dict[int, tuple[Any, Any]] = {}

    def __len__(self) -> int:
        return len(self.calls)

    def add(self, call: Call) -> None:
        self.readings.append(self.reader.read(call))
        self.share += self.readings[-1].share
        earlier, self._copies = self._copies, {}

        def copy_of(arrays: list[Any]) -> Any:
            (array,) = arrays
            _, kept = earlier.get(id(array), (None, None))
            if kept is None or not are_equal(array, kept):
                kept = like(array, torch.as_tensor(array).detach().clone())
                self.numbers += torch.as_tensor(kept).numel() if self.calls else 0
            self._copies[id(array)] = array, kept
            return kept

        self.calls.append(map_arrays(copy_of, [call]))

    def read_again(self, values: Values) -> None:
        """At these values of the latents."""
        self.reader.values = values
        self.readings = [self.reader.read(call) for call in self.calls]

    def is_a_good_part(self, share: float) -> bool:
        """With few rows for each latent, a fit to some of the data, scaled up, is an overfit."""
        first = self.readings[0]
        observations = first.observations * share / first.share
        is_enough = observations >= JOINING.data_per_latent * first.latent_dim
        return share >= JOINING.nearly_all or (is_enough and not first.has_row_latents)

    def row_keys(self) -> Tensor:
        """A number for each row so far, which is the same for rows that are the same."""
        if self.readings[0].rows is not None:
            return torch.cat([each.rows for each in self.readings if each.rows is not None]).cpu()
        keys = torch.zeros(1, dtype=torch.float64, device="cpu")
        try:
            by_row = self._concatenated(len(self))[1]
        except _FAILURES:  # joining them will fail too, and say why
            return keys
        generator = torch.Generator().manual_seed(0)
        for array in by_row:
            table = array.cpu().reshape(len(array), -1).double().nan_to_num()
            mix = torch.rand(table.shape[1], dtype=table.dtype, device="cpu", generator=generator)
            keys = keys + (table * mix).sum(-1)
        return keys

    def joined(self, count: int | None = None, *, each_row_once: bool = False) -> Joined:
        """The first ``count`` batches, or all. Rows that hold latents always come once, in order.

        :param each_row_once: Take every distinct row of all batches instead.
        :raises NotJoinableError: Unless the joined call has the density that its batches add up to.
        """
        count = count or len(self)
        if count == 1:
            first = self.readings[0]
            return Joined(
                _reweighed(self.reader.model, first.weights, first), self.calls[0], first.share
            )
        try:
            return self._joined(count, each_row_once)
        except _FAILURES as error:
            raise NotJoinableError(
                f"the model fails on them all at once, with {error!r}"
            ) from error

    def _joined(self, count: int, each_row_once: bool) -> Joined:
        readings, call = self.readings[:count], self._concatenated(count)[0]
        model = AllRows()(self.reader.model) if self.reader.unread_plates else self.reader.model
        reading, share = self.reader.read(call, model), sum(each.share for each in readings)
        weights, additive = _joined_weights(readings, reading)
        if readings[0].rows is not None:
            call, is_shown = self._in_row_order()
            weights = (reading := self.reader.read(call, model)).weights
            share = float(precise(is_shown).mean())
            model = model if share == 1 else _MaskRows(readings[0].plate, is_shown)(model)
        elif each_row_once:
            first = _first_places(self.row_keys())
            call, times = (
                self._concatenated(len(self), first)[0],
                len(first) / sum(self._sizes(count)),
            )
            weights |= {name: weights[name] / times for name in additive}
            reading, share = self.reader.read(call, model), share * times
        return Joined(_reweighed(model, weights, reading), call, share)

    def _sizes(self, count: int) -> list[int]:
        """The rows in each of the first batches: by their plate, or by an array that varies."""
        if self.readings[0].plate is not None:
            return [reading.plate.size for reading in self.readings[:count]]
        for arrays in zip(*map(arrays_in, self.calls), strict=True):
            if _varies(arrays) and torch.as_tensor(arrays[0]).dim():
                return [len(array) for array in arrays[:count]]
        raise ValueError("no argument holds the rows")

    def _concatenated(self, count: int, kept: Tensor | None = None) -> tuple[Call, list[Tensor]]:
        """The first batches as one call, and those of its arrays that have rows, rows first."""
        sizes, by_row = self._sizes(count), []

        def join(arrays: list[Any]) -> Any:
            tensors = [torch.as_tensor(array) for array in arrays[:count]]
            for axis in range(tensors[0].dim() if _varies(arrays) else 0):
                if [tensor.shape[axis] for tensor in tensors] == sizes:
                    whole = torch.cat(tensors, axis)
                    whole = (
                        whole if kept is None else whole.index_select(axis, kept.to(whole.device))
                    )
                    by_row.append(whole.movedim(axis, 0))
                    return like(arrays[0], whole)
            return arrays[count - 1]

        return map_arrays(join, self.calls), by_row

    def _in_row_order(self) -> tuple[Call, Tensor]:
        """A call with all rows, and which of them are real. The others copy one of those."""
        rows, size = self.row_keys(), self.readings[0].plate.full_size
        first = _first_places(rows)
        places, is_shown = first.new_zeros(size), first.new_zeros(size, dtype=torch.bool)
        places[rows[first]], is_shown[rows[first]] = first, True

        def renumbered(arrays: list[Any]) -> Any:
            tensor = torch.as_tensor(arrays[0])
            if tensor.is_floating_point() or not are_equal(tensor.cpu(), rows[places]):
                return arrays[0]
            return like(arrays[0], torch.arange(size, dtype=tensor.dtype, device=tensor.device))

        return map_arrays(renumbered, [self._concatenated(len(self), places)[0]]), is_shown


def _joined_weights(batches: list[Reading], joined: Reading) -> tuple[dict[str, float], list[str]]:
    """How many times each site must count in the joined call, and which sites are sums of rows."""
    weights, additive, share = {}, [], sum(batch.share for batch in batches)
    for name, term in joined.terms.items():
        terms = [batch.terms[name] for batch in batches]
        mean = sum(x * batch.share for x, batch in zip(terms, batches, strict=True)) / share
        tolerance = LIMITS.rounding * sum(map(abs, terms))
        if abs(term - mean) <= tolerance / len(terms):
            weights[name] = batches[-1].weights[name]
        elif abs(term - sum(terms)) <= tolerance + LIMITS.rounding * joined.observations:
            weights[name] = 1 / sum(1 / batch.weights[name] for batch in batches)
            additive.append(name)
        else:
            raise NotJoinableError(f"site {name!r} depends on which rows share a batch")
    return weights, additive


def _reweighed(model: Callable[..., Any], weights: dict[str, float], reading: Reading) -> Any:
    factors = {name: weights[name] / scale for name, scale in reading.scales.items()}
    factors = {
        name: x for name, x in factors.items() if not math.isclose(x, 1.0, rel_tol=LIMITS.rounding)
    }
    return _Rescale(factors)(model) if factors else model


class _Rescale(Messenger):
    def __init__(self, factors: dict[str, float]) -> None:
        super().__init__()
        self.factors = factors

    def _pyro_sample(self, msg: Site) -> None:
        if msg["name"] in self.factors:
            msg["scale"] = msg["scale"] * self.factors[msg["name"]]


class _MaskRows(Messenger):
    """Hides the observations in the rows of a plate that no batch has shown."""

    def __init__(self, plate: Any, is_shown: Tensor) -> None:
        super().__init__()
        self.plate, self.is_shown = plate.name, is_shown.reshape(-1, *[1] * (-1 - plate.dim))

    def _pyro_sample(self, msg: Site) -> None:
        is_inside = any(frame.name == self.plate for frame in msg["cond_indep_stack"])
        if is_inside and msg["is_observed"] and msg["mask"] is not False:
            mask = self.is_shown.to(msg["value"].device)
            msg["mask"] = mask if msg["mask"] is None else mask & msg["mask"]


def _first_places(keys: Tensor) -> Tensor:
    """Where each distinct key first occurs."""
    distinct, inverse = keys.unique(return_inverse=True)
    places = torch.arange(len(keys), device=keys.device)
    return places.new_full(distinct.shape, len(keys)).scatter_reduce(0, inverse, places, "amin")


def _varies(arrays: Any) -> bool:
    return any(array is not arrays[0] for array in arrays)


class Pass:
    """It goes by how much the model scales each batch up, and by whether rows come again.

    A pass may drop its last rows, and rows that are drawn at random make up no pass at all.
    """

    def __init__(self, reader: Reader) -> None:
        self.batches = Batches(reader)
        #: How many batches it took to count the data once, and their distinct rows.
        self._length, self._distinct = 0, 0
        self._is_resampled, self._repeats = False, 0

    def add(self, call: Call) -> bool:
        """Whether there is no need to wait for more."""
        batches = self.batches
        if batches and _has_same_data(call, batches.calls[-1]):
            self._repeats += 1
            # Without a plate, a scale on data that stay the same is a true weight.
            if len(batches) == 1 and batches.readings[0].plate is None:
                batches.readings[0] = batches.readings[0]._replace(share=1.0)
                return True
            return self._repeats > JOINING.repeats
        batches.add(call)
        self._repeats = 0
        if not self._length and batches.share > 1 - LIMITS.rounding:
            is_past_the_end = len(batches) > 1 and batches.share > 1 + LIMITS.rounding
            self._length = len(batches) - is_past_the_end
        return batches.numbers > JOINING.max_numbers or self._is_enough()

    def joined(self) -> Joined:
        """Each distinct row once, if the rows were drawn at random and nearly all differ."""
        batches, each_row_once = self.batches, False
        if self._is_resampled:
            keys = batches.row_keys()
            expected = -math.expm1(-batches.share) * len(keys) / batches.share
            each_row_once = len(keys.unique()) > JOINING.min_distinct * expected
        return batches.joined(self._length, each_row_once=each_row_once)

    def _is_enough(self) -> bool:
        batches, count, first = self.batches, len(self.batches), self.batches.readings[0]
        if not self._length:
            return count >= JOINING.max_batches and batches.is_a_good_part(batches.share)
        if first.share >= 1:
            return True
        if first.rows is not None:
            is_whole = len(batches.row_keys().unique()) == first.plate.full_size
            return is_whole or count >= JOINING.passes * self._length
        if not self._is_resampled:
            keys = batches.row_keys()
            before, self._distinct = self._distinct, len(keys.unique())
            # Rows that repeat may be the data's own. If the next batch has new ones, they are not.
            self._is_resampled = 0 < before < self._distinct
            if not self._is_resampled:
                return bool(before) or self._distinct == len(keys)
        return count >= min(JOINING.max_resampled, JOINING.passes * self._length)


def _has_same_data(first: Call, second: Call) -> bool:
    """Single numbers do not count, as they are steps, scales and the like."""
    ours, theirs = ([x for x in arrays_in(c) if torch.as_tensor(x).dim()] for c in (first, second))
    return len(ours) == len(theirs) and all(map(are_equal, ours, theirs))
