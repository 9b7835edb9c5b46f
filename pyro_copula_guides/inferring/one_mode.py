"""Fit a guide in one mode for as long as that speeds up the chains, and then run them."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

from tqdm.auto import tqdm

from ..fitting.fit import final_verdict
from ..fitting.objective import Objective
from ..fitting.schedule import StopReason
from ..fitting.start import place
from ..fitting.trainable import trainable_for
from ..fitting.trainer import Trainer
from ..model.layout import Layout
from ..modes.mean_field import Normals
from ..refining.choice import Choice
from ..refining.plan import Plan
from ..refining.rounds import Rounds
from ..sampling.chains import OutOfSteps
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
        make = partial(trainable_for, self.guide, batch_sizes=sizes)
        self.objective = Objective(
            self.log_joint, [lambda affordable: make(min(affordable, pairs))]
        )
        self.history: list[float] = []

    def place(self, start: Normals, layout: Layout) -> None:
        place(self.objective, self.guide, start, layout)

    def fit_fully(self) -> tuple[float, str]:
        """The ELBO, and what went wrong if anything did."""
        trainer = Trainer(self.objective, None)
        self._train(trainer, trainer.run(), math.inf)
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
        steps, cost_before, pause = trainer.run(), math.inf, 0
        while True:
            is_over = self._train(trainer, steps, INFER.pauses[pause])
            self.bar.set_description("sample", refresh=False)
            in_noise = pilot = plan.pilot(self.log_joint, [self.guide], budget)
            with suppress(OutOfSteps):
                pilot = choice.out_of_funnels(pilot.tune(INFER.trial_windows))
            price = INFER.step_price * (1 if pilot is in_noise else 2)
            is_cheap = pilot.expected_steps < price * max(len(self.history), INFER.min_stretch)
            is_stalled = pause > 0 and in_noise.expected_steps > cost_before
            # Only a well-fitted guide takes the chains all the way into a funnel's neck.
            is_safe = pilot is not in_noise or not pilot.tuning.depth
            if is_over or pause + 1 == len(INFER.pauses) or (is_safe and (is_cheap or is_stalled)):
                return Rounds(pilot, choice)
            cost_before, pause = (
                in_noise.expected_steps,
                pause + 1 if is_safe else len(INFER.pauses) - 1,
            )

    def _train(self, trainer: Trainer, steps: Iterator[float], windows: float) -> bool:
        """Whether the fit has ended before that many windows were done."""
        self.bar.set_description("fit", refresh=False)
        try:
            for elbo in steps:
                self.history.append(elbo)
                self.bar.update()
                if trainer.slow_windows >= windows:
                    return False
        finally:
            trainer.restore()
        return True
