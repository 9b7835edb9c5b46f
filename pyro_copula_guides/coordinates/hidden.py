"""The local coordinates of the hidden units that all latents' regressions share."""

import torch
from torch import Tensor

#: Every latent's regression depends on them, so they move slowly.
_RATE = 0.02
#: Where successive units on one global bend, in its standard deviations, and how sharply.
_BENDS, _SHARPNESS = (0.0, -1.5, 1.5, -0.75, 0.75, -2.25, 2.25, -3.0), 1.5
#: What is kept of their random start, so that they can tell the globals' products too.
_MIXING = 0.3


class HiddenUnits:
    """Measures slopes and biases against the globals' present means and spreads."""

    def __init__(self, hidden: Tensor) -> None:
        self.hidden = hidden
        self.moments = hidden.new_ones(2, hidden.shape[1] - 1)

    def measure(self, probes: Tensor) -> None:
        mean = probes.mean(0)
        self.moments.copy_(torch.stack([mean, (probes - mean).square().mean(0).sqrt()]))

    def localize(self, gradient: Tensor) -> Tensor:
        (mean, sd), bias = self.moments, gradient[:, -1:]
        return torch.cat([(gradient[:, :-1] - bias * mean) / sd, bias], dim=-1)

    def move(self, step: Tensor) -> None:
        self.hidden.add_(self._unstandardize(step), alpha=_RATE)

    def place(self, log_stretch_slopes: Tensor) -> None:
        """Bend them across the globals that the other latents' spreads follow most."""
        pull = log_stretch_slopes.norm(dim=-1) * self.moments[1]
        counts, units = torch.zeros_like(pull), _MIXING * self.hidden.clamp(-1, 1)
        for unit in units:
            chosen = int((pull / (1 + counts)).argmax())
            unit[chosen], unit[-1] = _SHARPNESS, -_SHARPNESS * _BENDS[int(counts[chosen])]
            counts[chosen] += 1
        self.hidden.copy_(self._unstandardize(units))

    def _unstandardize(self, units: Tensor) -> Tensor:
        mean, sd = self.moments
        slope = units[:, :-1] / sd
        return torch.cat([slope, units[:, -1:] - (slope * mean).sum(-1, keepdim=True)], dim=-1)
