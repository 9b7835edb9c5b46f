"""For the hidden units that all latents' regressions share."""

import torch
from torch import Tensor

from ..settings import MOVES


class HiddenUnits:
    """Measures slopes and biases against the globals' present means and spreads."""

    def __init__(self, hidden: Tensor) -> None:
        self.hidden = hidden
        self.moments = hidden.new_ones(2, hidden.shape[1] - 1)

    def measure(self, probes: Tensor) -> None:
        mean = probes.mean(0)
        self.moments.copy_(torch.stack([mean, (probes - mean).square().mean(0).sqrt()]))

    def whiten(self, gradient: Tensor) -> Tensor:
        (mean, sd), bias = self.moments, gradient[:, -1:]
        return torch.cat([(gradient[:, :-1] - bias * mean) / sd, bias], dim=-1)

    def move(self, step: Tensor) -> None:
        self.hidden.add_(self._unstandardize(step), alpha=MOVES.hidden_rate)

    def place(self, log_stretch_slopes: Tensor) -> None:
        """Bend them across the globals that the other latents' spreads follow most."""
        pull = log_stretch_slopes.norm(dim=-1) * self.moments[1]
        counts, units = torch.zeros_like(pull), MOVES.hidden_mixing * self.hidden.clamp(-1, 1)
        sharpness = MOVES.knots[2]  # so that the nearest knots do not overlap
        for unit in units:
            chosen = int((pull / (1 + counts)).argmax())
            unit[chosen], unit[-1] = sharpness, -sharpness * MOVES.knots[int(counts[chosen])]
            counts[chosen] += 1
        self.hidden.copy_(self._unstandardize(units))

    def _unstandardize(self, units: Tensor) -> Tensor:
        mean, sd = self.moments
        slope = units[:, :-1] / sd
        return torch.cat([slope, units[:, -1:] - (slope * mean).sum(-1, keepdim=True)], dim=-1)
