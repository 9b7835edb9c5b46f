"""All that is needed to open what version 0.4 saved.

In training, its guides held each parameter as an offset from an anchor. Its pickles and param
stores have the offsets, and name the maps that turn them into values.
"""

import sys
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from ..loops.starter import NOT_YET

#: Where pickles look for the names below.
_OLD_MODULES = ("fitting.units", "guides.training")
_OLD_ATTRIBUTES = (
    *("_units", "_anchors", "_lent", "_compiled_units", "_constraints", "_guard", "_trial"),
    *("_is_decided", "_is_too_narrow", "_was_loaded", "_next_review", "_reviewed"),
)
_MAX_LOG_GROWTH = 30.0

for _name in _OLD_MODULES:
    sys.modules[f"pyro_copula_guides.{_name}"] = sys.modules[__name__]


class Units(Transform):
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
    """A pickled list of guides has this as a hook, which has nothing left to do."""


def drop_anchors(state: dict[str, Any], keys: list[str]) -> None:
    """A ``state_dict`` has the values themselves, so their anchors are not needed."""
    for key in keys:
        state.pop(f"{key}_anchor", None)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled guide's attributes, as they are today."""
    for name, units in state.get("_units", {}).items():
        parameter = state["_parameters"][name]
        parameter.data = units(parameter.detach())
    reason = state.get("cold_start_reason", "it was loaded")  # version 0.3 had no warm start
    if state.get("_is_decided") is False and "warm_start=False" not in reason:
        reason = "it was loaded" if state.get("_was_loaded") else NOT_YET
    kept = {key: value for key, value in state.items() if key not in _OLD_ATTRIBUTES}
    return kept | {"cold_start_reason": reason}
