"""Fit a guide in one mode for as long as that speeds up the chains, and then run them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from tqdm.auto import tqdm

from ..density.validity import MovingSupportError
from ..fitting.fit import final_verdict
from ..fitting.objective import Objective
from ..fitting.schedule import StopReason
from ..fitting.start import place
from ..fitting.trainer import Trainer
from ..model.layout import Layout
from ..modes.mean_field import Normals
from ..refining.choice import Choice, priced, space_of
from ..refining.plan import Plan
from ..refining.rounds import Rounds
from ..sampling.adaptation import Pilot
from ..sampling.chains import OutOfSteps, Tuning
from .prepared import Prepared
from .settings import INFER


class ModeFit:
    """A guide of its own, and a fit that can be paused.

    :param pairs: The most pairs of draws in a step. As many draws as chains share one recording.
    """

    def __init__(self, prepared: Prepared, pairs: int, bar: tqdm) -> None:
        self.guide, self.log_joint, self.bar = prepared.fresh_guide(), prepared.log_joint, bar
        survey = prepared.survey
        sizes = {name: survey.minibatched[name].batch_size for name in survey.latent_plates}
        make = partial(self.guide.coordinates, batch_sizes=sizes)
        self.objective = Objective(
            self.log_joint, [lambda affordable: make(min(affordable, pairs))]
        )
        self.history: list[float] = []

    def place(self, start: Normals, layout: Layout) -> None:
        place(self.objective, self.guide, start, layout)

    def fit_fully(self) -> tuple[float, str]:
        """The ELBO, and what went wrong if anything did."""
        trainer = Trainer(self.objective, None)
        self._train(trainer, trainer.run(), math.inf, math.inf)
        elbo, stop, detail = final_verdict(self.objective, self.guide, trainer.stop, self.history)
        return (
            elbo,
            ""
            if stop is StopReason.CONVERGED
            else f"The fit stopped because {stop.value}. {detail}".rstrip(),
        )

    def fit_for(self, plan: Plan) -> Rounds:
        """Chains that have begun their tuning, once more fitting would no longer pay."""
        budget, choice = plan.budget(self.bar.update), Choice()
        if self.log_joint.survey.parameters:  # the chains take these as they are
            self.fit_fully()
            return Rounds(plan.pilot(self.log_joint, [self.guide], budget))
        trainer = Trainer(self.objective, None, hurry=True)
        steps, cost_before, last = trainer.run(), math.inf, len(INFER.pauses) - 1
        pause, step_limit = 0, INFER.first_pause_by
        while True:
            is_over = self._train(trainer, steps, INFER.pauses[pause], step_limit)
            is_early, step_limit = (
                not is_over and trainer.slow_windows < INFER.pauses[pause],
                math.inf,
            )
            self._refuse_moving_support()
            in_noise = plan.pilot(self.log_joint, [self.guide], budget)
            pilot = self._try(in_noise, choice, only_if_dear=is_early)
            if is_early and pilot is in_noise:
                continue
            # Only a well-fitted guide takes the chains all the way into a funnel's neck.
            is_safe = pilot is not in_noise or not (pilot.tuning.depth or pilot.has_diverged)
            is_stalled = in_noise.expected_steps > cost_before
            is_enough = is_safe and (is_stalled or not self._would_pay(in_noise, pilot))
            if is_over or pause == last or is_enough:
                return Rounds(pilot, choice)
            cost_before = in_noise.expected_steps if pause else math.inf
            pause = pause + 1 if is_safe else last

    def _try(self, pilot: Pilot, choice: Choice, *, only_if_dear: bool) -> Pilot:
        """A short trial of chains in the guide's noise. Returns those, or better ones."""
        self.bar.set_description("sample", refresh=False)
        with suppress(OutOfSteps):
            is_dear = space_of(pilot.tune(1).chains).price > INFER.dear_guide
            if is_dear and (other := choice.best(pilot.tune(2))) is not pilot:
                return other
            if not only_if_dear:
                return choice.out_of_funnels(pilot.tune(INFER.trial_windows))
        return pilot

    def _refuse_moving_support(self) -> None:
        fault = self.objective.find_fault(at_last_failure=True)
        if isinstance(fault, MovingSupportError):
            raise fault

    def _would_pay(self, in_noise: Pilot, best: Pilot) -> bool:
        """Whether the best chains so far cost more than fitting on, and then perfect chains."""
        if priced(in_noise) > INFER.max_gain * priced(best) and best is not in_noise:
            return False
        fitting = INFER.step_price * max(len(self.history), INFER.min_stretch)
        perfect = Tuning().num_leaps * best.length
        prices = [space_of(pilot.chains).price for pilot in (in_noise, best)]
        return best.expected_steps * prices[1] > (fitting + perfect) * prices[0]

    def _train(
        self, trainer: Trainer, steps: Iterator[float], windows: float, step_limit: float
    ) -> bool:
        """Whether the fit has ended before that many slow windows, or that many steps."""
        self.bar.set_description("fit", refresh=False)
        try:
            for elbo in steps:
                self.history.append(elbo)
                self.bar.update()
                if trainer.slow_windows >= windows or (
                    trainer.windows and len(self.history) >= step_limit
                ):
                    return False
        finally:
            trainer.restore()
        return True
