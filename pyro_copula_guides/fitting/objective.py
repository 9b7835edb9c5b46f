"""The ELBO of copula guides on a batch of draws that can be used again."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..distributions import FactorCorrelation
from ..guides import AutoCopula
from ..guides.draws import draw
from ..model.log_joint import LogJoint
from ..model.minibatches import Rows, Sweep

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

    def __init__(self, run_model: Callable[[], Any], parts: list[AutoCopula]) -> None:
        self.parts = parts
        start = {name: value for part in parts for name, value in part.median().items()}
        self.log_joint = LogJoint(run_model, start)
        self.survey = self.log_joint.survey
        self.latent_dim = sum(part.latent_dim for part in parts)
        # Set by size, never by timing, so that a seed fixes the result.
        self.pairs = min(_MAX_PAIRS, max(_MIN_PAIRS, _NUMBERS_PER_STEP // (2 * self.survey.size)))
        batches = max((plate.num_batches for plate in self.survey.minibatched.values()), default=1)
        #: The number of batches that cover the data once.
        self.epoch = math.ceil(batches / self.pairs)
        self._sweep = Sweep(self.survey.minibatched)
        self._bases = [part.get_posterior().base for part in parts]

    def batch(self, *, mirror_factors: bool = False) -> Batch:
        """Fresh draws and minibatches.

        :param mirror_factors: Also mirror the factors' noise alone. That cancels its products
            with each latent's own noise, which swamp the factors' gradient on a stiff posterior.
        """
        halves = [base.noise([self.pairs]) for base in self._bases]
        for half, base in zip(halves, self._bases, strict=True):
            if mirror_factors and isinstance(base.correlation, FactorCorrelation):
                copies = half[self.pairs - self.pairs // 2 :].copy_(half[: self.pairs // 2])
                copies[:, base.event_shape[0] : base.correlation.noise_dim].neg_()
        rows = {name: torch.cat([r, r]) for name, r in self._sweep.take(self.pairs).items()}
        seed = int(torch.randint(2**62, (), device="cpu"))
        return Batch([torch.cat([half, -half]) for half in halves], rows, seed)

    def __call__(self, batch: Batch, gradient: str = "path") -> Tensor:
        values, log_q = draw(self.parts, batch.noises, gradient)
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(batch.seed)
            return (self.log_joint(values, batch.rows) - log_q).mean()

    @torch.no_grad()
    def final_estimate(self) -> float:
        """The ELBO from more draws than a step takes, and without minibatch noise."""
        estimates = []
        for _ in range(max(2, _FINAL_BATCHES // self.epoch)):
            values, log_q = draw(self.parts, self.batch().noises, "total")
            estimates.append(self.log_joint.of_all_data(values) - log_q)
        return float(torch.cat(estimates).mean())

    def with_gradients(
        self, batch: Batch, leaves: list[Tensor], gradient: str = "path"
    ) -> tuple[float, list[Tensor]]:
        """The estimate and its gradients. The estimate is NaN unless they are all finite."""
        with torch.enable_grad():
            elbo = self(batch, gradient)
        if not elbo.isfinite():
            return math.nan, [torch.zeros_like(leaf) for leaf in leaves]
        gradients = list(torch.autograd.grad(elbo, leaves, materialize_grads=True))
        finite = all(g.sum().isfinite() for g in gradients)
        return float(elbo.detach()) if finite else math.nan, gradients
