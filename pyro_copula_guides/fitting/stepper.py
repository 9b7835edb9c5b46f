"""One optimiser step for all groups of parameters, and the average of many."""

from itertools import islice

import torch
from torch import Tensor

from ..recording import Recorded
from .adam import LocalAdam
from .objective import Batch, Objective

#: For each group of parameters, what its ``state`` gives.
State = list[list[Tensor]]


class Stepper:
    """Moves every group by its own Adam, through one recording."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._optimizers = [LocalAdam(group) for group in objective.groups]
        self._plates = objective.survey.latent_plates
        self._quick: Recorded | None = None

    def reset(self) -> None:
        for optimizer in self._optimizers:
            optimizer.reset()

    def step(self, batch: Batch, gradients: list[Tensor], rate: float) -> None:
        rows = [batch.rows[name] for name in self._plates]
        inputs = [torch.tensor(rate, dtype=torch.float64, device="cpu"), *rows, *gradients]
        if self._quick is not None:
            self._quick(*inputs)
            return
        self._step(*inputs)  # the first step creates the moments
        moments = [moment for optimizer in self._optimizers for moment in optimizer.moments]
        self._quick = Recorded(self._step, self.objective.tensors + moments, pure=False)

    def _step(self, rate: Tensor, *tensors: Tensor) -> list[Tensor]:
        remaining = iter(tensors)
        self.objective.select({name: next(remaining) for name in self._plates})
        for optimizer in self._optimizers:
            optimizer.step(list(islice(remaining, len(optimizer.coordinates.leaves))), rate)
        return []


class Average:
    """A running average of states, in which later ones count for more."""

    def __init__(self) -> None:
        self.state: State | None = None
        self._count = 0

    def add(self, state: State) -> None:
        self._count += 1
        self.state = self.state or state
        for means, tensors in zip(self.state, state, strict=True):
            for mean, tensor in zip(means, tensors, strict=True):
                mean.lerp_(tensor, 2 / (self._count + 1))
