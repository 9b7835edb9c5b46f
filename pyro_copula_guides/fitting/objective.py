"""The ELBO of copula guides on a batch of draws that can be used again."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..coordinates.adaptive import AdaptiveCoordinates
from ..coordinates.base import Coordinates
from ..guides.base import CopulaGuide
from ..guides.sampler import join
from ..model.log_joint import LogJoint
from ..model.minibatches import Rows, Sweep
from ..model.sites import Values
from ..model.vectorized import concatenate
from ..numerics import seeded

_MIN_PAIRS, _MAX_PAIRS = 2, 16
_NUMBERS_PER_STEP = 2**17
_FINAL_BATCHES = 16


class Batch(NamedTuple):
    """Everything that is random in one estimate of the ELBO."""

    noises: list[Tensor]
    rows: Rows
    #: For whatever the model draws by itself.
    seed: int


class Objective:
    """Estimates the ELBO from pairs of mirrored draws, each pair on its own minibatch."""

    def __init__(self, log_joint: LogJoint, parts: list[CopulaGuide]) -> None:
        self.log_joint, self.survey, self.parts = log_joint, log_joint.survey, parts
        self.latent_dim = sum(part.latent_dim for part in parts)
        # Set by size, never by timing, so that a seed fixes the result.
        self.pairs = min(_MAX_PAIRS, max(_MIN_PAIRS, _NUMBERS_PER_STEP // (2 * self.survey.size)))
        batches = max((plate.num_batches for plate in self.survey.minibatched.values()), default=1)
        #: The number of batches that cover the data once.
        self.epoch = math.ceil(batches / self.pairs)
        self._sweep = Sweep(self.survey.minibatched)
        self._failed: Batch | None = None
        self.guides = [part.coordinates(self.pairs) for part in parts]
        self.groups: list[Coordinates] = [*self.guides, AdaptiveCoordinates(self.survey.parameters)]

    def batch(self, *, mirror_factors: bool = False) -> Batch:
        """Fresh draws and minibatches."""
        halves = [guide.noise(self.pairs, mirror_factors=mirror_factors) for guide in self.guides]
        rows = {name: torch.cat([r, r]) for name, r in self._sweep.take(self.pairs).items()}
        seed = int(torch.randint(2**62, (), device="cpu"))
        return Batch([torch.cat([half, -half]) for half in halves], rows, seed)

    def _draw(self, batch: Batch, gradient: str) -> tuple[Values, Tensor]:
        pairs = zip(self.parts, batch.noises, strict=True)
        return join([part.draw(noise, gradient) for part, noise in pairs])

    def __call__(self, batch: Batch, gradient: str = "path") -> Tensor:
        values, log_q = self._draw(batch, gradient)
        with seeded(batch.seed):
            return (self.log_joint(values, batch.rows) - log_q).mean()

    def final_draws(self) -> tuple[Values, Tensor]:
        """More draws than a step takes, and their log weights without minibatch noise."""
        count = max(2, _FINAL_BATCHES // self.epoch)
        draws = [self._draw(self.batch(), "total") for _ in range(count)]
        weights = [self.log_joint.of_all_data(values) - log_q for values, log_q in draws]
        return concatenate([values for values, _ in draws]), torch.cat(weights)

    def last_fault(self) -> Exception | None:
        """What goes wrong, if it still does, on the noise of the last estimate that failed."""
        if self._failed is None:
            return None
        values, _ = self._draw(self._failed, "total")
        return self.log_joint.find_fault(values, self.log_joint.of_all_data(values))

    def with_gradients(
        self, batch: Batch, leaves: list[Tensor], gradient: str = "path"
    ) -> tuple[float, list[Tensor]]:
        """The estimate and its gradients. The estimate is NaN unless they are all finite."""
        with torch.enable_grad():
            elbo = self(batch, gradient)
        if not elbo.isfinite():
            self._failed = batch
            return math.nan, [torch.zeros_like(leaf) for leaf in leaves]
        gradients = list(torch.autograd.grad(elbo, leaves, materialize_grads=True))
        finite = all(g.sum().isfinite() for g in gradients)
        return float(elbo.detach()) if finite else math.nan, gradients
