"""A model's log joint density at many draws at once."""

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer import TraceEnum_ELBO
from pyro.infer.traceenum_elbo import _compute_dice_elbo
from pyro.poutine.messenger import Messenger
from torch import Tensor

from .minibatches import Rows, UseRows
from .survey import Survey
from .vectorized import Values, Vectorized, count_draws, on_every_batch


class LogJoint:
    """The log density of a model's latents and data, with enumerated sites summed out.

    :param run_model: The model, with its arguments bound.
    :param example: A value for each of the guide's latent sites.
    """

    def __init__(self, run_model: Callable[[], Any], example: Values) -> None:
        self.run_model = run_model
        self.survey = Survey(run_model, example)
        self._many = Vectorized(self._one)

    def __call__(self, values: Values, rows: Rows) -> Tensor:
        """One float64 log density for each entry along the first dimension of the arguments."""
        try:
            return self._many(values, rows)["total"]
        except torch.linalg.LinAlgError:  # as for a kernel matrix at a wild draw
            first = next(iter(values.values()))
            return first.new_full((len(first),), math.nan, dtype=torch.float64)

    def of_all_data(self, values: Values) -> Tensor:
        """Like a call, but free of minibatch noise, and in bounded memory."""
        pieces = [self(*pair) for pair in on_every_batch(values, self.survey)]
        return torch.cat(pieces).reshape(count_draws(values), -1).mean(-1)

    def _one(self, values: Values, rows: Rows) -> Values:
        model = UseRows(rows, self.survey.minibatched)(poutine.condition(self.run_model, values))
        if not self.survey.enumerated:
            with _Sum() as summed:
                model()
            return {"total": summed.total}
        elbo = TraceEnum_ELBO(max_plate_nesting=self.survey.plate_nesting)
        # The public differentiable_loss tests its result for NaN, which vmap forbids.
        (traces,) = elbo._get_traces(model, lambda: None, (), {})
        return {"total": _compute_dice_elbo(*traces).double()}


class _Sum(Messenger):
    """Adds up the sites' log densities."""

    total: Any = 0.0

    def _pyro_post_sample(self, msg: dict[str, Any]) -> None:
        if msg["is_observed"] and msg["mask"] is not False:
            log_prob = msg["fn"].log_prob(msg["value"], *msg["args"], **msg["kwargs"])
            log_prob = scale_and_mask(log_prob, msg["scale"], msg["mask"])
            self.total = self.total + log_prob.sum(dtype=torch.float64)
