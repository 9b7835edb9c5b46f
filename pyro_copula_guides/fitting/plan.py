"""How much effort ``fit`` spends on each stage, for each way in which batches show the data."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .approach import approach, approach_by_signs
from .judging import Judge, judge, judge_on_batches
from .objective import Objective
from .settings import EFFORT, STEPS
from .settling import settle_on_passes


@dataclass(frozen=True)
class Effort:
    first_stage: Callable[[Objective, int, float], Iterator[float]] | None = approach
    #: It runs once the ELBO has settled, and says whether that is true.
    last_stage: Callable[[Any, float], bool] | None = None
    first_rate: float = STEPS.first_rate
    #: A window has at least this many steps, sweeps over the latents and passes over the data.
    window: tuple[int, int, int] = (STEPS.first_window, 16, 4)
    #: Two states are judged by this rule, on this many paired estimates.
    rule: Judge = judge
    comparisons: int = STEPS.comparisons
    #: What each of those covers: all of the data, each latent once, or one batch.
    compared: str = "pass"
    #: In nats, for each latent and for each number of the data. A smaller gain is not worth having.
    tolerance_per_latent: float = 5e-5
    tolerance_per_cell: float = 0.0
    #: The fit ends this many windows sooner than the guide's own patience would have it.
    spared_windows: int = 0


#: So many latents make up each gain that its noise is small.
_MANY: dict[str, Any] = {"comparisons": STEPS.comparisons // 2, "spared_windows": 1}
#: With latents in several subsampled plates, each move sees only some of a latent's data. Gains
#: below this tolerance go on for thousands of steps, and do not show in predictions.
_GRID: dict[str, Any] = {
    "first_stage": approach_by_signs,
    "window": (200, 16, 4),
    "rule": judge_on_batches,
    "compared": "sweep",
    "tolerance_per_cell": 1e-4,
}
#: A stream's passes are dear, and one batch at a time is noisy.
_STREAM: dict[str, Any] = {
    "first_stage": None,
    "first_rate": STEPS.first_rate / 2,
    "window": (150, 4, 1),
    "rule": judge_on_batches,
    "comparisons": 32,
    "compared": "batch",
    "tolerance_per_latent": 1e-3,
}
EFFORTS = {
    "tensors": Effort(),
    "many rows": Effort(**_MANY),
    "grid": Effort(**_GRID),
    "large grid": Effort(**_GRID, **_MANY),
    "stream": Effort(**_STREAM, last_stage=settle_on_passes),
    "stream of rows": Effort(**_STREAM),
}


class FitPlan(NamedTuple):
    """An effort, counted out for one objective."""

    effort: Effort
    tolerance: float
    window: int
    compared_batches: int
    max_steps: int


def plan_for(objective: Objective) -> FitPlan:
    effort = EFFORTS[_kind_of(objective)]
    sweep, epoch = objective.batches_per_sweep, objective.batches_per_epoch
    window = max(map(math.prod, zip(effort.window, (1, sweep, epoch), strict=True)))
    tolerance = STEPS.tolerance + effort.tolerance_per_latent * objective.latent_dim
    tolerance += effort.tolerance_per_cell * objective.target.full_size
    compared = {"pass": epoch, "sweep": sweep, "batch": 1}[effort.compared]
    max_steps = max(EFFORT.max_steps * max(5, sweep) // 5, EFFORT.max_windows * window)
    return FitPlan(effort, tolerance, window, compared, max_steps)


def _kind_of(objective: Objective) -> str:
    plates, is_large = objective.latent_plates, objective.latent_dim > STEPS.many_latents
    if objective.is_stream:
        return "stream of rows" if plates else "stream"
    if len(plates) > 1:
        return "large grid" if is_large else "grid"
    return "many rows" if plates and is_large else "tensors"
