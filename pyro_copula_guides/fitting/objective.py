"""The ELBO of a guide's parts on a batch of draws that can be used again."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..coordinates.adaptive import AdaptiveCoordinates
from ..coordinates.base import MAX_PAIRS, Coordinates, GuideCoordinates
from ..guides.sampler import join
from ..model.log_joint import LogJoint
from ..model.minibatches import Rows, Sweep, cover
from ..model.sites import Values
from ..model.vectorized import pick
from ..numerics import seeded
from ..recording import Recorded

#: A step takes as many pairs of draws as keep the model's tensors about this large.
_MIN_PAIRS = 2
_NUMBERS_PER_STEP = 2**17
_FINAL_BATCHES = 16


class Batch(NamedTuple):
    """Everything that is random in one estimate of the ELBO."""

    noises: list[Tensor]
    rows: Rows
    #: For whatever the model draws by itself.
    seed: int


class Objective:
    """Estimates the ELBO from pairs of mirrored draws.

    Each pair has its own minibatch of data. All share the rows of a plate that holds latents.

    :param makers: For each part of the guide, what turns the affordable pairs into coordinates.
    """

    def __init__(
        self, log_joint: LogJoint, makers: list[Callable[[int], GuideCoordinates]]
    ) -> None:
        self.log_joint, self.survey = log_joint, log_joint.survey
        # Set by size, never by timing, so that a seed fixes the result.
        affordable = max(_MIN_PAIRS, _NUMBERS_PER_STEP // (2 * self.survey.size))
        if log_joint.many.loop_reason:  # each draw then costs its full price
            affordable = min(affordable, MAX_PAIRS)
        self.guides = [make(affordable) for make in makers]
        self.pairs = max(guide.pairs for guide in self.guides)
        self.latent_dim = sum(guide.latent_dim for guide in self.guides)
        self.groups: list[Coordinates] = [*self.guides, AdaptiveCoordinates(self.survey.parameters)]
        plates, with_latents = self.survey.minibatched, self.survey.latent_plates
        self._shared = Sweep({name: plates[name] for name in with_latents})
        self._own = Sweep({name: p for name, p in plates.items() if name not in with_latents})
        counts = [plates[name].num_batches for name in with_latents]
        #: How many batches visit each latent, and how many cover all of the data.
        self.visit, grid = max(counts, default=1), math.prod(counts)
        batches = max((plate.num_batches for plate in self._own.plates.values()), default=1)
        self.epoch = grid * math.ceil(batches / (self.pairs * grid))
        self._failed: Batch | None = None
        self._value = self.recorded(self._only_value)
        self._gradients = self.recorded(self._value_and_gradients)

    @property
    def tensors(self) -> list[Tensor]:
        return [tensor for group in self.groups for tensor in group.tensors()]

    def batch(self, *, mirror_factors: bool = False) -> Batch:
        """Fresh draws and minibatches."""
        halves = [guide.noise(self.pairs, mirror_factors=mirror_factors) for guide in self.guides]
        rows = {name: torch.cat([r, r]) for name, r in self._own.take(self.pairs).items()}
        rows |= {name: r.expand(2 * self.pairs, -1) for name, r in self._shared.take(1).items()}
        seed = int(torch.randint(2**62, (), device="cpu"))
        return Batch([torch.cat([half, -half]) for half in halves], rows, seed)

    def select(self, rows: Rows) -> None:
        """Point the guides at a batch's rows, before they draw or move."""
        for guide in self.guides:
            guide.select({name: rows[name][0] for name in self._shared.plates})

    def draw(self, batch: Batch, gradient: str) -> tuple[Values, Tensor]:
        pairs = zip(self.guides, batch.noises, strict=True)
        return join([guide.draw(noise, gradient) for guide, noise in pairs])

    def log_weights(self, batch: Batch, gradient: str = "total") -> Tensor:
        values, log_q = self.draw(batch, gradient)
        return self.log_joint(values, batch.rows) - log_q

    def recorded(
        self, fn: Callable[[Batch], list[Tensor]]
    ) -> Callable[[Batch], tuple[float, list[Tensor]]]:
        """A quicker version of a function that gives an estimate and then any gradients.

        The estimate is NaN unless they are all finite.
        """
        count, names = len(self.guides), [*self._own.plates, *self._shared.plates]

        def flat(*tensors: Tensor) -> list[Tensor]:
            rows = dict(zip(names, tensors[count:], strict=True))
            self.select(rows)
            estimate, *gradients = fn(Batch(list(tensors[:count]), rows, 0))
            return [sum((0 * g.sum() for g in gradients), estimate.detach()), *gradients]

        quick = Recorded(flat, self.tensors, worthwhile=self.log_joint.is_recordable)
        return partial(self._evaluate, quick, names)

    def _evaluate(
        self, quick: Recorded, names: list[str], batch: Batch
    ) -> tuple[float, list[Tensor]]:
        # Seeding takes a twentieth of a recorded step, and a recording draws nothing.
        with nullcontext() if quick.is_replaying else seeded(batch.seed):
            estimate, *gradients = quick(*batch.noises, *(batch.rows[name] for name in names))
        if math.isfinite(value := float(estimate)):
            return value, gradients
        self._failed = batch
        return math.nan, gradients

    def __call__(self, batch: Batch) -> float:
        return self._value(batch)[0]

    def with_gradients(self, batch: Batch) -> tuple[float, list[Tensor]]:
        """The estimate, and its path gradient in the leaves of each group in turn."""
        return self._gradients(batch)

    def _only_value(self, batch: Batch) -> list[Tensor]:
        return [self.log_weights(batch).mean()]

    def _value_and_gradients(self, batch: Batch) -> list[Tensor]:
        with torch.enable_grad():
            log_weights = self.log_weights(batch, "path")
            elbo = log_weights.mean()
        if not (self.survey.minibatched or self.log_joint.draws_noise):
            for guide in self.guides:
                guide.reweigh(log_weights.detach())
        return differentiate(elbo, [leaf for group in self.groups for leaf in group.leaves])

    def final_estimate(self) -> float:
        """The ELBO from more draws than a step takes, and free of minibatch noise."""
        latent_rows = cover(self._shared.plates)
        repeats, total = max(2, _FINAL_BATCHES // self.epoch), 0.0
        for index, weight in [*enumerate(latent_rows.weights.tolist())] * repeats:
            shared, batch = pick(latent_rows.rows, index), self.batch()
            batch.rows.update({name: r.expand(2 * self.pairs, -1) for name, r in shared.items()})
            if self._own.plates:
                self.select(batch.rows)
                values, log_q = self.draw(batch, "total")
                estimate = float((self.log_joint.of_all_data(values, shared) - log_q).mean())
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
        values, _ = self.draw(batch, "total")
        return self.log_joint.find_fault(values, self.log_joint(values, batch.rows), batch.rows)


def differentiate(value: Tensor, leaves: list[Tensor]) -> list[Tensor]:
    """The value, and then its gradients."""
    if not value.requires_grad:  # the model raised at every draw
        return [value, *map(torch.zeros_like, leaves)]
    return [value, *torch.autograd.grad(value, leaves, materialize_grads=True)]
