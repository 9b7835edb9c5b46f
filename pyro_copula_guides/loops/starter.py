"""Decide whether a guide takes a warm start, when, and on which data."""

import math
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ..devices import ManyProcesses, OneProcess, has_other_processes
from ..fitting.calls import Call, Reader
from ..fitting.guide import VectorGuide, members
from ..fitting.joining import Pass
from ..fitting.start import (
    NoWarmStartError,
    apart_from_the_loop,
    check_may_start,
    is_at_start,
    warm_start,
)
from ..model.sites import Values, unblocked

#: Relative. Both gradients come from the same operations.
_GRADIENT_TOLERANCE = 1e-4


class Drawn:
    """One draw of a guide's sites. A guide may be built on a model's priors alone."""

    def __init__(self, values: Values) -> None:
        self.values = {name: value.detach() for name, value in values.items()}
        self._gradients: Values = {}
        for name, value in values.items():
            if value.requires_grad:
                value.register_hook(partial(self._gradients.__setitem__, name))

    @property
    def has_gradient(self) -> bool:
        return bool(self._gradients)

    @torch.enable_grad()
    def was_scored_by(self, run_model: Callable[[], Any]) -> bool:
        """Whether the loss's gradient was that of this model, shared among some particles."""
        values = {name: value.clone().requires_grad_() for name, value in self.values.items()}
        total = poutine.trace(poutine.condition(run_model, values)).get_trace().log_prob_sum()
        own = _joined(torch.autograd.grad(-total, list(values.values()), materialize_grads=True))
        seen = _joined([self._gradients.get(name, 0 * x) for name, x in self.values.items()])
        particles = float(own.norm() / seen.norm())
        return math.isfinite(particles) and bool(
            (own - max(1, round(particles)) * seen).norm() <= _GRADIENT_TOLERANCE * own.norm()
        )


def _joined(gradients: Any) -> Tensor:
    return torch.cat([gradient.detach().flatten() for gradient in gradients])


#: The values of ``cold_start_reason`` with which a warm start is still to come.
NOT_YET = "it has had no training call that an optimiser's step followed"
_LOW_RATE = "the learning rate has been too low for anything to move"
_GATHERING = "it is waiting for one pass over the batches"
WAITING = (NOT_YET, _LOW_RATE, _GATHERING)
_UNSHARED = (
    "several processes are running without DistributedDataParallel, and would not share it. "
    "Pass warm_start=True if each trains a guide of its own"
)
#: A loop that never steps an optimiser must not fill the memory with its calls.
_MAX_CALLS_IN_A_STEP, _MAX_DRAWS_WATCHED = 64, 2


class Setting(NamedTuple):
    """What a guide knows of the loop that calls it."""

    #: The ``DistributedDataParallel`` around it, if there is one.
    parallel: Any
    #: Whether the user gave ``warm_start=True``.
    insists: bool
    #: Whether the loss is being compiled, so that no more calls will come.
    is_compiled: bool


class Starter:
    """Under ``DistributedDataParallel``, the first process decides and fits for all."""

    #: The id of the one whose guide had a gradient last.
    _latest = 0

    def __init__(self, guide: Any) -> None:
        self.guide = guide
        #: Whether a warm start may still come.
        self.is_waiting = True
        #: By id, the leaves of the model, and of any guides in a list that are not ours.
        self.other_parameters: dict[int, Tensor] = {}
        self.steps_per_pass = 1.0
        self._calls: list[Call] = []
        self._setting, self._processes = Setting(None, False, False), OneProcess()
        self._first_values: list[Tensor] = []
        self._drawn: deque[Drawn] = deque(maxlen=_MAX_DRAWS_WATCHED)
        self._pass: Pass | None = None
        self._is_ready = False
        self._stale: set[int] = set()

    def note(self, call: Call, setting: Setting) -> None:
        """Tell it of a call that the guide is being trained on."""
        if self.is_waiting:
            earlier = self._calls[-_MAX_CALLS_IN_A_STEP:]
            self._calls = [call, *(each for each in earlier if not each.is_same(call))]
            self._setting, Starter._latest = setting, id(self)

    def watch(self, values: Values) -> None:
        """Tell it of a draw of the sites."""
        if self.is_waiting and self._pass is None and torch.is_grad_enabled():
            self._drawn.append(Drawn(values))

    def meet_model(self, *, is_stepped: bool) -> None:
        """At the first step after a gradient has reached the guide.

        :param is_stepped: Whether the step is of its own parameters. If not, it may be of its
            model's, but not if another guide has had a gradient since.
        """
        if self._first_values or not (self._calls and (is_stepped or Starter._latest == id(self))):
            return
        if self._setting.parallel is not None:
            self._processes = ManyProcesses(self._setting.parallel.process_group)
        leaves = list(self.guide.parameters())
        self._first_values = [leaf.detach().clone() for leaf in leaves]
        # A pickled guide may have lost its model, and the user's loss meets any fault of it.
        store = pyro.get_param_store()
        with apart_from_the_loop(), store.scope(store.get_state()), suppress(Exception):
            found, self.steps_per_pass = self._reader().leaves_and_steps_per_pass()
            leaves += found
        own = {id(leaf) for part in self._parts for leaf in part.parameters()}
        self.other_parameters = {id(leaf): leaf for leaf in leaves if id(leaf) not in own}
        if not all(map(is_at_start, self._parts)):
            self._give_reason("it was already trained")
        news = self.steps_per_pass, self._ruled_out()
        self.steps_per_pass, reason = self._processes.from_first(news)
        if reason:
            self._conclude(reason)

    def gather(self) -> None:
        """Take in the calls of this step."""
        if self._is_ready or not self._calls:
            return
        obstacle = self._in_first_process(self._add_calls)
        self._calls = []
        news = self._is_ready, obstacle or self._ruled_out()
        self._is_ready, reason = self._processes.from_first(news)
        if reason:
            self._conclude(reason, is_failure=bool(obstacle))
        elif self._is_ready:
            self._stale = set(self.other_parameters)
        else:
            self._give_reason(_GATHERING)

    def stale_among(self, ids: set[int]) -> set[int]:
        """The other parameters whose gradient comes from just before the warm start, each once.

        It can be thousands of times larger than all later ones, and Adam would remember it.
        """
        found, self._stale = self._stale & ids, self._stale - ids
        return found

    def wait_for_rate(self) -> None:
        self._give_reason(_LOW_RATE)
        self._calls = self._calls[:1]

    def give_way(self, reason: str) -> None:
        """The user's way of training rules a warm start out."""
        if self.is_waiting:
            self._conclude(reason)

    def start_if_ready(self) -> bool:
        """Whether the guide has now had its warm start."""
        if not self._is_ready:
            return False
        obstacle = self._in_first_process(self._start)
        return not self._conclude(obstacle or self._ruled_out(), is_failure=bool(obstacle))

    @property
    def _parts(self) -> list[VectorGuide]:
        return [part for part in members(self.guide) if isinstance(part, VectorGuide)]

    def _reader(self) -> Reader:
        return Reader(unblocked(self.guide.model), self._calls[0], looks_past_annealing=True)

    def _add_calls(self) -> None:
        if self._pass is None:
            is_shared = self._setting.parallel is not None
            if has_other_processes() and not (is_shared or self._setting.insists):
                raise NoWarmStartError(_UNSHARED)
            self._pass = Pass(self._reader())
            check_may_start(self._pass.batches.reader, self._is_trained_on)
        self._is_ready = any(map(self._pass.add, self._calls)) or self._setting.is_compiled

    def _is_trained_on(self, run_model: Callable[[], Any]) -> bool:
        scored = [drawn for drawn in self._drawn if drawn.has_gradient]
        return len(self._parts) == 1 and any(x.was_scored_by(run_model) for x in scored[-1:])

    def _start(self) -> None:
        """From the user's start, which the steps of a first pass may have left."""
        assert self._pass is not None
        leaves = list(self.guide.parameters())
        present = [leaf.detach().clone() for leaf in leaves]
        try:
            _copy(self._first_values, leaves)
            self._keeping_reasons(partial(warm_start, self.guide, self._pass))
        except BaseException:
            _copy(present, leaves)
            raise

    def _in_first_process(self, action: Callable[[], None]) -> str:
        """Why the action failed, if it was still wanted and did."""
        try:
            if self._processes.rank == 0 and not self._ruled_out():
                with apart_from_the_loop():
                    action()
        except NoWarmStartError as reason:
            return str(reason)
        except Exception as error:  # the model is the user's code, and runs here in new ways
            return f"it failed with {error!r}. Call fit to see the whole error"
        return ""

    def _keeping_reasons(self, action: Callable[..., Any]) -> None:
        """A guide takes being fitted or loaded for a reason to do without a warm start."""
        reasons = [part.cold_start_reason for part in self._parts]
        try:
            action()
        finally:
            for part, reason in zip(self._parts, reasons, strict=True):
                part.cold_start_reason = reason

    def _ruled_out(self) -> str:
        reasons = (part.cold_start_reason or "it has had one" for part in self._parts)
        return next((reason for reason in reasons if reason not in WAITING), "")

    def _give_reason(self, reason: str) -> None:
        for part in self._parts:
            if part.cold_start_reason in WAITING:
                part.cold_start_reason = reason

    def _conclude(self, reason: str, *, is_failure: bool = False) -> str:
        """:param reason: Why there has been no warm start, if there has been none."""
        if self._processes.count > 1:
            reason, state = self._processes.from_first((reason, self.guide.state_dict()))
            self._keeping_reasons(lambda: self.guide.load_state_dict(state))
        self._give_reason(reason)
        self.is_waiting, self._is_ready = False, False
        self._calls, self._pass, self._first_values = [], None, []
        self._drawn.clear()
        if is_failure:
            warnings.warn(
                f"{type(self._parts[0]).__name__} has had no warm start, so it may need many more "
                f"steps. The reason is that {reason}. To do without, pass warm_start=False.",
                stacklevel=2,
            )
        return reason


@torch.no_grad()
def _copy(values: list[Tensor], leaves: list[Tensor]) -> None:
    for value, leaf in zip(values, leaves, strict=True):
        leaf.copy_(value)
