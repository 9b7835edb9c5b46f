"""Choose the rows of subsampled plates, so that a run of minibatches covers the data evenly."""

import math
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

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

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if site_is_subsample(msg) and msg["name"] in self.rows:
            msg["value"] = self.rows[msg["name"]] % self.plates[msg["name"]].size
        for frame in msg["cond_indep_stack"]:
            plate = self.plates.get(frame.name)
            if plate is not None and plate.size % plate.batch_size:
                real = (self.rows[frame.name] < plate.size).reshape(-1, *[1] * (-frame.dim - 1))
                msg["mask"] = real if msg["mask"] is None else real & msg["mask"]
                msg["scale"] = msg["scale"] * (plate.num_batches * plate.batch_size / plate.size)
