"""Fit a guide in one mode for as long as that speeds up the chains, and then run them."""

import math
from collections.abc import Iterator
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
from ..sampling.adaptation import Pilot
from ..sampling.plan import Plan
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

    def fit_for(self, plan: Plan) -> Pilot:
        """Chains that have begun their tuning, once more fitting would no longer pay."""
        budget, pauses = plan.budget(self.bar.update), INFER.pauses
        if self.log_joint.survey.parameters:  # the chains take these as they are
            self.fit_fully()
            pauses = ()
        trainer = Trainer(self.objective, None, hurry=True)
        steps, cost_before = trainer.run(), math.inf
        for windows in pauses:
            is_over = self._train(trainer, steps, windows)
            self.bar.set_description("sample", refresh=False)
            pilot = plan.pilot(self.log_joint, [self.guide], budget).tune(INFER.trial_windows)
            expected = pilot.expected_transitions * pilot.next_leaps
            if is_over or expected < INFER.step_price * len(self.history) or expected > cost_before:
                return pilot
            cost_before = expected if windows != pauses[0] else math.inf
        return pilot if pauses else plan.pilot(self.log_joint, [self.guide], budget)

    def _train(self, trainer: Trainer, steps: Iterator[float], windows: float) -> bool:
        """Whether the fit has ended before that many windows were done."""
        self.bar.set_description("fit", refresh=False)
        try:
            for elbo in steps:
                self.history.append(elbo)
                self.bar.update()
                if trainer.windows >= windows:
                    return False
        finally:
            trainer.restore()
        return True
