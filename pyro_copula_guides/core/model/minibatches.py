"""Choose the rows of subsampled plates, so that each counts equally, and watch how they are used.

The model sees nothing but row numbers, so it may use them anywhere, outside the plate too. A sweep
of minibatches takes less memory than ``AllRows``, and serves a model that fixes its batch size.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import pyro
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import SubsampleMessenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .sites import Site, calling_objects, is_subsampled

#: For each plate, its rows' indices.
Rows = dict[str, Tensor]


class Plate(NamedTuple):
    """Describes a subsampled plate."""

    size: int
    batch_size: int
    device: torch.device

    @property
    def num_batches(self) -> int:
        return math.ceil(self.size / self.batch_size)

    def order(self, shuffled: bool) -> Tensor:
        return (torch.randperm if shuffled else torch.arange)(self.size, device=self.device)


class Sweep:
    """An endless supply of minibatches: one shuffled pass over each plate after another."""

    def __init__(self, plates: dict[str, Plate]) -> None:
        self.plates = plates
        self._waiting = {name: plate.order(shuffled=True) for name, plate in plates.items()}

    def take(self, count: int) -> Rows:
        rows = {}
        for name, plate in self.plates.items():
            waiting, wanted = self._waiting[name], count * plate.batch_size
            while len(waiting) < wanted:
                # A minibatch that straddles two passes must not hold a row twice.
                unfinished = waiting[len(waiting) - len(waiting) % plate.batch_size :]
                order = plate.order(shuffled=True)
                repeats = torch.isin(order, unfinished)
                waiting = torch.cat([waiting, order[~repeats], order[repeats]])
            rows[name], self._waiting[name] = waiting[:wanted].view(count, -1), waiting[wanted:]
        return rows


class Cover(NamedTuple):
    """Minibatches whose log densities, weighted and added, give that of all of the data."""

    rows: Rows
    weights: Tensor
    #: How many minibatches each plate contributes to their grid. The first hold its rows in order.
    shape: tuple[int, ...]


def with_repeats(plate: Plate, order: Tensor) -> tuple[Tensor, Tensor]:
    """Fills the last minibatch with copies of one row. One more, all copies, takes them away."""
    size, batch_size, _ = plate
    copies = -size % batch_size
    rows = torch.cat([order, order[-1].expand(copies + batch_size if copies else 0)])
    weights = _on_the_cpu(len(rows) // batch_size, batch_size / size)
    if copies:
        weights[-1] = -copies / size
    return rows.view(-1, batch_size), weights


def without_repeats(plate: Plate, order: Tensor) -> tuple[Tensor, Tensor]:
    """Goes round the rows until a minibatch ends with the last one, which can take many rounds."""
    rows = order.repeat(math.lcm(plate.size, plate.batch_size) // plate.size)
    rows = rows.view(-1, plate.batch_size)
    return rows, _on_the_cpu(len(rows), 1 / len(rows))


def _on_the_cpu(count: int, weight: float) -> Tensor:
    return torch.full((count,), weight, dtype=torch.float64, device="cpu")


Covering = Callable[[Plate, Tensor], tuple[Tensor, Tensor]]


def cover(plates: dict[str, Plate], way: Covering = with_repeats, shuffled: bool = False) -> Cover:
    """Pair each minibatch of each plate with each of the others'."""
    own = [way(plate, plate.order(shuffled)) for plate in plates.values()]
    shape = tuple(len(weights) for _, weights in own)
    numbers = torch.arange(math.prod(shape), device="cpu")
    rows, weights = {}, torch.ones_like(numbers, dtype=torch.float64)
    for axis, (name, (batches, shares)) in enumerate(zip(plates, own, strict=True)):
        index = numbers // math.prod(shape[axis + 1 :]) % shape[axis]
        rows[name], weights = batches[index], weights * shares[index]
    return Cover(rows, weights, shape)


def first_rows(plates: dict[str, Plate]) -> Rows:
    return {name: torch.arange(p.batch_size, device=p.device) for name, p in plates.items()}


class UseRows(Messenger):
    """Runs a model on the given rows."""

    def __init__(self, rows: Rows) -> None:
        super().__init__()
        self.rows = rows
        self._leaves: list[Tensor] = []

    def _pyro_sample(self, msg: Site) -> None:
        if site_is_subsample(msg) and msg["name"] in self.rows:
            msg["value"] = self.rows[msg["name"]]

    def _pyro_post_param(self, msg: Site) -> None:
        if hasattr(msg["value"], "unconstrained"):
            self._leaves.append(msg["value"].unconstrained())

    def __exit__(self, *args: Any) -> None:
        # A plate notes its rows on the parameters that it subsets. Ours may belong to vmap, and
        # would keep the param store from being saved.
        for leaf in self._leaves:
            vars(leaf).pop("_pyro_subsample", None)
        super().__exit__(*args)


class AllRows(Messenger):
    """Runs a model as if its plates had no ``subsample_size``.

    A plate refuses rows of another number than it was asked for, so the plate itself is changed.
    """

    def _pyro_sample(self, msg: Site) -> None:
        if not (site_is_subsample(msg) and msg["value"] is None and msg["fn"].subsample_size):
            return
        callers = calling_objects([SubsampleMessenger.__module__])
        if plate := next((each for each in callers if isinstance(each, pyro.plate)), None):
            plate.__class__ = _WholePlate
            msg["value"], msg["stop"] = range(msg["fn"].subsample_size), True


class _WholePlate(pyro.plate):
    subsample_size = property(lambda self: self.size, lambda self, ignored: None)
    _indices = property(lambda self: torch.arange(self.size, device=self.device), lambda *_: None)


def row_numbers(subsample: Any, size: int) -> Tensor | None:
    """Give a plate's ``subsample`` as row numbers, or ``None`` if it is something else.

    Pyro takes anything with a length for a ``subsample``, and the data are a common choice.
    """
    with suppress(TypeError, ValueError, RuntimeError):
        rows = torch.as_tensor(subsample)
        if rows.dim() != 1 or rows.dtype not in (torch.int32, torch.int64):
            return None
        in_range = bool(((rows >= 0) & (rows < size)).all())
        if in_range and (len(rows) < size or len(rows.unique()) == len(rows)):
            return rows
    return None


class RowLog(Messenger):
    """Notes each plate's row numbers, and the plates whose rows the caller picks or reorders."""

    def __init__(self) -> None:
        super().__init__()
        self.indices: Rows = {}
        self.chosen_by_caller: set[str] = set()

    def _pyro_sample(self, msg: Site) -> None:
        if site_is_subsample(msg) and msg["value"] is not None:
            size, rows = msg["fn"].size, row_numbers(msg["value"], msg["fn"].size)
            is_reordered = rows is not None and bool((rows.diff() < 0).any())
            if len(msg["value"]) < size or is_reordered:
                self.chosen_by_caller.add(msg["name"])

    def _pyro_post_sample(self, msg: Site) -> None:
        if site_is_subsample(msg):
            rows = msg["value"]
            if (rows := row_numbers(rows, msg["fn"].size)) is not None:
                self.indices[msg["name"]] = rows

    def partial_plates(self, site: Site) -> list[str]:
        """The site's plates that do not show all of their rows in order."""
        frames = site["cond_indep_stack"]
        return [f.name for f in frames if is_subsampled(f) or f.name in self.chosen_by_caller]

    def describe(self, site: Site, index: list[int], event_dim: int) -> str:
        """Say where an entry of this run's value lies in all of the data."""
        places = [
            f"row {int(self.indices[frame.name][index[frame.dim - event_dim]])} "
            f"of plate {frame.name!r}"
            for frame in site["cond_indep_stack"]
            if frame.vectorized and frame.name in self.indices
            if len(index) >= event_dim - frame.dim
        ]
        return "in " + " and ".join(places) if places else f"at index {index}"


class WatchedRows(Tensor):
    """Row numbers that note whether anything reads more of them than their shape."""

    was_read = False

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ not in ("__get__", "__len__", "size", "dim", "numel"):
            for rows in _watched([args, list((kwargs or {}).values())]):
                rows.was_read = True
        return super().__torch_function__(func, types, args, kwargs)


def _watched(nest: Any) -> list[WatchedRows]:
    if isinstance(nest, list | tuple):
        return [rows for item in nest for rows in _watched(item)]
    return [nest] if isinstance(nest, WatchedRows) else []
