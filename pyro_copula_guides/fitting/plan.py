"""How long ``fit`` spends on each stage, for each way in which minibatches hold the latents."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from .approach import approach, approach_by_signs
from .judging import Judge, judge, judge_on_batches
from .objective import Objective
from .settings import STEPS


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
    first_stage: Callable[[Objective, int, float], Iterator[float]] = approach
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
        # The minibatches form a grid, and all of it would take too long for one comparison.
        plan = replace(
            plan,
            tolerance=plan.tolerance + STEPS.tolerance_per_cell * objective.survey.full_size,
            window=max(plan.window, STEPS.grid_window),
            compared_batches=sweep,
            rule=judge_on_batches,
            first_stage=approach_by_signs,
        )
    return plan
