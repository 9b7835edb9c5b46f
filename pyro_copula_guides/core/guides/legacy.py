"""All that is needed to open what earlier versions saved.

Pickles name modules that have since moved. In training, the guides of version 0.4 also held
each parameter as an offset from an anchor. Its pickles and param stores have the offsets, and name
the maps that turn them into values.
"""

import math
import sys
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from .state import TrainingState

#: For each of today's modules, the old ones whose classes and functions it has.
MOVED = {
    "core.distributions.base": [
        "distributions.base",
        "distributions.gaussian",
        "distributions.skew_normal",
    ],
    "core.distributions.copula": ["distributions.copula"],
    "core.distributions.correlation": ["distributions.correlation", "distributions.factor"],
    "core.guides.flat": ["guides.flat", "guides.gaussian", "guides.skew_normal"],
    "core.guides.legacy": ["fitting.units", "guides.training"],
    "core.guides.saving": ["guides.saving", "guides.stateful"],
    "core.model.minibatches": ["model.minibatches"],
    "core.model.prototype": ["model.prototype", "guides.initialization"],
    "core.transforms": ["transforms.g_and_h", "transforms.identity", "transforms.yeo_johnson"],
    "density.discrete": ["discrete", "discrete.marking"],
    "density.fixed_bounds": ["model.fixed_bounds"],
    "density.target": ["density.rounding"],
    "refining.refine": ["refining.result"],
    "structured.distribution": ["distributions.structured", "distributions.leading"],
    "structured.guide": ["guides.structured"],
    "structured.regression": ["distributions.regression", "distributions.axes"],
    "structured.structure": ["structure.structure"],
}
_OLD_ATTRIBUTES = (
    *("_units", "_anchors", "_lent", "_compiled_units", "_constraints", "_guard", "_trial"),
    *("_is_decided", "_is_too_narrow", "_was_loaded", "_next_review", "_reviewed"),
    *("cold_start_reason", "_insists", "_has_own_start", "_training", "_recordings"),
)
_MAX_LOG_GROWTH = 30.0
#: What version 0.5 gave as ``cold_start_reason`` while a warm start was still to come.
_WAITING_REASONS = (
    "the learning rate has been too low for anything to move",
    "it is waiting for one pass over the batches",
)
_STARTING_AT_ZERO = ("factor", "slant", "shift", "weights")


def answer_for_old_modules() -> None:
    """Let pickles find today's modules under their old names.

    Call it once all of the package has been imported.
    """
    for new, old_names in MOVED.items():
        for old in old_names:
            sys.modules[f"pyro_copula_guides.{old}"] = sys.modules[f"pyro_copula_guides.{new}"]


class Units(Transform):
    """Turns an offset that version 0.4 saved into its value."""

    domain = codomain = constraints.real
    bijective = True
    anchor: Tensor
    unit: Tensor

    def _call(self, offset: Tensor) -> Tensor:
        return torch.addcmul(self.anchor, self.unit, self._shaped(offset))

    def _shaped(self, offset: Tensor) -> Tensor:
        return offset


class GrowingUnits(Units):
    growth: Tensor | float

    def _shaped(self, offset: Tensor) -> Tensor:
        return (offset * self.growth).clamp(-_MAX_LOG_GROWTH, _MAX_LOG_GROWTH).sinh()


class LocationUnits(GrowingUnits):
    left: Tensor
    right: Tensor

    def _shaped(self, offset: Tensor) -> Tensor:
        grown = super()._shaped(offset)
        return torch.addmv(grown, self.left, self.right.mv(grown))


class TriangleUnits(Units):
    triangle: Tensor

    def _shaped(self, offset: Tensor) -> Tensor:
        return self.triangle.mm(offset.tril(-1))


def start_list(*args: Any) -> None:
    """Do nothing. A pickled list of guides names this function as a hook."""


def drop_anchors(state: dict[str, Any], keys: list[str]) -> None:
    """Drop the anchors from a ``state_dict``, which has the values themselves."""
    for key in keys:
        state.pop(f"{key}_anchor", None)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled guide's attributes, as they are today."""
    for name, units in state.get("_units", {}).items():
        parameter = state["_parameters"][name]
        parameter.data = units(parameter.detach())
    kept = {key: value for key, value in state.items() if key not in _OLD_ATTRIBUTES}
    if "warm_start" not in state:
        is_declined = "warm_start=False" in state.get("cold_start_reason", "")
        kept["warm_start"] = False if is_declined else state.get("_insists") or None
        # A guide that had been called has lost its init_loc_fn.
        is_default = getattr(state["init_loc_fn"], "is_default", not state.get("_has_own_start"))
        kept["has_default_start"] = is_default
    return kept


def reason_in(state: dict[str, Any]) -> str | None:
    """Why a pickled guide had had no warm start, if it had been decided."""
    return None if state.get("_is_decided") is False else state.get("cold_start_reason")


def state_of(
    parameters: dict[str, Tensor], init_scale: float, reason: str | None
) -> tuple[TrainingState, str]:
    """The state of a guide that was saved without one, and the reason to go with it.

    Only pickles kept a reason. Otherwise the values tell, as any step moves one that starts at 0.
    """
    if reason == "":
        return TrainingState.WARM, ""
    if reason in _WAITING_REASONS:
        return TrainingState.WAITING, reason
    zeros = [parameters[name] for name in _STARTING_AT_ZERO if name in parameters]
    scale, *shapes = parameters["margin"].detach()
    if zeros + shapes:
        is_untouched = not any(x.any() for x in zeros + shapes)
    else:
        is_untouched = bool((scale.float() == math.log(init_scale)).all())
    if is_untouched:
        return TrainingState.UNTRAINED, ""
    return TrainingState.TRAINED, "it was loaded, already trained"
