"""Tell whether a loss runs the guide's own model, from the gradient that it sends back."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..model.sites import Values

#: Relative. Both gradients come from the same operations.
_TOLERANCE = 1e-4


class Drawn:
    """One draw of a guide's sites. A guide may be built on a model's priors alone."""

    def __init__(self, values: Values) -> None:
        self.values = {name: value.detach() for name, value in values.items()}
        self._gradients: Values = {}
        for name, value in values.items():
            if value.requires_grad:
                value.register_hook(partial(self._gradients.__setitem__, name))

    @property
    def has_gradient(self) -> bool:
        return bool(self._gradients)

    @torch.enable_grad()
    def was_scored_by(self, run_model: Callable[[], Any]) -> bool:
        """Whether the loss's gradient was that of this model, shared among some particles."""
        values = {name: value.clone().requires_grad_() for name, value in self.values.items()}
        total = poutine.trace(poutine.condition(run_model, values)).get_trace().log_prob_sum()
        own = _joined(torch.autograd.grad(-total, list(values.values()), materialize_grads=True))
        seen = _joined([self._gradients.get(name, 0 * x) for name, x in self.values.items()])
        particles = float(own.norm() / seen.norm())
        return math.isfinite(particles) and bool(
            (own - max(1, round(particles)) * seen).norm() <= _TOLERANCE * own.norm()
        )


def _joined(gradients: Any) -> Tensor:
    return torch.cat([gradient.detach().flatten() for gradient in gradients])
