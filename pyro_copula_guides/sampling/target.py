"""The posterior as a density over a guide's noise."""

import torch
from torch import Tensor

from ..density.log_joint import LogJoint
from ..guides.base import CopulaGuide
from ..guides.sampler import join
from ..model.sites import Values
from ..recording import Recorded
from .kernel import State

#: Keeps a diverging chain's position finite, so that it cannot make the model raise for all.
_MAX_KICK = 1e4


class Target:
    """Noise with density ``normal(noise) * p / q`` gives exact draws, however poor the guide.

    A chain's position is the noise less ``centre``, over ``scale``.
    """

    def __init__(self, log_joint: LogJoint, parts: list[CopulaGuide]) -> None:
        self.log_joint, self.parts = log_joint, parts
        noises = [part.noise(1)[0] for part in parts]
        self._kinds = [(len(noise), noise.dtype) for noise in noises]
        self.centre = torch.zeros_like(torch.cat(noises))
        self.scale = torch.ones_like(self.centre)
        self._names: list[str] = []
        state = [self.centre, self.scale]
        self._excess = Recorded(self._evaluate, state, worthwhile=lambda: log_joint.may_record)
        self._values = Recorded(self._only_values, state, worthwhile=lambda: log_joint.may_record)

    def _draw(self, position: Tensor) -> tuple[Tensor, Values, Tensor]:
        noise = torch.addcmul(self.centre, self.scale, position)
        pieces = noise.split([size for size, _ in self._kinds], dim=-1)
        own = zip(self.parts, pieces, self._kinds, strict=True)
        return noise, *join([part.draw(piece.to(dtype)) for part, piece, (_, dtype) in own])

    def _evaluate(self, position: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            noise, values, log_q = self._draw(position)
            moved = ((position - noise) * (position + noise)).sum(-1) / 2
            excess = self.log_joint.of_all_data(values, replay=True) - log_q + moved
            (gradient,) = torch.autograd.grad(excess.sum(), position)
        return [excess.detach(), gradient.nan_to_num(0.0).clamp(-_MAX_KICK, _MAX_KICK)]

    def __call__(self, position: Tensor) -> State:
        return State(position, *self._excess(position))

    def _only_values(self, position: Tensor) -> list[Tensor]:
        values = self._draw(position)[1]
        self._names = list(values)
        return list(values.values())

    def values(self, position: Tensor) -> Values:
        tensors = self._values(position)
        return dict(zip(self._names, tensors, strict=True))

    def restandardize(self, state: State, mean: Tensor, sd: Tensor) -> State:
        """Make positions with this mean and spread standard. The chains stay where they are."""
        self.centre.addcmul_(self.scale, mean)
        self.scale.mul_(sd)
        return self((state.position - mean) / sd)
