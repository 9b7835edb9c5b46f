"""Coordinates in which a row's modes lie on top of each other, so chains have no valley to cross.

In class ``k`` a row's latents are ``centre[k] + root[k] @ noise``. The classes are then summed out
at the same noise, which is nearly a standard normal in all of them. A change of class thereby takes
the row's continuous latents along. However poor the centres and roots, the draws are exact.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..density.target import Target
from ..util.devices import precise
from ..util.limits import LIMITS
from .coverage import some_of
from .row_classes import RowClasses

#: The peaks are found at this many draws. They follow up to half as many globals.
_DRAWS = 64
#: Keeps that regression well posed, relative to the globals' variances.
_RIDGE = 1e-3
#: In the globals' standard deviations. Further out, a peak's spread soon stops following them.
_REACH = 8.0


class WhitenedRows(Target):
    """The posterior of the globals, and of each row's noise in the place of its latents.

    :param latent: Some unconstrained draws, near whose globals the coordinates will be good.
    """

    def __init__(self, classes: RowClasses, latent: Tensor) -> None:
        super().__init__()
        self.classes, self.layout = classes, classes.layout
        latent = some_of(latent, _DRAWS)
        held, (centre, root, _) = latent[:, classes.globals], classes.peaks(latent)
        self._followed = held.shape[-1] * (2 * held.shape[-1] <= len(held))
        held = held[:, : self._followed]
        self._mean = held.mean(0)
        self._spread = (held - self._mean).square().mean(0).sqrt().clamp(min=LIMITS.least_spread)
        features = precise(self._features(held))
        moments = features.mT @ features
        moments.diagonal()[1:].add_(_RIDGE * len(held))
        solver = torch.linalg.solve(moments, features.mT)
        scale = root.diagonal(dim1=-2, dim2=-1)
        self._centre, self._log_scale = (
            torch.tensordot(solver, precise(x), 1).to(latent) for x in (centre, scale.log())
        )
        #: The roots with a diagonal of ones.
        self._shear = (root / scale.unsqueeze(-2)).median(0).values

    def compile(self, fn: Callable[..., list[Tensor]]) -> Callable[..., list[Tensor]]:
        return self.classes.target.compile(fn)

    def points_of(self, latent: Tensor) -> Tensor:
        """Give starts that have the globals of these draws."""
        classes = self.classes
        return classes.joined(
            latent[:, classes.globals], torch.randn_like(latent[:, classes.places])
        )

    def to_latents(self, points: Tensor) -> Tensor:
        """Draw each row's class, and give its latents in that class."""
        flat, found = points.flatten(0, -2), []
        for some in flat.split(self.classes.chunks(len(flat))):
            of_rows, heights, _ = self._in_each_class(some)
            gumbels = -torch.empty_like(heights).exponential_().log()
            chosen = (heights + gumbels).argmax(1, keepdim=True).unsqueeze(-1)
            of_rows = of_rows.take_along_dim(chosen, 1)[:, 0]
            found.append(self.classes.joined(some[:, self.classes.globals], of_rows))
        return torch.cat(found).view_as(points)

    def _evaluate(self, points: Tensor, *, with_gradient: bool) -> tuple[Tensor, Tensor]:
        _, heights, rest = self._in_each_class(points)
        # The sum over the classes is far quicker in the latents' own precision.
        peak = heights.detach().amax(1)
        total = peak + (heights - peak.unsqueeze(1)).to(points).exp().sum(1).log()
        return total.sum(-1) + rest, points

    def _features(self, held: Tensor) -> Tensor:
        standard = (held[:, : self._followed] - self._mean) / self._spread
        return torch.cat([standard.new_ones(len(held), 1), standard], dim=-1)

    def _in_each_class(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        held, noise = points[:, self.classes.globals], points[:, None, self.classes.places]
        features = self._features(held)
        squashed = torch.cat([features[:, :1], _REACH * (features[:, 1:] / _REACH).tanh()], dim=-1)
        log_scale = torch.tensordot(squashed, self._log_scale, 1)
        offsets = (self._shear * (log_scale.exp() * noise).unsqueeze(-2)).sum(-1)
        of_rows = torch.tensordot(features, self._centre, 1) + offsets
        heights, rest = self.classes.heights(held, of_rows)
        return of_rows, heights + log_scale.sum(-1), rest
