"""Adam in the preconditioners' coordinates, and the average of its steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..families.columns import Columns
from ..model.minibatches import Rows
from ..recording import RecordedByName
from ..recording.recorded import Nested
from .objective import Batch, Objective
from .preconditioners import Preconditioner
from .settings import STEPS
from .whitening import Named

#: Safe to square in float32.
_MAX_GRADIENT = 1e15


class Moments(NamedTuple):
    mean: Tensor
    square: Tensor
    #: Of all steps so far, for each column.
    weight: Tensor


class LocalAdam:
    """Adam, with the preconditioner's ``floor`` for epsilon, and with outliers clipped.

    torch's Adam moves fixed tensors; here the coordinates are redrawn at every step, and a step
    may touch only some of the latents. All that changes is in ``tensors``, so it can be recorded.
    """

    def __init__(self, preconditioner: Preconditioner) -> None:
        self.preconditioner = preconditioner
        self._moments: dict[str, Moments] = {}

    def tensors(self) -> list[Tensor]:
        return [tensor for moments in self._moments.values() for tensor in moments]

    def reset(self) -> None:
        for tensor in self.tensors():
            tensor.zero_()

    def step(self, gradients: Named, rate: Tensor | float) -> None:
        local, move, columns = self.preconditioner.whiten(gradients)
        directions = {n: self._direction(n, g, columns.get(n, Columns())) for n, g in local.items()}
        move({name: direction.mul_(rate) for name, direction in directions.items()})

    def _direction(self, name: str, gradient: Tensor, columns: Columns) -> Tensor:
        if name not in self._moments:
            row = gradient.new_empty(gradient.shape[-1:])
            self._moments[name] = Moments(*map(columns.zeros_for_all, (gradient, gradient, row)))
        stored, floor = self._moments[name], self.preconditioner.floor
        mean, square, weight = taken = Moments(*map(columns.take, stored))
        limit = torch.where(weight > 0, STEPS.outlier * (square.sqrt() + floor), _MAX_GRADIENT)
        limit = limit.clamp_(max=_MAX_GRADIENT)
        gradient = gradient.clamp(-limit, limit)
        weight.mul_(STEPS.memory).add_(1 - STEPS.memory)
        mean.lerp_(gradient, 1 - STEPS.momentum)
        square.lerp_(gradient.square(), (1 - STEPS.memory) / weight)
        for full, part in zip(stored, taken, strict=True):
            columns.put(full, part)
        return mean / square.sqrt().add_(floor)


class Stepper:
    """Moves every group by its own Adam, through one recording."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self._optimizers = {name: LocalAdam(group) for name, group in objective.groups.items()}
        self._recorded: RecordedByName | None = None

    def reset(self) -> None:
        for optimizer in self._optimizers.values():
            optimizer.reset()

    def step(self, batch: Batch, gradients: Nested, rate: float) -> None:
        """:param gradients: For each group of parameters, by the names of its leaves."""
        steps = self.objective.steps_for(batch, gradients)
        for rows, own in steps:
            self._step_on(rows, own, rate / len(steps))

    def _step_on(self, rows: Rows, gradients: Nested, rate: float) -> None:
        rates = {"all": torch.tensor(rate, dtype=torch.float64, device="cpu")}
        (self._recorded or self._step)(gradients | {"rows": rows, "rate": rates})
        if self._recorded is None:  # the first step has created the moments
            moments = [tensor for each in self._optimizers.values() for tensor in each.tensors()]
            state, wanted = self.objective.tensors + moments, self.objective.may_record
            self._recorded = RecordedByName(self._step, state, pure=False, wanted=wanted)

    def _step(self, inputs: Nested) -> Nested:
        self.objective.select(inputs["rows"])
        for name, optimizer in self._optimizers.items():
            optimizer.step(inputs[name], inputs["rate"]["all"])
        return {}


class Average:
    """A running average of states, in which later ones count for more."""

    def __init__(self) -> None:
        self.state: Nested | None = None
        self._count = 0

    def add(self, state: Nested) -> None:
        self._count += 1
        self.state = self.state or state
        for group, means in self.state.items():
            for name, mean in means.items():
                mean.lerp_(state[group][name], 2 / (self._count + 1))
