"""Choose the rows of subsampled plates, so that a run of minibatches covers the data evenly."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..numerics import seeded
from .sites import Site, is_latent, is_subsampled

#: For each plate, its rows' indices. An index of ``size`` or more is padding, and is masked out.
Rows = dict[str, Tensor]


class Plate(NamedTuple):
    size: int
    batch_size: int
    device: torch.device

    @property
    def num_batches(self) -> int:
        return math.ceil(self.size / self.batch_size)

    def partition(self, order: Tensor) -> Tensor:
        """Rows in the given order, padded and cut into batches."""
        padding = torch.arange(self.size, self.num_batches * self.batch_size, device=self.device)
        return torch.cat([order, padding]).reshape(-1, self.batch_size)


class Sweep:
    """An endless supply of minibatches: one shuffled pass over each plate after another."""

    def __init__(self, plates: dict[str, Plate]) -> None:
        self.plates = plates
        self._waiting = {name: self._shuffled(plate) for name, plate in plates.items()}

    def take(self, count: int) -> Rows:
        rows = {}
        for name, plate in self.plates.items():
            waiting = self._waiting[name]
            while len(waiting) < count:
                waiting = torch.cat([waiting, self._shuffled(plate)])
            rows[name], self._waiting[name] = waiting[:count], waiting[count:]
        return rows

    @staticmethod
    def _shuffled(plate: Plate) -> Tensor:
        return plate.partition(torch.randperm(plate.size, device=plate.device))


def every_batch(plates: dict[str, Plate]) -> Rows:
    """Minibatches over which the log density averages to exactly that of all the data."""
    if not plates:
        return {}
    numbers = [torch.arange(plate.num_batches, device=plate.device) for plate in plates.values()]
    grids = torch.meshgrid(numbers, indexing="ij")
    return {
        name: plate.partition(torch.arange(plate.size, device=plate.device))[grid.flatten()]
        for (name, plate), grid in zip(plates.items(), grids, strict=True)
    }


class UseRows(Messenger):
    """Runs a model on the given rows."""

    def __init__(self, rows: Rows, plates: dict[str, Plate]) -> None:
        super().__init__()
        self.rows, self.plates = rows, plates
        self._leaves: list[Tensor] = []

    def _pyro_sample(self, msg: Site) -> None:
        if site_is_subsample(msg) and msg["name"] in self.rows:
            msg["value"] = self.rows[msg["name"]] % self.plates[msg["name"]].size
        for frame in msg["cond_indep_stack"]:
            plate = self.plates.get(frame.name)
            if plate is not None and plate.size % plate.batch_size:
                real = (self.rows[frame.name] < plate.size).reshape(-1, *[1] * (-frame.dim - 1))
                if msg["mask"] is not False:
                    msg["mask"] = real if msg["mask"] is None else real & msg["mask"]
                msg["scale"] = msg["scale"] * (plate.num_batches * plate.batch_size / plate.size)

    def _pyro_post_param(self, msg: Site) -> None:
        if hasattr(msg["value"], "unconstrained"):
            self._leaves.append(msg["value"].unconstrained())

    def __exit__(self, *args: Any) -> None:
        # A plate notes its rows on the parameters that it subsets. Ours may belong to vmap, and
        # would keep the param store from being saved.
        for leaf in self._leaves:
            vars(leaf).pop("_pyro_subsample", None)
        super().__exit__(*args)


class RowLog(Messenger):
    """Notes each plate's rows, and the plates whose rows the caller picks or reorders."""

    def __init__(self) -> None:
        super().__init__()
        self.indices: Rows = {}
        self.chosen_by_caller: set[str] = set()

    def _pyro_sample(self, msg: Site) -> None:
        if site_is_subsample(msg) and msg["value"] is not None:
            rows = torch.as_tensor(msg["value"], device="cpu")
            if len(rows) != msg["fn"].size or (rows != torch.arange(len(rows), device="cpu")).any():
                self.chosen_by_caller.add(msg["name"])

    def _pyro_post_sample(self, msg: Site) -> None:
        if site_is_subsample(msg):
            self.indices[msg["name"]] = torch.as_tensor(msg["value"])

    def partial_plates(self, site: Site) -> list[str]:
        """The site's plates that do not show all of their rows in order."""
        frames = site["cond_indep_stack"]
        return [f.name for f in frames if is_subsampled(f) or f.name in self.chosen_by_caller]

    def describe(self, site: Site, index: list[int], event_dim: int) -> str:
        """Where an entry of this run's value lies in all of the data."""
        places = [
            f"row {int(self.indices[frame.name][index[frame.dim - event_dim]])} "
            f"of plate {frame.name!r}"
            for frame in site["cond_indep_stack"]
            if frame.vectorized and frame.name in self.indices
            if len(index) >= event_dim - frame.dim
        ]
        return "in " + " and ".join(places) if places else f"at index {index}"


class _StopAtPlate(Messenger):
    def __init__(self, plate: str, prototype: poutine.Trace) -> None:
        super().__init__()
        self.plate, self.nodes = plate, prototype.nodes

    def _pyro_sample(self, msg: Site) -> None:
        if site_is_subsample(msg) and msg["name"] == self.plate:
            raise poutine.NonlocalExit(msg)
        if is_latent(msg) and msg["name"] in self.nodes:
            msg["value"] = self.nodes[msg["name"]]["value"]


def batch_size_of(plate: str, run_model: Callable[[], Any], prototype: poutine.Trace) -> int | None:
    """The ``subsample_size`` that a model gives a plate, from a run that ends there."""
    try:
        with seeded(0), poutine.block(), _StopAtPlate(plate, prototype):
            run_model()
    except poutine.NonlocalExit as stop:
        return stop.site["fn"].subsample_size
    return None
