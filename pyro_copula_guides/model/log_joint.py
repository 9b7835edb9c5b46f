"""A model's log joint density at many draws at once."""

import math
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.ops.tensor_utils import periodic_repeat
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..numerics import seeded
from .enumeration import marginal_log_density
from .minibatches import Rows, UseRows, every_batch
from .sites import Site, Values
from .survey import Survey
from .validity import violations
from .vectorized import Vectorized, count_draws, pick, stack

_DRAWS_TO_VALIDATE = 8
FOREIGN_NOISE = "it draws random numbers outside torch, which all draws would share"


class LogJoint:
    """The log density of a model's latents and data, with enumerated sites summed out.

    It is minus infinity where a value or an argument is out of bounds, and NaN where the model
    raises. Building it checks all of the data.

    :param example: A value for each of the guide's latent sites.
    """

    def __init__(self, survey: Survey, example: Values) -> None:
        self.survey = survey
        from_torch, from_elsewhere = survey.find_noise(example)
        #: Whether the model draws noise of its own, minibatches that we choose aside.
        self.draws_noise = from_torch or from_elsewhere
        failed = next(iter(example.values())).new_full((), math.nan, dtype=torch.float64)
        reason = FOREIGN_NOISE if from_elsewhere else ""
        self.many = Vectorized(self._one, reason, {"total": failed})
        if survey.minibatched:
            self._check_data(example)
        with torch.no_grad(), seeded(0):  # shows whether vmap takes the model
            self(*next(survey.on_every_batch(stack([self._whole(example)] * 2))))

    def __call__(self, values: Values, rows: Rows) -> Tensor:
        """One float64 log density for each entry along the first dimension of the arguments."""
        return self.many(values, rows)["total"]

    def of_all_data(self, values: Values, fixed: Rows | None = None) -> Tensor:
        """Like a call, but averaged over the minibatches of all plates but ``fixed``."""
        pieces = [self(*pair) for pair in self.survey.on_every_batch(values, fixed)]
        return torch.cat(pieces).reshape(count_draws(values), -1).mean(-1)

    def is_recordable(self) -> bool:
        """A loop over draws would be a long recording, of a model that likely branches."""
        return not (self.many.loop_reason or self.draws_noise)

    def noise(self, example: Values) -> str:
        """Why ``of_all_data`` is only an estimate, if it is."""
        if plates := self.survey.partial_plates:
            return f"plate {plates[0]!r} shows only some of its rows"
        if self.draws_noise:
            repeats = self.of_all_data(stack([example] * _DRAWS_TO_VALIDATE))
            if repeats.max() - repeats.min() > 1e-3 + 1e-6 * repeats.abs().max():
                return "the model's log density is itself random, as with hand-made minibatches"
        return ""

    def find_fault(self, values: Values, densities: Tensor, rows: Rows) -> Exception | None:
        """What goes wrong at the worst of these draws when the model runs with validation.

        That names the site, and also sees distributions that are used inside ``pyro.factor``.

        :param rows: Each draw's minibatch; empty if the densities are those of all the data.
        """
        order = densities.isfinite().int().argsort(stable=True)
        for index in order[:_DRAWS_TO_VALIDATE].tolist():
            try:
                if self.survey.minibatched and not rows and not densities[index].isfinite():
                    self._check_data(pick(values, index))
                self.survey.run(pick(values, index), pick(rows, index))
            except Exception as error:
                return error
        return None

    def raised(self, fault: Exception) -> bool:
        """Whether the model raises this itself, with validation off too."""
        error = self.many.error
        return type(error) is type(fault) and not isinstance(error, torch.linalg.LinAlgError)

    def _whole(self, draw: Values) -> Values:
        """A Pyro guide's draw holds only some rows of a subsampled site. Repeat them."""
        return draw | {
            name: periodic_repeat(draw[name], self.survey.minibatched[plate].size, axis)
            for name, (plate, axis) in self.survey.row_axes.items()
        }

    def _check_data(self, draw: Values) -> None:
        draw = self._whole(draw)
        # Fractions go last: they are allowed if the user has turned validation off.
        for whole_numbers in (False, True):
            many = Vectorized(
                partial(self._one, whole_numbers=whole_numbers), self.many.loop_reason
            )
            chunks = self.survey.on_every_batch(stack([draw]))
            with torch.no_grad():
                densities = torch.cat([many(*pair)["total"] for pair in chunks])
            for batch in (~densities.isfinite()).nonzero()[:1, 0].tolist():
                self.survey.run(draw, pick(every_batch(self.survey.minibatched), batch))

    def _one(self, values: Values, rows: Rows, whole_numbers: bool = False) -> Values:
        survey = self.survey
        model = UseRows(rows, survey.minibatched)(poutine.condition(survey.run_model, values))
        with _Bounds(values, whole_numbers) as bounds:
            if survey.enumerated:
                total = marginal_log_density(model, survey.plate_nesting)
            else:
                with SumLogProbs() as summed:
                    model()
                total = summed.total
        if bounds.crossed:
            total = torch.where(torch.stack(bounds.crossed).any(), -math.inf, total)
        return {"total": total}


class SumLogProbs(Messenger):
    """Adds up the sites' log densities."""

    total: Any = 0.0

    def _pyro_post_sample(self, msg: Site) -> None:
        if msg["is_observed"] and msg["mask"] is not False:
            log_prob = msg["fn"].log_prob(msg["value"], *msg["args"], **msg["kwargs"])
            log_prob = scale_and_mask(log_prob, msg["scale"], msg["mask"])
            self.total = self.total + log_prob.sum(dtype=torch.float64)


class _Bounds(Messenger):
    """Notes whether any observation or argument is out of bounds."""

    def __init__(self, latents: Values, whole_numbers: bool) -> None:
        super().__init__()
        self.latents, self.whole_numbers = latents, whole_numbers
        self.crossed: list[Tensor] = []

    def _pyro_post_sample(self, msg: Site) -> None:
        if not site_is_subsample(msg):
            # The guide keeps its own draws in their supports.
            site = msg | {"is_observed": False} if msg["name"] in self.latents else msg
            found = violations(site, whole_numbers=self.whole_numbers)
            self.crossed += [outside.any() for _, outside in found]
