"""A small guide's share of a step of SVI, replayed without its Python.

That saves about a fifth of a structured guide's step, and up to a tenth of a flat one's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor

from ..core.distributions.base import VectorDistribution
from ..core.guides.mixing import Tensors
from ..recording.recorded import RecordedInHalves
from ..util.devices import without_autocast


class DrawRecordings:
    """A draw with its log density, and the path gradient that leads back from them.

    :param build: Gives the guide's distribution, from tensors in the place of ``leaves``.
    """

    def __init__(self, build: Callable[[Tensors], Any], leaves: Tensors) -> None:
        self.build, self.leaves = build, leaves
        with torch.no_grad():
            self.outline = build(leaves)
        self._by_shape: dict[torch.Size, RecordedInHalves] = {}

    def for_noise(self, noise: Tensor) -> RecordedInHalves:
        if noise.shape not in self._by_shape:
            state = list(self.leaves.values())
            self._by_shape[noise.shape] = RecordedInHalves(self._draw, self._with_gradients, state)
        return self._by_shape[noise.shape]

    def smooth_gradients(self, noise: Tensor, by_value: Tensor, by_log_prob: Tensor) -> list[Any]:
        """The same gradients as a recording gives, as differentiable functions of the leaves."""
        posterior, wanted = (
            self.build(self.leaves),
            [x for x in self.leaves.values() if x.requires_grad],
        )
        value = posterior.draw(noise).value
        (score,) = torch.autograd.grad(posterior.log_prob(value).sum(), value, create_graph=True)
        total = by_value.addcmul(by_log_prob.unsqueeze(-1), score)
        found = iter(
            torch.autograd.grad(value, wanted, total, create_graph=True, allow_unused=True)
        )
        return [next(found) if leaf.requires_grad else None for leaf in self.leaves.values()]

    @torch.no_grad()
    def _draw(self, noise: Tensor) -> list[Tensor]:
        posterior = self.build(self.leaves)
        return _scored(posterior, posterior.draw(noise))

    @torch.enable_grad()
    def _with_gradients(self, noise: Tensor, by_value: Tensor) -> list[Tensor]:
        leaves = {name: leaf.detach().requires_grad_() for name, leaf in self.leaves.items()}
        posterior = self.build(leaves)
        draw, tensors = posterior.draw(noise), list(leaves.values())
        scored = _scored(posterior, draw)
        gradients = torch.autograd.grad(draw.value, tensors, by_value, materialize_grads=True)
        return [*scored, *gradients]


@torch.enable_grad()
def _scored(posterior: Any, draw: Any) -> list[Tensor]:
    """A draw's value, its log density, and the gradient of that in the value."""
    value = draw.value.detach().requires_grad_()
    log_prob = posterior.log_prob_of(draw._replace(value=value))
    return [value.detach(), log_prob.detach(), *torch.autograd.grad(log_prob.sum(), value)]


class _Draw(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, recordings: DrawRecordings, noise: Tensor, *leaves: Tensor) -> Any:
        ctx.recordings, ctx.noise = recordings, noise
        value, log_prob, ctx.score = recordings.for_noise(noise).begin(noise)
        return value, log_prob

    @staticmethod
    @without_autocast()
    def backward(ctx: Any, by_value: Tensor, by_log_prob: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # the gradient is to be differentiated in turn
            return None, None, *ctx.recordings.smooth_gradients(ctx.noise, by_value, by_log_prob)
        total = by_value.addcmul(by_log_prob.unsqueeze(-1), ctx.score)
        _, _, _, *gradients = ctx.recordings.for_noise(ctx.noise)(ctx.noise, total)
        return None, None, *gradients


class ReplayedPosterior(VectorDistribution):
    """Stands in for a guide's distribution under a loss that takes the path gradient."""

    def __init__(self, recordings: DrawRecordings) -> None:
        self.recordings = recordings
        self._last: tuple[Tensor, Tensor] | None = None
        super().__init__(torch.Size(), recordings.outline.event_shape, validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        recordings = self.recordings
        noise = recordings.outline.noise((*sample_shape, *self.batch_shape))
        self._last = value, _ = _Draw.apply(recordings, noise, *recordings.leaves.values())
        return value

    def log_prob(self, value: Tensor) -> Tensor:
        return self.recordings.build(self.recordings.leaves).log_prob(value)

    def score_parts(self, value: Tensor) -> ScoreParts:
        if self._last is None or self._last[0] is not value:
            return super().score_parts(value)
        return ScoreParts(log_prob=self._last[1], score_function=0, entropy_term=self._last[1])
