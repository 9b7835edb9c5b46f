"""Join batches into one call of the model."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ..core.model.minibatches import AllRows
from ..core.model.sites import Site, Values, is_latent, rows_of, scaled_log_prob
from ..util.devices import precise
from ..util.limits import LIMITS
from .calls import Call, Reader, Reading, are_equal, arrays_in, like, map_arrays


@dataclass(frozen=True)
class JoiningSettings:
    """How batches are gathered for one call of the model."""

    #: The most numbers that are kept, which is 64 MB in float32.
    max_numbers: int = 2**24
    #: After this many batches of a long pass, those that have come will do if they are a good part.
    max_batches: int = 500
    #: If the pass has no more than this many, the warm start is taken again once it is whole.
    max_awaited: int = 4000
    #: A part is good with this many observations for each latent, or with this share of all.
    data_per_latent: int = 10
    nearly_all: float = 0.8
    #: Batches that are drawn at random show 95% of the rows in this many passes' worth. They are
    #: awaited for no more than the second number of steps.
    passes: int = 3
    max_resampled: int = 200
    #: With under this share of the distinct rows that chance predicts, the data repeat themselves.
    min_distinct: float = 0.9
    #: A batch that has come this many times in a row is the only one.
    repeats: int = 20


JOINING = JoiningSettings()


_FAILURES = (RuntimeError, ValueError, IndexError, TypeError, KeyError)


class Joined(NamedTuple):
    """A model and its arguments, whose density stands for that of all batches."""

    model: Callable[..., Any]
    call: Call
    #: The share of all rows that it shows.
    share: float


class NotJoinableError(Exception):
    """Raised if the batches cannot be joined into one call. Its message says why."""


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

    def spread_out(self, count: int) -> "Batches":
        """Pick this many batches at even distances, as the rows may be in order."""
        some, places = Batches(self.reader), [i * len(self) // count for i in range(count)]
        some.calls = [self.calls[place] for place in places]
        some.readings = [self.readings[place] for place in places]
        return some

    def read_again(self, values: Values) -> None:
        """Read the batches again, at these values of the latents."""
        self.reader.values = values
        self.readings = [self.reader.read(call) for call in self.calls]

    def is_a_good_part(self, share: float) -> bool:
        """Say whether a part will do. With few rows for each latent, a fit to it is an overfit."""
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
            table = array.cpu().double().nan_to_num()
            table = table if table.is_sparse else table.reshape(len(array), -1)
            mix = torch.rand(table.shape[1], dtype=table.dtype, device="cpu", generator=generator)
            keys = keys + (table @ mix if table.is_sparse else (table * mix).sum(-1))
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

    def differ_in_single_values(self) -> bool:
        """Whether something other than arrays tells them apart, as a batch's number does."""
        first = _single_values(self.calls[0])
        return any(_single_values(call) != first for call in self.calls)

    def stacked(self, count: int) -> Joined:
        """The first batches as one call, if each is one row that the model takes as scalars.

        :raises NotJoinableError: Unless the model broadcasts them, and their densities add up.
        """

        def stack(*values: Any) -> Any:
            is_single = _is_single(values[0]) and not isinstance(values[0], str)
            is_varying = is_single and any(value != values[0] for value in values)
            return torch.stack(list(map(torch.as_tensor, values))) if is_varying else values[-1]

        readings = self.readings[:count]
        try:
            call = tree_map(stack, *self.calls[:count])
            model = _AsEvents()(AllRows()(self.reader.model))
            reading = self.reader.read(call, model)
        except _FAILURES as error:
            raise NotJoinableError(
                f"the model fails on a vector of them, with {error!r}"
            ) from error
        weights, _ = _joined_weights(readings, reading)
        return Joined(_reweighed(model, weights, reading), call, sum(x.share for x in readings))

    def in_turn(self, count: int) -> Joined:
        """A model that runs on each of the first batches in turn, with the same latents."""
        calls, readings = self.calls[:count], self.readings[:count]
        if readings[0].has_row_latents:
            raise NotJoinableError("latents lie in their rows, and the model takes no longer batch")
        share = sum(reading.share for reading in readings)

        def on_each_batch(*args: Any, **kwargs: Any) -> None:
            latents: Values = {}
            total: Any = 0.0
            for call, reading in zip(calls, readings, strict=True):
                with _OneOfSeveral(latents, reading) as batch:
                    call.of(self.reader.model)()
                total = total + batch.total * (reading.share / share)
            pyro.factor("_all_batches", total)

        return Joined(on_each_batch, calls[0], share)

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
                    layout = tensors[0].layout
                    is_sparse = layout != torch.strided
                    whole = torch.cat(
                        [x.to_sparse_coo() if is_sparse else x for x in tensors], axis
                    )
                    whole = (
                        whole if kept is None else whole.index_select(axis, kept.to(whole.device))
                    )
                    by_row.append(whole.transpose(axis, 0))
                    return like(
                        arrays[0], whole.coalesce().to_sparse(layout=layout) if is_sparse else whole
                    )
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


class _OneOfSeveral(Messenger):
    """Adds up a batch's observed sites, and hides them. Only the first batch shows its latents.

    :param latents: Their values, which the first batch fills in.
    """

    def __init__(self, latents: Values, reading: Reading) -> None:
        super().__init__()
        self.latents, self.reading = latents, reading
        self.total: Any = 0.0

    def _pyro_sample(self, msg: Site) -> None:
        # An outer handler marks a latent as observed when it gives it a value.
        msg["is_data"] = msg["is_observed"]
        msg["stop"] = not is_latent(msg) or msg["name"] in self.latents
        if is_latent(msg) and msg["name"] in self.latents:
            msg["value"] = self.latents[msg["name"]]

    def _pyro_post_sample(self, msg: Site) -> None:
        name = msg["name"]
        if msg["is_data"]:
            unannealed = self.reading.weights[name] / self.reading.scales[name]
            self.total = self.total + scaled_log_prob(msg).sum() * unannealed
        elif not site_is_subsample(msg):
            self.latents[name] = msg["value"]


class _AsEvents(Messenger):
    """Makes the rows of an observation that lies in no plate one event, as Pyro's checks want."""

    def _pyro_sample(self, msg: Site) -> None:
        if msg["is_observed"] and not msg["cond_indep_stack"] and msg["mask"] is None:
            msg["fn"] = msg["fn"].expand(rows_of(msg)).to_event()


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
    """Find where each distinct key first occurs."""
    distinct, inverse = keys.unique(return_inverse=True)
    places = torch.arange(len(keys), device=keys.device)
    return places.new_full(distinct.shape, len(keys)).scatter_reduce(0, inverse, places, "amin")


def _varies(arrays: Any) -> bool:
    return any(array is not arrays[0] for array in arrays)


def _is_single(value: Any) -> bool:
    return isinstance(value, numbers.Number | str) or getattr(value, "ndim", None) == 0


def _single_values(call: Call) -> list[Any]:
    return [x.item() if hasattr(x, "item") else x for x in tree_leaves(call) if _is_single(x)]
