"""Let ``fit`` train one of Pyro's own guides as part of a list."""

from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..density.vectorized import Vectorized
from ..model.minibatches import Plate, Rows, UseRows, first_rows
from ..model.sites import Values, is_latent, sample_sites, scaled_log_prob
from .preconditioners import AdaptivePreconditioner
from .settings import EFFORT
from .trainable import Draws, Placement, Trainable


class _GivenNoise(TorchFunctionMode):
    """Hands out pieces of a vector where torch's distributions would draw standard normals.

    The draws can then be mirrored, used again, run under ``vmap`` and recorded.
    """

    def __init__(self, noise: Tensor | None) -> None:
        super().__init__()
        self.noise, self.used = noise, 0

    def __torch_function__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if fn is not Tensor.normal_ or len(args) > 1 or kwargs:
            return fn(*args, **kwargs or {})
        start, self.used = self.used, self.used + args[0].numel()
        if self.noise is None:
            return args[0].zero_()
        return self.noise[start : self.used].reshape(args[0].shape).to(args[0].dtype)


class TracedTrainable(Trainable):
    """Any guide whose draws are reparameterised, known only through its traces.

    :param call: The guide, with the model's arguments bound.
    :param plates: The plates whose rows ``fit`` chooses for all draws of a step.
    """

    is_natural = False

    def __init__(
        self,
        call: Callable[[], Any],
        parameters: dict[str, Tensor],
        plates: dict[str, Plate],
        pairs: int,
    ) -> None:
        self.preconditioner = AdaptivePreconditioner(parameters)
        self.call, self.pairs = call, min(pairs, EFFORT.flat_pairs)
        self.select(first_rows(plates))
        with poutine.block(), _GivenNoise(None) as counter:
            sites = self._trace()
        if fixed := [s["name"] for s in sites if is_latent(s) and not s["fn"].has_rsample]:
            raise ValueError(
                f"The guide's draws of {fixed} have no gradient. Enumerate those sites in the "
                "model and hide them from the guide, or train with SVI."
            )
        self._like = next(s["value"] for s in sites if is_latent(s)).new_empty(0)
        self.latent_dim = self.noise_dim = counter.used
        # Locations and scales are shaped like the sites. Any other matrix, as of a correlation or a
        # network, would overfit the first stage's few draws.
        rows = {site["value"].shape[1:] for site in sites}
        self._placed = [x for x in parameters.values() if x.dim() <= 1 or x.shape[1:] in rows]
        self._vectorized = Vectorized(self._one)

    def select(self, rows: Rows) -> None:
        self._rows = rows

    def _trace(self) -> list[dict[str, Any]]:
        with poutine.trace() as tracer, UseRows(self._rows):
            self.call()
        return sample_sites(tracer.trace)

    def _one(self, given: Values, rows: Rows) -> Values:
        with _GivenNoise(given["noise"]):
            sites = self._trace()
        drawn = [s for s in sites if is_latent(s) and not s["infer"].get("is_auxiliary")]
        log_q = torch.stack([scaled_log_prob(site).sum() for site in sites]).sum()
        return {site["name"]: site["value"] for site in drawn} | {"": log_q}

    def count_noise(self) -> int:
        with poutine.block(), _GivenNoise(None) as counter:
            self._trace()
        return counter.used

    def draw(self, noise: Tensor, gradient: str) -> Draws:
        values = self._vectorized({"noise": noise}, {})
        return Draws(values, values.pop(""))

    def placement(self) -> Placement:
        return Placement(
            self._like.clone().requires_grad_(), self._like[None].clone().requires_grad_()
        )

    def other_placement(self) -> list[Tensor]:
        return self._placed

    def spread(self) -> Tensor:
        return self._like

    def is_bounded(self) -> Tensor:
        return self._like.bool()
