"""Record a log density with its gradient once, for every tool that then needs it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..model.minibatches import Rows
from ..model.sites import Values
from ..recording import RecordedByName
from ..recording.recorded import Nested
from .vectorized import count_draws


class _KnownGradient(torch.autograd.Function):
    """Joins densities to the autograd graph, given the gradients that were found with them."""

    @staticmethod
    def forward(ctx: Any, densities: Tensor, found: Nested, *inputs: Tensor) -> Tensor:
        ctx.found = found
        return densities.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        of_draws = [
            x * weights.to(x.dtype).reshape(-1, *[1] * (x.dim() - 1))
            for x in ctx.found["values"].values()
        ]
        # These are summed over the draws, which count equally in the ELBO.
        of_parameters = [x * weights.mean().to(x.dtype) for x in ctx.found["parameters"].values()]
        return None, None, *of_draws, *of_parameters


class Replayed:
    """A differentiable log density that keeps one recording for each number of draws.

    :param parameters: The model's own leaves.
    """

    def __init__(
        self, density: Callable[[Values, Rows], Tensor], parameters: Values, wanted: bool
    ) -> None:
        self.density, self.parameters, self.wanted = density, parameters, wanted
        self._recordings: dict[tuple[Any, ...], RecordedByName] = {}

    def __call__(self, values: Values, rows: Rows) -> Tensor:
        values = dict(sorted(values.items()))
        key = (count_draws(values), *((name, len(index)) for name, index in rows.items()))
        if key not in self._recordings:
            state = list(self.parameters.values())
            self._recordings[key] = RecordedByName(self._with_gradients, state, wanted=self.wanted)
        detached = {name: value.detach() for name, value in values.items()}
        found = self._recordings[key]({"values": detached, "rows": rows})
        inputs = [*values.values(), *self.parameters.values()]
        return _KnownGradient.apply(found["density"]["total"], found, *inputs)

    def refusal(self) -> str:
        """Why nothing has been replayed, or why that has stopped."""
        recordings = [each.recorded for each in self._recordings.values()]
        unused = "" if any(each.replays for each in recordings) else "there were too few steps"
        return next((each.refusal for each in recordings if each.refusal), unused)

    @torch.enable_grad()
    def _with_gradients(self, inputs: Nested) -> Nested:
        values = {name: x.detach().requires_grad_() for name, x in inputs["values"].items()}
        total = self.density(values, inputs["rows"])
        leaves = {"values": values, "parameters": self.parameters}
        return gradients_of(total.sum(), leaves) | {"density": {"total": total.detach()}}


def gradients_of(value: Tensor, leaves: Nested) -> Nested:
    """Zero for a leaf that ``value`` does not depend on, as when the model has raised."""
    flat = [leaf for group in leaves.values() for leaf in group.values()]
    found = map(torch.zeros_like, flat)
    if value.requires_grad:
        found = iter(torch.autograd.grad(value, flat, materialize_grads=True))  # type: ignore[assignment]
    return {key: {name: next(found) for name in group} for key, group in leaves.items()}
