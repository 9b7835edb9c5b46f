"""Gather one pass over some batches, and join them into one call of the model."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..model.minibatches import AllRows
from ..model.sites import Site
from .calls import Call, Reader, Reading, Reweigh
from .containers import arrays_in, like, map_arrays
from .settings import JOINING


class Joined(NamedTuple):
    """A model and its arguments, whose density stands for the posterior."""

    model: Callable[..., Any]
    call: Call
    #: How many numbers it observes, and what share of all of the data they are.
    observations: int
    share: float


class NotJoinableError(Exception):
    """Its message says why."""


class Pass:
    """The batches so far, as copies. What is the same object in all of them is copied once."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.calls: list[Call] = []
        self.readings: list[Reading] = []
        #: The last call's own arrays, and their copies.
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._numbers, self._repeats, self._share = 0, 0, 0.0
        #: How many batches the first pass took, once it is over, and its distinct rows.
        self._first_pass, self._distinct = 0, 0
        self._is_resampled = False

    def add(self, call: Call) -> bool:
        """Whether there is no need to wait for more."""
        if not self.calls:
            self.reader.find_unread_plates(call)
        reading = self.reader.read(call)
        if not self.calls and reading.share >= 1:
            self.calls, self.readings, self._share = [call], [reading], 1.0
            return True
        copied = self._copied(call)
        if self.calls and _has_same_data(copied, self.calls[-1]):
            self._repeats += 1
            if reading.plate is None and len(self.calls) == 1:  # a true weight, and no batch
                self.calls, self.readings, self._share = [copied], [reading], 1.0
            return self._share >= 1 or self._repeats > JOINING.repeats
        self._repeats = 0
        if not self._first_pass and self._share + reading.share > 1 + JOINING.rounding:
            self._first_pass = len(self.calls)  # the last rows of this pass were dropped
        self.calls.append(copied)
        self.readings.append(reading)
        self._share += reading.share
        if not self._first_pass and self._share > 1 - JOINING.rounding:
            self._first_pass = len(self.calls)
        return self._numbers > JOINING.max_numbers or self._is_enough()

    def _is_enough(self) -> bool:
        count, has_row_latents = len(self.calls), self.readings[0].rows is not None
        if not self._first_pass:
            is_long = count >= JOINING.max_batches and not has_row_latents
            return is_long and is_a_good_part(
                self._observations(self.readings), self.reader.latent_dim
            )
        if count <= self._first_pass + 1:
            # Repeated rows may be the data's own. If the next batch has new ones, they were not.
            before, keys = self._distinct, self._keys()
            self._distinct = len(keys.unique())
            is_whole = self._distinct == len(keys) and not has_row_latents
            if has_row_latents:
                is_whole = self._distinct == self.readings[0].plate.full_size
            if is_whole or not before:
                return is_whole
            self._is_resampled = self._distinct > before
            if not (self._is_resampled or has_row_latents):
                return True
        is_long = count >= JOINING.max_resampled and not has_row_latents
        return is_long or count >= JOINING.passes * self._first_pass

    def _copied(self, call: Call) -> Call:
        earlier, self._copies = self._copies, {}

        def copy_of(arrays: list[Any]) -> Any:
            (array,) = arrays
            original, kept = earlier.get(id(array), (None, None))
            if original is not array or not _equal(array, kept):
                kept = like(array, torch.as_tensor(array).detach().clone())
                self._numbers += torch.as_tensor(kept).numel() if self.calls else 0
            self._copies[id(array)] = array, kept
            return kept

        return map_arrays(copy_of, [call])

    def _observations(self, readings: list[Reading]) -> int:
        return sum(reading.observations for reading in readings)

    def _row_counts(self, count: int) -> list[int]:
        """For each of the first batches: by its plate, or else by the first array that varies."""
        if self.readings[0].plate is not None:
            return [reading.plate.size for reading in self.readings[:count]]
        places = zip(*map(arrays_in, self.calls), strict=True)
        varying = (each for each in places if _varies(each) and torch.as_tensor(each[0]).dim())
        return [len(array) for array in next(varying)[:count]]

    def _concatenated(self, count: int, kept: Tensor | None = None) -> tuple[Call, list[Tensor]]:
        """The first batches as one call, and its arrays that have rows, with the rows first."""
        counts, by_row = self._row_counts(count), []

        def join(arrays: list[Any]) -> Any:
            tensors = [torch.as_tensor(array) for array in arrays]
            for axis in range(tensors[0].dim()) if _varies(arrays) else []:
                if [tensor.shape[axis] for tensor in tensors[:count]] == counts:
                    whole = torch.cat(tensors[:count], axis)
                    if kept is not None:
                        whole = whole.index_select(axis, kept.to(whole.device))
                    by_row.append(whole.movedim(axis, 0))
                    return like(arrays[0], whole)
            return arrays[count - 1]

        return map_arrays(join, self.calls), by_row

    def _keys(self) -> Tensor:
        """A number for each row, which is the same for rows with the same contents."""
        if self.readings[0].rows is not None:
            return torch.cat([reading.rows for reading in self.readings]).cpu()
        try:
            by_row = self._concatenated(len(self.calls))[1]
        except (RuntimeError, ValueError, StopIteration):  # joining them will fail too, and say so
            by_row = []
        keys, generator = torch.zeros(1, dtype=torch.float64), torch.Generator().manual_seed(0)
        for array in by_row:
            table = array.cpu().reshape(len(array), -1).double().nan_to_num()
            mix = torch.rand(table.shape[1], dtype=torch.float64, generator=generator, device="cpu")
            keys = keys + (table * mix).sum(-1)
        return keys

    def first_batch(self) -> Joined:
        call, reading = self.calls[0], self.readings[0]
        share = 1.0 if len(self.calls) == 1 and self._share >= 1 else reading.share
        model = _reweighed(self.reader.model, reading.weights, reading)
        return Joined(model, call, reading.observations, share)

    def joined(self) -> Joined:
        """:raises NotJoinableError: Unless the joined call has the density of its batches."""
        if len(self.calls) == 1:
            return self.first_batch()
        try:
            return self._joined()
        except (RuntimeError, ValueError, IndexError, TypeError, KeyError, StopIteration) as error:
            raise NotJoinableError(
                f"the model fails on them all at once, with {error!r}"
            ) from error

    def _joined(self) -> Joined:
        count = self._first_pass or len(self.calls)
        readings, (call, _) = self.readings[:count], self._concatenated(count)
        model, share = self.reader.model, sum(reading.share for reading in readings)
        fit_plates = AllRows() if self.reader.unread_plates else (lambda model: model)
        reading = self.reader.read(call, fit_plates)
        weights = joined_weights(readings, reading)
        is_additive = {n: not math.isclose(x, readings[-1].weights[n]) for n, x in weights.items()}
        observations, plate = self._observations(readings), readings[0].plate
        if readings[0].rows is not None:
            call, seen = self._in_row_order()
            model, share = _MaskRows(plate, seen)(model), float(seen.float().mean())
            weights = {n: w * share if is_additive[n] else w for n, w in weights.items()}
            weights = self.reader.read(call).weights
        elif self._is_resampled:
            first = _first_places(self._keys())
            rows = sum(self._row_counts(count))
            if len(first) * share / rows > JOINING.min_distinct * -math.expm1(-self._share):
                call, times = self._concatenated(len(self.calls), first)[0], len(first) / rows
                weights = {n: w / times if is_additive[n] else w for n, w in weights.items()}
                observations, share = int(observations * times), share * times
        reading = self.reader.read(call, fit_plates)
        return Joined(_reweighed(fit_plates(model), weights, reading), call, observations, share)

    def _in_row_order(self) -> tuple[Call, Tensor]:
        """A call with every row of the plate in order, and which of them the batches have shown."""
        rows, size = self._keys(), self.readings[0].plate.full_size
        first = _first_places(rows)
        places, seen = first.new_zeros(size), first.new_zeros(size, dtype=torch.bool)
        places[rows[first]], seen[rows[first]] = first, True
        call = self._concatenated(len(self.calls), places)[0]

        def numbered(arrays: list[Any]) -> Any:
            tensor = torch.as_tensor(arrays[0])
            if tensor.is_floating_point() or not _equal(tensor.cpu().long(), rows[places]):
                return arrays[0]
            return like(arrays[0], torch.arange(size, dtype=tensor.dtype, device=tensor.device))

        return map_arrays(numbered, [call]), seen.to(self.readings[0].rows.device)


def joined_weights(batches: list[Reading], joined: Reading) -> dict[str, float]:
    """How many times each site must count in the joined call, if that is like its batches."""
    weights, share = {}, sum(batch.share for batch in batches)
    for name, term in joined.terms.items():
        terms = [batch.terms[name] for batch in batches]
        mean = sum(x * batch.share for x, batch in zip(terms, batches, strict=True)) / share
        tolerance = JOINING.rounding * (1 + sum(map(abs, terms)))
        if abs(term - mean) <= tolerance / len(terms):
            weights[name] = batches[-1].weights[name]
        elif abs(term - sum(terms)) <= tolerance:
            weights[name] = 1 / sum(1 / batch.weights[name] for batch in batches)
        else:
            raise NotJoinableError(f"site {name!r} depends on which rows share a batch")
    return weights


def is_a_good_part(observations: int, latent_dim: int) -> bool:
    """With few rows for each latent, a fit to some of the data, scaled up, is an overfit."""
    return observations >= JOINING.data_per_latent * latent_dim


def _reweighed(model: Any, weights: dict[str, float], reading: Reading) -> Any:
    return Reweigh({name: weights[name] / scale for name, scale in reading.scales.items()})(model)


class _MaskRows(Messenger):
    """Hides the observations in the rows of a plate that no batch has shown."""

    def __init__(self, plate: Any, seen: Tensor) -> None:
        super().__init__()
        self.plate, self.seen = plate.name, seen.reshape(-1, *[1] * (-1 - plate.dim))
        self.is_needed = not seen.all()

    def _pyro_sample(self, msg: Site) -> None:
        is_inside = any(frame.name == self.plate for frame in msg["cond_indep_stack"])
        if self.is_needed and is_inside and msg["is_observed"] and msg["mask"] is not False:
            msg["mask"] = self.seen if msg["mask"] is None else self.seen & msg["mask"]


def _first_places(keys: Tensor) -> Tensor:
    """Where each distinct key first occurs."""
    distinct, inverse = keys.unique(return_inverse=True)
    places = torch.arange(len(keys), device=keys.device)
    return places.new_zeros(len(distinct)).scatter_reduce(
        0, inverse, places, "amin", include_self=False
    )


def _varies(arrays: Any) -> bool:
    return any(array is not arrays[0] for array in arrays)


def _equal(first: Any, second: Any) -> bool:
    first, second = torch.as_tensor(first), torch.as_tensor(second)
    return first.shape == second.shape and bool(((first == second) | (first != first)).all())


def _has_same_data(first: Call, second: Call) -> bool:
    """Single numbers do not count, as they are steps, scales and the like."""
    ours, theirs = ([x for x in arrays_in(c) if torch.as_tensor(x).dim()] for c in (first, second))
    return len(ours) == len(theirs) and all(
        a is b or _equal(a, b) for a, b in zip(ours, theirs, strict=True)
    )
