"""One optimiser step for all groups of parameters, and the average of many."""

import torch

from ..recording import RecordedByName
from ..recording.named import Nested
from .adam import LocalAdam
from .objective import Batch, Objective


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
        rows = {name: batch.rows[name] for name in self.objective.survey.latent_plates}
        rates = {"all": torch.tensor(rate, dtype=torch.float64, device="cpu")}
        (self._recorded or self._step)(gradients | {"rows": rows, "rate": rates})
        if self._recorded is None:  # the first step has created the moments
            moments = [tensor for each in self._optimizers.values() for tensor in each.tensors()]
            state, wanted = self.objective.tensors + moments, self.objective.log_joint.may_record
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
