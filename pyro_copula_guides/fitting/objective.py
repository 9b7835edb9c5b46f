"""The ELBO of a guide's parts on a batch of draws that can be used again."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..density.target import ModelTarget
from ..density.vectorized import pick, stack
from ..devices import seeded
from ..model.minibatches import Rows, Sweep, cover
from ..model.sites import Values
from ..recording import RecordedByName
from ..recording.recorded import Nested
from .parts import join
from .preconditioners import AdaptivePreconditioner
from .settings import EFFORT, STEPS
from .trainable import Trainable
from .weighting import gradients_across, importance_weights
from .whitening import Named


class Batch(NamedTuple):
    """Everything that is random in one estimate of the ELBO."""

    #: For each part of the guide.
    noises: Named
    #: For each plate, each draw's minibatch, or one that all draws share.
    rows: Rows
    #: For whatever the model draws by itself.
    seed: int
    #: From a loader, the model's arguments and their share of the data.
    call: Any = None
    share: float = 1.0


#: Gives an estimate of the ELBO, and whatever gradients go with it.
Estimator = Callable[[Batch], tuple[Tensor, Nested]]


class Objective:
    """Estimates the ELBO from pairs of mirrored draws.

    Each pair has its own minibatch of data. All share the rows of a plate that holds latents.

    :param makers: For each part of the guide, a function of the pairs that a step can afford.
    """

    is_stream = False

    def __init__(self, target: ModelTarget, makers: list[Callable[[int], Trainable]]) -> None:
        self.target = target
        # Set by size, never by timing, so that a seed fixes the result.
        affordable = max(2, EFFORT.numbers_per_step // (2 * self.target.size))
        if self.target.loop_reason:  # each draw then costs as much as the first
            affordable = min(affordable, EFFORT.flat_pairs)
        self.parts = {f"part {i}": make(affordable) for i, make in enumerate(makers)}
        self.pairs = max(part.pairs for part in self.parts.values())
        self.latent_dim = sum(part.latent_dim for part in self.parts.values())
        self.groups = {name: part.preconditioner for name, part in self.parts.items()}
        self.groups["model"] = AdaptivePreconditioner(self.target.parameters)
        plates, with_latents = self.target.minibatched, self.target.latent_plates
        #: The plates that hold latents, of which a batch shows only some rows.
        self.latent_plates = with_latents
        #: Whether every batch has the same density.
        self.is_exact = not (plates or self.target.is_random)
        self._shared = Sweep({name: plates[name] for name in with_latents})
        self._own = Sweep({name: p for name, p in plates.items() if name not in with_latents})
        counts = [plates[name].num_batches for name in with_latents]
        #: How many batches it takes to move every latent once, and to cover all of the data.
        self.batches_per_sweep, grid = max(counts, default=1), math.prod(counts)
        batches = max((plate.num_batches for plate in self._own.plates.values()), default=1)
        self.batches_per_epoch = grid * math.ceil(batches / (self.pairs * grid))
        #: The power of the importance weights on the globals' gradient; the trainer sets it.
        self.weighting = torch.zeros((), device="cpu")
        self._failed: Batch | None = None
        self._recordings: list[RecordedByName] = []
        self._value = self.recorded(lambda batch: (self.log_weights(batch).mean(), {}))
        #: The estimate, and its path gradient in the leaves of each group.
        self.with_gradients = self.recorded(self._value_and_gradients)

    @property
    def tensors(self) -> list[Tensor]:
        return [self.weighting, *(x for group in self.groups.values() for x in group.tensors())]

    @property
    def may_record(self) -> bool:
        return self.target.may_record

    def why_unrecorded(self) -> str:
        return self.target.why_unrecorded()

    def batch(self, *, paired: bool = False) -> Batch:
        """Fresh draws and minibatches."""
        halves = {name: part.noise(self.pairs, paired=paired) for name, part in self.parts.items()}
        rows, seed = self._minibatches(), int(torch.randint(2**62, (), device="cpu"))
        return Batch({name: torch.cat([x, -x]) for name, x in halves.items()}, rows, seed)

    def _minibatches(self) -> Rows:
        rows = {name: torch.cat([r, r]) for name, r in self._own.take(self.pairs).items()}
        return rows | self._shared.take(1)

    def select(self, rows: Rows) -> None:
        """Point the guide's parts at a batch's rows, before they draw or move."""
        for part in self.parts.values():
            part.select({name: rows[name][0] for name in self.latent_plates})

    def steps_for(self, batch: Batch, gradients: Nested) -> list[tuple[Rows, Nested]]:
        """The gradients that a batch's step is to follow, each with its rows of latents."""
        return [({name: batch.rows[name] for name in self.latent_plates}, gradients)]

    def draw(self, batch: Batch) -> tuple[Values, Tensor]:
        return join([part.draw(batch.noises[n], "total")[:2] for n, part in self.parts.items()])

    def log_weights(self, batch: Batch) -> Tensor:
        values, log_q = self.draw(batch)
        return self.target.replayed(values, batch.rows) - log_q

    def recorded(self, estimator: Estimator) -> Callable[..., tuple[float, Nested]]:
        """A quicker version of an estimator. Its estimate is NaN unless all results are finite."""

        def by_name(inputs: Nested) -> Nested:
            self._take_in(inputs)
            estimate, gradients = estimator(Batch(inputs["noises"], inputs["rows"], 0))
            checks = (0 * x.sum() for group in gradients.values() for x in group.values())
            return gradients | {"estimate": {"elbo": sum(checks, estimate.detach())}}

        recording = RecordedByName(by_name, self.tensors, wanted=self.may_record)
        self._recordings.append(recording)
        return partial(self._evaluate, recording)

    def _inputs(self, batch: Batch) -> Nested:
        return {"noises": batch.noises, "rows": batch.rows}

    def _take_in(self, inputs: Nested) -> None:
        self.select(inputs["rows"])

    def _evaluate(self, recording: RecordedByName, batch: Batch) -> tuple[float, Nested]:
        with seeded(batch.seed) if self.target.is_random else nullcontext():
            results = recording(self._inputs(batch))
        if math.isfinite(value := float(results.pop("estimate")["elbo"])):
            return value, results
        self._failed = batch
        return math.nan, results

    def __call__(self, batch: Batch) -> float:
        return self._value(batch)[0]

    def _value_and_gradients(self, batch: Batch) -> tuple[Tensor, Nested]:
        with torch.enable_grad():
            draws = [part.draw(batch.noises[name], "path") for name, part in self.parts.items()]
            values, log_q = join([each[:2] for each in draws])
            log_weights = self.target.replayed(values, batch.rows) - log_q
            elbo = log_weights.mean()
        leaves = {name: group.leaves for name, group in self.groups.items()}
        weights = importance_weights(log_weights.detach(), self.weighting)
        return elbo, gradients_across([d.cut for d in draws if d.cut], weights, elbo, leaves)

    def final_estimate(self) -> float:
        """The ELBO from more draws than a step takes, and free of minibatch noise."""
        latent_rows = cover(self._shared.plates)
        repeats, total = max(2, STEPS.final_batches // self.batches_per_epoch), 0.0
        for index, weight in [*enumerate(latent_rows.weights.tolist())] * repeats:
            shared, batch = pick(latent_rows.rows, index), self.batch()
            batch.rows.update(stack([shared]))
            if self._own.plates:
                self.select(batch.rows)
                values, log_q = self.draw(batch)
                estimate = float((self.target.of_all_data(values, shared) - log_q).mean())
            else:
                estimate = self(batch)
            total += weight * estimate
        return total / repeats

    def find_fault(self, *, at_last_failure: bool = False) -> Exception | None:
        """What goes wrong under validation, on fresh noise or on the last that failed."""
        batch = self._failed if at_last_failure else self.batch()
        if batch is None:
            return None
        self.select(batch.rows)
        values, _ = self.draw(batch)
        rows = {name: index.expand(2 * self.pairs, -1) for name, index in batch.rows.items()}
        return self.target.find_fault(values, self.target.log_joint(values, rows), rows)
