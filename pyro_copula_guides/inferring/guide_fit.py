"""Fit a guide in one mode and start its chains, under a display that keeps the time limit."""

import math
import numbers
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..density.target import Rounding, measure_rounding
from ..density.validity import MovingSupportError
from ..fitting.fit import final_verdict
from ..fitting.objective import Objective
from ..fitting.schedule import StopReason
from ..fitting.start import place
from ..fitting.trainable import trainable_for
from ..fitting.trainer import Trainer
from ..modes.mean_field import Normals, outline
from ..refining.rounds import Plan, Run, quickest
from ..sampling.adaptation import Warmup
from ..sampling.chains import Budget, Chains, Metric, OutOfSteps, Tuning
from ..settings import INFER
from .prepared import Prepared
from .result import Resumption


class OutOfTime(KeyboardInterrupt):
    """Every stage already keeps its best result at Ctrl-C, so the limit takes the same way out."""


class Progress(tqdm):
    def __init__(self, is_shown: bool, max_seconds: float | None) -> None:
        self._began, self._seconds = time.monotonic(), _checked(max_seconds)
        self._share = INFER.working_share
        #: Whether the limit has stopped the work.
        self.is_out_of_time = False
        super().__init__(desc="inspect the model", unit=" steps", disable=not is_shown)

    def update(self, n: float = 1) -> None:
        super().update(n)
        elapsed = time.monotonic() - self._began
        if elapsed > self._share * self._seconds and not self.is_out_of_time:
            self.is_out_of_time = True
            raise OutOfTime
        if math.isfinite(self._seconds):
            self.set_postfix_str(f"at most {self._seconds - elapsed:.0f} s left", refresh=False)

    def why_stopped(self) -> str:
        """After a ``KeyboardInterrupt``."""
        if self.is_out_of_time:
            return "It was stopped early by max_seconds. To go on, pass this result as resume."
        return "It was stopped early by Ctrl-C."

    def expect(self, steps: float) -> None:
        """With a total, the display estimates the time that is left."""
        self.total = self.n + math.ceil(steps)

    def set_description(self, *args: Any, **kwargs: Any) -> None:
        self.total = None
        super().set_description(*args, **kwargs)

    @contextmanager
    def within(self, share: float) -> Iterator[None]:
        """Raises ``OutOfTime`` once this share of the time has gone, but leaves the rest usable."""
        self._share = share
        try:
            yield
        finally:
            self._share, self.is_out_of_time = INFER.working_share, False


def _checked(seconds: float | None) -> float:
    if seconds is None:
        return math.inf
    if isinstance(seconds, bool) or not (isinstance(seconds, numbers.Real) and seconds > 0):
        raise ValueError(f"max_seconds must be a positive number or None, but got {seconds!r}.")
    return float(seconds)


class GuideFit:
    """A guide of its own, and a fit that can be paused.

    :param pairs: The most pairs of draws in a step. As many draws as chains share one recording.
    :param start: What an earlier result has left.
    """

    def __init__(
        self, prepared: Prepared, pairs: int, bar: Progress, start: Resumption | None = None
    ) -> None:
        self.guide, self.target, self.bar = prepared.fresh_guide(), prepared.target, bar
        self.is_resumed = start is not None and start.load_into(self.guide)
        self._is_fitted = start is not None and self.is_resumed and start.is_fitted
        target = prepared.target
        sizes = {name: target.minibatched[name].batch_size for name in target.latent_plates}
        make = partial(trainable_for, self.guide, batch_sizes=sizes)
        self.objective = Objective(self.target, [lambda affordable: make(min(affordable, pairs))])

    @cached_property
    def _trainer(self) -> Trainer:
        # A fit that is not the answer itself may be cut short, so it begins its stages early.
        return Trainer(self.objective, None, is_brief=True)

    def locate(self) -> Rounding:
        """Run the first stage of the fit, and measure the rounding where that ends."""
        if not self._is_fitted:
            self._train(0)
        (part,) = self.objective.parts.values()
        point = self.target.layout.pack(self.guide.centre())
        if self.target.why_inexact():  # its own noise would be taken for rounding
            return Rounding(0.0, 0.0)
        return measure_rounding(self.target, point, part.spread())

    def place(self, start: Normals) -> None:
        place(self.objective, self.guide, start)

    def fit_fully(self) -> tuple[float, str]:
        """The ELBO, and what went wrong if anything did."""
        self._trainer.is_brief = False
        self._train(math.inf)
        elbo, stop, detail = final_verdict(self._trainer, self.guide)
        if stop is StopReason.CONVERGED:
            return elbo, ""
        return elbo, f"The fit stopped because {stop.value}. {detail}".rstrip()

    def until_it_pays(self, plan: Plan) -> Run:
        """Chains that have begun their tuning, once more fitting would no longer pay."""
        budget = Budget(plan.max_steps, self.bar.update, self.bar.expect)
        if self.target.parameters:  # the chains take these as they are
            self.fit_fully()
        trials: dict[bool, Warmup] = {}
        for windows in INFER.pauses:
            is_over = self._is_fitted or self._train(windows)
            fault = self.objective.find_fault(at_last_failure=True)
            if isinstance(fault, MovingSupportError):
                raise fault
            self.bar.set_description("sample", refresh=False)
            in_noise = plan.warmup(self.target, [self.guide], budget)
            run = Run(self.target, in_noise, trials)
            if is_over:
                break
            with suppress(OutOfSteps):
                run.warmup = quickest(run, in_noise.tune(INFER.trial_windows))
            if run.warmup is not in_noise or _is_quick_enough(in_noise, len(self._trainer.history)):
                break
        return run

    def left_behind(self, points: Tensor, plan: Plan) -> Run:
        """Untuned chains that start among these points, and do without the guide."""
        metric = Metric.diagonal(*(x[0] for x in outline(points)))
        starts = points[torch.arange(plan.num_chains, device=points.device) % len(points)]
        budget = Budget(plan.max_steps, self.bar.update, self.bar.expect)
        chains = Chains(self.target, metric, starts, budget)
        return Run(self.target, Warmup(chains, plan.target_accept, plan.length))

    def _train(self, windows: float) -> bool:
        """Whether the fit has ended before that many slow windows."""
        self.bar.set_description("fit", refresh=False)
        trainer = self._trainer
        return trainer.run(
            self.bar.update, until=lambda: trainer.is_placed and trainer.slow_windows >= windows
        )


def _is_quick_enough(in_noise: Warmup, steps_taken: int) -> bool:
    """Whether these chains cost less than fitting on, and then perfect chains."""
    # Only a well-fitted guide takes the chains all the way into a funnel's neck.
    if in_noise.tuning.depth or in_noise.has_diverged:
        return False
    fitting = INFER.step_cost * max(steps_taken, INFER.min_stretch)
    return in_noise.expected_steps <= fitting + Tuning().num_leaps * in_noise.length
