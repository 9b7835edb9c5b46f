"""What a guide does for itself while a user's own loop trains it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel

from ..density.survey import model_parameters
from ..fitting.guard import Guard
from ..fitting.parts import centre, members
from ..fitting.preconditioners.base import Named
from ..fitting.settings import UNITS, WARM_START
from ..fitting.start import is_at_start
from ..fitting.warm_start import log_density_at, warm_start
from ..model.prototype import first_trace
from ..model.sites import Values, unblocked
from .callers import enclosing, enclosing_scale, is_training_call
from .initialization import init_to_typical
from .stateful import StatefulGuide

_NOT_YET = "it has had no training call yet"


class SelfStartingGuide(StatefulGuide):
    """Takes a warm start at its first training call, and keeps its units up to date afterwards."""

    #: Why the guide has had no warm start, or an empty string if it has had one. The default
    #: serves guides that were pickled before there were warm starts.
    cold_start_reason = "it was loaded"
    _is_decided = True
    #: Whether the user gave ``warm_start=True``.
    _insists = False
    _guard: Guard | None = None
    #: A warm start that the next step has yet to confirm.
    _trial: "_Trial | None" = None
    #: Whether the scales are still growing from the plain start, where the path gradient is noisy.
    _is_too_narrow = False

    def _plan_warm_start(self, wanted: bool | None, *, has_own_start: bool) -> None:
        if not (wanted is None or isinstance(wanted, bool)):
            raise ValueError(f"warm_start must be None, True or False, but got {wanted!r}.")
        self.cold_start_reason, self._is_decided, self._insists = _NOT_YET, False, bool(wanted)
        if wanted is False:
            self.cold_start_reason = "warm_start=False was given"
        elif has_own_start and not wanted:
            self.cold_start_reason = "init_loc_fn or init_scale was given, without warm_start=True"

    @property
    def warm_started(self) -> bool:
        """Whether the guide has had a warm start. If not, ``cold_start_reason`` says why."""
        return not self.cold_start_reason

    def _owner(self) -> Any:
        """The list of guides that this one is part of, or else this one."""
        return self if self.master is None else self.master()

    def _update_master(self, master_ref: Any) -> None:
        super()._update_master(master_ref)
        # The parts of a list start together, before the first of them has drawn.
        master = master_ref()
        is_hooked = start_list in master._forward_pre_hooks.values()
        if isinstance(master, AutoGuideList) and not is_hooked:
            master.register_forward_pre_hook(start_list, with_kwargs=True)

    def _prepare_training(self, args: Any, kwargs: Any) -> None:
        if torch.jit.is_tracing():
            self._compiled_units = self._units
        elif is_training_call():
            self._sync_store()
            if not self._is_decided:
                _start(self, args, kwargs)
            elif self.master is None:
                _confirm_start(self, args, kwargs)
            self._use_units()
            if self._guard is None:
                self._guard = self._make_guard(args, kwargs)
                self._next_review, self._reviewed = UNITS.steps_per_review, self._reading()
            elif self._guard.steps >= self._next_review:
                self._next_review = self._guard.steps + UNITS.steps_per_review
                self._review()
            # Each shard's gradient stays large, and scaling them apart would bias their sum.
            self._guard.is_in_posterior_units = bool(self._anchors) and not _has_other_processes()

    def _make_guard(self, args: Any, kwargs: Any) -> Guard:
        owner = self._owner()
        others = set(owner.parameters()) - set(self.parameters())
        if owner.model is not None:
            run_model = partial(unblocked(owner.model), *args, **kwargs)
            others |= {
                *model_parameters(run_model, first_trace(run_model, init_to_typical)).values()
            }
        own = {name: leaf for name, leaf in self._parameters.items() if leaf.requires_grad}
        return Guard(own, [leaf for leaf in others if leaf.requires_grad])

    def _reading(self) -> tuple[Tensor, float]:
        """The log scales, and the farthest that a location or a scale has moved from its anchor."""
        location = "shift" if "shift" in self._parameters else "loc"
        offsets = [self._parameters[location].detach(), self._parameters["margin"].detach()[0]]
        return offsets[1].clone(), max(float(offset.abs().max()) for offset in offsets)

    def _review(self) -> None:
        (scales_before, reach_before), (scales, reach) = self._reviewed, self._reading()
        self._reviewed = scales, reach
        self._is_too_narrow &= bool((scales > scales_before).float().mean() > UNITS.growing_share)
        # New units would let an optimiser that has diverged go on until it overflows.
        has_diverged = reach * UNITS.location_growth > UNITS.max_log_growth
        if self._anchors and UNITS.stale_offset < reach <= reach_before and not has_diverged:
            self._anchor_here()
            self._use_units()

    def _leaves(self) -> Named:
        self._trial = None  # fit or a loaded state takes over, and must not be undone
        return super()._leaves()

    def _why_cold(self) -> str:
        """What rules a warm start out, as far as the guide alone can tell."""
        if self.cold_start_reason != _NOT_YET:
            return self.cold_start_reason
        if self._was_loaded:
            return "it was loaded, or resumed from the param store"
        return "" if is_at_start(self) and not self._anchors else "it was already trained"

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_guard": None, "_trial": None}


class _Trial(NamedTuple):
    """What it takes to check a warm start against the next step's arguments, and to undo it."""

    step: int
    centre: Values
    log_density: float
    undo: Callable[[], None]
    is_second: bool


def start_list(guide: AutoGuideList, args: Any, kwargs: Any) -> None:
    """A pickled list of guides names this hook."""
    if torch.jit.is_tracing() or not is_training_call():
        return
    if all(part._is_decided for part in _own_parts(guide)):
        _confirm_start(guide, args, kwargs)
        return
    with poutine.block(), torch.no_grad():
        guide(*args, **kwargs)
    _start(guide, args, kwargs)


def _own_parts(guide: Any) -> list[SelfStartingGuide]:
    return [part for part in members(guide) if isinstance(part, SelfStartingGuide)]


def _start(guide: Any, args: Any, kwargs: Any) -> None:
    """Decide on the warm start of a guide or a list. With several processes, the first decides."""
    parts, parallel = _own_parts(guide), enclosing(DistributedDataParallel)
    reason = next(filter(None, (part._why_cold() for part in parts)), "")
    if parallel is not None:
        reason = _start_in_first_process(guide, reason, args, kwargs, parallel.process_group)
    elif not reason and _has_other_processes() and not all(part._insists for part in parts):
        return  # a call that only creates the parameters, before they are wrapped
    else:
        reason = reason or _try_warm_start(guide, args, kwargs)
    _note_start(parts, reason)


def _note_start(parts: list[SelfStartingGuide], reason: str) -> None:
    for part in parts:
        part.cold_start_reason, part._is_decided = reason, True
        part._is_too_narrow = not (part._anchors or part._was_loaded) and is_at_start(part)


def _confirm_start(guide: Any, args: Any, kwargs: Any) -> None:
    """If the second step has other data, start again. If the third has too, do without."""
    parts = _own_parts(guide)
    first = parts[0] if parts else None
    if not (first and (trial := first._trial) and first._guard and first._guard.steps > trial.step):
        return
    first._trial = None
    change = log_density_at(guide, trial.centre, args, kwargs) - trial.log_density
    if not abs(change) < WARM_START.same_data + 1e-5 * abs(trial.log_density):
        trial.undo()
        reason = "the data change from step to step" if trial.is_second else ""
        _note_start(parts, reason or _try_warm_start(guide, args, kwargs, is_second=True))


def _has_other_processes() -> bool:
    return (
        distributed.is_available()
        and distributed.is_initialized()
        and distributed.get_world_size() > 1
    )


def _try_warm_start(
    guide: Any, args: Any, kwargs: Any, *, shards: int = 1, is_second: bool = False
) -> str:
    parts = _own_parts(guide)
    values = [part._values() for part in parts]
    leaves = {leaf: leaf.detach().clone() for leaf in guide.parameters()}

    def undo() -> None:
        for leaf, before in leaves.items():
            leaf.data.copy_(before)
        for part, own in zip(parts, values, strict=True):
            part._assign(own, {})

    reason = "it was interrupted"
    try:
        reason = warm_start(guide, args, kwargs, enclosing_scale(), shards)
    finally:
        if reason:
            undo()
    if not reason and shards == 1:
        first, middle = parts[0], centre(list(parts))
        density = log_density_at(guide, middle, args, kwargs)
        first._trial = _Trial(
            first._guard.steps if first._guard else 0, middle, density, undo, is_second
        )
    return reason


def _start_in_first_process(guide: Any, reason: str, args: Any, kwargs: Any, group: Any) -> str:
    message: list[Any] = [None, None]
    if distributed.get_rank(group) == 0:
        shards = distributed.get_world_size(group)
        reason = reason or _try_warm_start(guide, args, kwargs, shards=shards)
        message = [reason, guide.state_dict()]
    distributed.broadcast_object_list(message, distributed.get_global_rank(group, 0), group)
    reason, state = message
    if not reason:
        guide.load_state_dict(state)
    return reason
