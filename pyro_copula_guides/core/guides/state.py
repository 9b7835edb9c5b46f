"""How far a guide's training has come. It is saved in the guide's signature."""

import zlib
from enum import StrEnum
from typing import Any

import torch
from torch import Tensor


class TrainingState(StrEnum):
    """The value of a guide's ``training_state``."""

    #: It is still at its start.
    UNTRAINED = "untrained"
    #: An optimiser has stepped it, and its warm start is still to come.
    WAITING = "waiting"
    #: It has had its warm start.
    WARM = "warm"
    #: It has been trained without one.
    TRAINED = "trained"

    @property
    def is_fresh(self) -> bool:
        """Whether its values hold nothing that a new start would lose."""
        return self in (TrainingState.UNTRAINED, TrainingState.WAITING)


def digest_of(loc: Tensor) -> int:
    """A checksum that casts and moves between devices leave as it is."""
    return zlib.crc32(loc.detach().to("cpu", torch.float32).contiguous().numpy().data)


def training_entry(state: TrainingState, reason: str, loc: Tensor) -> dict[str, Any]:
    """The signature's entry for a guide in this state, whose locations are ``loc``."""
    start = {"start": digest_of(loc)} if state is TrainingState.UNTRAINED else {}
    return {"state": state.value, "reason": reason} | start


def read_entry(entry: dict[str, Any], loc: Tensor) -> tuple[TrainingState, str]:
    """The state, and why there has been no warm start if a reason was noted.

    Values can also change behind a guide's back, as by weight averaging or an update by hand.
    """
    if "start" in entry and entry["start"] != digest_of(loc):
        return TrainingState.TRAINED, "it was already trained, or given other values"
    return TrainingState(entry["state"]), entry["reason"]
