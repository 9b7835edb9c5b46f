"""Find out why two runs of a model at the same values may differ."""

import random
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from ..devices import RandomState, seeded
from ..model.sites import Values

#: Seeds that no model will pick for itself.
SEED, _OTHER_SEED = 7_654_321_987, 1_234_567_891


class Repeatability(NamedTuple):
    #: Whether the result differs from run to run.
    varies: bool = False
    #: Whether the model leaves torch's random state at a seed of its own.
    reseeds: bool = False
    #: Why each draw needs a run of its own, if it does.
    loop_reason: str = ""


class _WatchGenerators(TorchFunctionMode):
    saw_own_stream = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("generator") is not None or torch.initial_seed() != SEED:
            self.saw_own_stream = True
        return func(*args, **kwargs)


def _same(first: Values, second: Values) -> bool:
    return all(
        x.shape == second[name].shape and bool(((x == second[name]) | x.isnan()).all())
        for name, x in first.items()
    )


def _foreign_state() -> Any:
    legacy: Any = np.random.get_state()
    return random.getstate(), legacy[1].tobytes(), legacy[2:]


def find_repeatability(run: Callable[[], Values], first: Values) -> Repeatability:
    """:param first: What ``run`` gave under ``SEED``."""
    foreign = _foreign_state()
    with seeded(SEED):
        before, again = RandomState(), run()
        reseeds = torch.initial_seed() != SEED
        used_torch = before.has_moved()
    if not _same(first, again):
        if _foreign_state() != foreign:
            reason = "it draws random numbers outside torch, which all draws would share"
        else:
            reason = "it changes from one call to the next, as with a counter of its calls"
        return Repeatability(True, reseeds, reason)
    if reseeds:
        with seeded(_OTHER_SEED):
            used_torch = not _same(first, run())
    if not used_torch:
        return Repeatability(False, reseeds)
    with seeded(SEED), _WatchGenerators() as watch:
        run()
    mixed = "it draws some random numbers afresh and others from a seed of its own"
    return Repeatability(True, reseeds, mixed if watch.saw_own_stream else "")
