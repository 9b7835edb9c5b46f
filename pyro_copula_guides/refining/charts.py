"""Spaces in which the chains can move: the model's own, and a guide's noise."""

import torch
from torch import Tensor

from ..density.log_joint import LogJoint
from ..fitting.guide import VectorGuide
from ..fitting.parts import join
from ..model.sites import Values
from ..recording import Recorded
from ..sampling.kernel import standard_log_density

#: Keeps a diverging chain's position finite, so that it cannot make the model raise for all.
_MAX_GRADIENT = 1e12


class ModelSpace:
    """The posterior over the unconstrained latents of a guide's parts, laid side by side."""

    def __init__(self, log_joint: LogJoint, parts: list[VectorGuide]) -> None:
        self.log_joint, self.parts = log_joint, parts
        self.latent_dims = [part.latent_dim for part in parts]
        self._recorded = Recorded(self._evaluate, worthwhile=lambda: log_joint.may_record)

    def __call__(self, points: Tensor) -> list[Tensor]:
        """For each row, the log density, its gradient, and the unconstrained latents."""
        return self._recorded(points)

    @property
    def price(self) -> float:
        """Of a gradient here, in gradients of the model alone."""
        recorded = self._recorded
        return recorded.work / recorded.nested_work if recorded.nested_work else 1.0

    def split(self, latent: Tensor) -> list[tuple[VectorGuide, Tensor]]:
        pieces = zip(self.parts, latent.split(self.latent_dims, dim=-1), strict=True)
        return [(part, piece.to(part.loc.dtype)) for part, piece in pieces]

    def constrain(self, latent: Tensor) -> Values:
        return {
            n: x for part, own in self.split(latent) for n, x in part.layout.constrain(own).items()
        }

    def points_of(self, latent: Tensor) -> Tensor:
        """Where chains that have these unconstrained latents stand."""
        return latent

    def site_at(self, index: int) -> str:
        for part in self.parts:
            if index < part.latent_dim:
                break
            index -= part.latent_dim
        return part.layout.site_at(index).name

    def _log_density(self, points: Tensor) -> tuple[Tensor, Tensor]:
        values, log_det = join([p.layout.constrain_with_log_det(x) for p, x in self.split(points)])
        return self.log_joint.of_all_data(values, replay=True) + log_det, points

    def _evaluate(self, points: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            log_density, latent = self._log_density(points)
            (gradient,) = torch.autograd.grad(log_density.sum(), points)
        gradient = gradient.nan_to_num(0.0).clamp(-_MAX_GRADIENT, _MAX_GRADIENT)
        return [log_density.detach(), gradient, latent.detach()]


class NoiseSpace(ModelSpace):
    """Noise with the density ``normal(noise) * p / q`` gives exact draws, however poor the guide.

    With a good guide that is nearly a standard normal, as in NeuTra (Hoffman and others, 2019).
    """

    def __init__(self, log_joint: LogJoint, parts: list[VectorGuide]) -> None:
        super().__init__(log_joint, parts)
        self._noise_dims = [part.noise(1).shape[-1] for part in parts]

    def points_of(self, latent: Tensor) -> Tensor:
        raise NotImplementedError("A guide with factors has many noises for each draw.")

    def noise(self, count: int) -> Tensor:
        return torch.cat([part.noise(count) for part in self.parts], dim=-1)

    def _log_density(self, points: Tensor) -> tuple[Tensor, Tensor]:
        scored, latents = [], []
        for part, noise in zip(self.parts, points.split(self._noise_dims, dim=-1), strict=True):
            posterior = part.get_posterior()
            posterior.gradient = "total"
            draw = posterior.draw(noise.to(part.loc.dtype))
            scored.append(part.layout.score(posterior, draw))
            latents.append(draw.value)
        values, log_q = join(scored)
        log_ratio = self.log_joint.of_all_data(values, replay=True) - log_q
        return log_ratio + standard_log_density(points), torch.cat(latents, dim=-1)
