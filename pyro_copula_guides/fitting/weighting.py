"""Fit the globals to importance-weighted draws, which match the posterior.

The ELBO alone steers them away from wherever the other latents fit less well.
"""

import torch
from torch import Tensor

from ..density.replayed import gradients_of
from ..recording.recorded import Nested
from .settings import MOVES
from .trainable import Cut


def importance_weights(log_weights: Tensor, power: Tensor) -> Tensor:
    """They average about 1, and are all 1 at a ``power`` of 0."""
    centred = log_weights - log_weights.median()
    weights = (power * centred).softmax(0) * len(centred)
    return weights.masked_fill(centred < -MOVES.far_off * centred.abs().median(), 1.0)


def gradients_across(cuts: list[Cut], weights: Tensor, value: Tensor, leaves: Nested) -> Nested:
    """The gradients of ``value``, in which each draw counts by its weight for the globals."""
    direct = gradients_of(value, leaves | {"cuts": {str(i): c.after for i, c in enumerate(cuts)}})
    for cut, gradient in zip(cuts, direct.pop("cuts").values(), strict=True):
        is_global = torch.arange(gradient.shape[-1], device=gradient.device) < cut.num_globals
        weighted = gradient * torch.where(is_global, weights.to(gradient).unsqueeze(-1), 1.0)
        with torch.enable_grad():
            through = gradients_of((cut.before * weighted).sum(), leaves)
        direct = {
            k: {n: x + through[k][n] for n, x in group.items()} for k, group in direct.items()
        }
    return direct
