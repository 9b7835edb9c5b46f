"""The guide of one mode, which is fitted only when the chains or the user need it."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor

from ..core.model.sites import Values
from ..density.validity import MovingSupportError
from ..fitting.calls import Call
from ..fitting.fit import final_verdict
from ..fitting.objective import Objective
from ..fitting.schedule import StopReason
from ..fitting.start import place
from ..fitting.trainable import trainable_for
from ..fitting.trainer import Trainer
from ..modes.mean_field import Normals, outline
from ..modes.search import start_among
from ..refining.refine import guide_error
from ..structured.guide import AutoStructuredCopula
from ..tool_calls import inside_handlers, tool_call
from ..util.devices import seeded
from ..util.limits import LIMITS
from ..util.numerics import agree
from .prepared import Prepared
from .progress import Progress
from .result import Resumption

#: A fit for the chains' sake ends after this many windows that gained little.
_SLOW_WINDOWS = 5


class GuideFit:
    """Fits the guide of one mode, which is not made before it is used.

    :param earlier: What an earlier result has left.
    """

    def __init__(
        self, prepared: Prepared, bar: Progress, earlier: Resumption | None = None
    ) -> None:
        self.prepared, self.target = prepared, prepared.target
        self.bar, self._earlier = bar, earlier
        #: The best that is known of the mode so far, where the fit will start.
        self.start: Normals | None = None
        #: Whether the guide has been made, and has had some training.
        self.is_begun = False
        self._is_fitted = False

    @cached_property
    def guide(self) -> AutoStructuredCopula:
        guide = self.prepared.fresh_guide()
        if self._earlier and self._earlier.load_into(guide):
            self.is_begun, self._is_fitted = True, self._earlier.is_fitted
        elif self.start:
            place(objective_of(guide, self.prepared), guide, self.start)
        return guide

    @cached_property
    def objective(self) -> Objective:
        return objective_of(self.guide, self.prepared)

    def best_guide(self) -> AutoStructuredCopula:
        """Give the guide as it stands, or else independent normals, which take no time to make."""
        if self.is_begun:
            return self.guide
        guide = self.prepared.fresh_guide(is_linked=False)
        if self.start:
            place(objective_of(guide, self.prepared), guide, self.start)
        return guide

    def locate(self) -> Normals:
        """Run the first stage of the fit, and outline where that ends."""
        self._train_briefly(lambda trainer: trainer.is_placed)
        (part,) = self.objective.parts.values()
        return Normals(self.target.layout.pack(self.guide.centre())[None], part.spread()[None])

    def fit_briefly(self) -> None:
        self._train_briefly(lambda trainer: trainer.slow_windows >= _SLOW_WINDOWS)
        fault = self.objective.find_fault(at_last_failure=True)
        if isinstance(fault, MovingSupportError):
            raise fault

    def fit_fully(self) -> tuple[float, str]:
        """Give the ELBO, and what went wrong if anything did."""
        trainer = self._new_trainer(is_brief=False)
        trainer.run(self.bar.update)
        elbo, stop, detail = final_verdict(trainer, self.guide)
        if stop is StopReason.CONVERGED:
            return elbo, ""
        return elbo, f"The fit stopped because {stop.value}. {detail}".rstrip()

    def _train_briefly(self, until: Callable[[Trainer], bool]) -> None:
        trainer = self._new_trainer(is_brief=True)
        if not self._is_fitted:
            trainer.run(self.bar.update, partial(until, trainer))

    def _new_trainer(self, *, is_brief: bool) -> Trainer:
        self.bar.set_description("fit")
        trainer = Trainer(self.objective, None, is_brief=is_brief)
        self.is_begun = True
        return trainer


def objective_of(guide: AutoStructuredCopula, prepared: Prepared) -> Objective:
    target = prepared.target
    sizes = {name: target.minibatched[name].batch_size for name in target.latent_plates}
    return Objective(target, [partial(trainable_for, guide, batch_sizes=sizes)])


class LaterGuide:
    """Fits a result's guide when it is first asked for, among draws that needed none.

    It keeps the model's arguments, but nothing that was worked out from them.

    :param mode: The unconstrained draws of the guide's mode.
    :param latent: All of the chains' draws, of shape (draws, chains, latents).
    """

    def __init__(self, fit: GuideFit, mode: Tensor, latent: Tensor) -> None:
        self._model, *call, self._record, self._dtype = fit.prepared.arguments
        self._final_dtype = self._dtype
        self._call, self._latent = Call(*call), latent
        self._start, self._points = start_among(mode), mode[: LIMITS.test_points].clone()
        self._heights = fit.target.log_density(self._points)
        fit.start = outline(mode)
        self._rough = fit.best_guide()

    def to(self, dtype: torch.dtype) -> "LaterGuide":
        """Have the guide converted once it is fitted."""
        self._final_dtype = dtype
        return self

    def __call__(self, call: Call | None) -> tuple[AutoStructuredCopula, Values]:
        """Give the guide and its error. ``call`` is a copy of the arguments, if there is one."""
        with tool_call((), {}), inside_handlers(self._model), torch.no_grad(), seeded(0):
            try:
                guide = self._fitted(call or self._call)
            except Exception as error:  # the user's model runs here, and saving must not fail
                warnings.warn(
                    f"This result's guide only outlines the draws, as its fit failed: {error}",
                    stacklevel=4,
                )
                guide = self._rough
            distances = guide_error([guide], self._latent, guide.layout)
            return guide.to(self._final_dtype), distances

    def _fitted(self, call: Call) -> AutoStructuredCopula:
        prepared = Prepared(self._model, *call, self._record, self._dtype)
        with prepared.target as target:
            is_alike = sum(target.layout.sizes) == self._points.shape[-1]
            if not (
                is_alike and agree(target.log_density(self._points), self._heights, LIMITS.rounding)
            ):
                raise ValueError("the model or its data have changed since infer was called.")
            fit = GuideFit(prepared, Progress(False, None))
            fit.start = self._start
            fit.fit_briefly()
        return fit.guide
