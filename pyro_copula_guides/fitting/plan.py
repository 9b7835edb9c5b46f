"""How long ``fit`` spends on each stage, for each way in which minibatches hold the latents."""

from dataclasses import dataclass, replace

from .judging import Judge, judge, judge_on_batches
from .objective import Objective
from .settings import APPROACH, STEPS


@dataclass(frozen=True)
class Plan:
    #: In nats. A smaller gain is not worth another step.
    tolerance: float
    #: The steps in the first window.
    window: int
    #: Each comparison of two states takes this many batches.
    compared_batches: int
    comparisons: int = STEPS.comparisons
    rule: Judge = judge
    #: The first stage takes at most this many sweeps, and stops after so many small gains.
    approach_sweeps: int = APPROACH.max_steps
    approach_patience: int = APPROACH.patience
    #: The fit ends this many windows sooner than the guide's own patience would have it.
    spared_windows: int = 0


def plan_for(objective: Objective) -> Plan:
    sweep, epoch = objective.batches_per_sweep, objective.batches_per_epoch
    plan = Plan(
        tolerance=STEPS.tolerance + STEPS.tolerance_per_latent * objective.latent_dim,
        window=max(STEPS.first_window, STEPS.sweeps_per_window * max(4 * sweep, epoch) // 4),
        compared_batches=epoch,
    )
    plates = objective.survey.latent_plates
    if plates and objective.latent_dim > STEPS.many_latents:
        # So many latents make up each gain that its noise is small.
        plan = replace(plan, comparisons=STEPS.comparisons // 2, spared_windows=1)
    if len(plates) > 1:
        # The minibatches form a grid. The first stage would overfit a part of it, and all of it
        # would take longer than the steps that a comparison judges.
        plan = replace(
            plan,
            tolerance=plan.tolerance + STEPS.tolerance_per_cell * objective.survey.full_size,
            window=max(plan.window, STEPS.grid_window),
            compared_batches=sweep,
            rule=judge_on_batches,
            approach_sweeps=0,
        )
    return plan
