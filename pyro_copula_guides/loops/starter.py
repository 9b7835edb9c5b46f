"""Decide whether a guide takes a warm start, when, and on which data."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.guides.base import CopulaGuide
from ..core.guides.losses import LossCall, running_loss
from ..core.guides.state import TrainingState
from ..core.model.sites import unblocked, without_handlers
from ..fitting.calls import Call, Reader
from ..fitting.guide import members
from ..fitting.start import NoWarmStartError, apart_from_the_loop, check_repeats
from ..util.devices import ManyProcesses, OneProcess, enclosing_parallel, has_other_processes
from .passes import Pass
from .survey import Survey, survey
from .warm_start import warm_start

_LOW_RATE = "the learning rate has been too low for anything to move"
_GATHERING = "it is waiting for one pass over the batches"
_UNSHARED = (
    "several processes are running without DistributedDataParallel, and would not share it. "
    "Pass warm_start=True if each trains a guide of its own"
)
#: A loop that never steps an optimiser must not fill the memory with its calls.
_MAX_CALLS_IN_A_STEP = 64


def our_parts(guide: Any) -> list[CopulaGuide]:
    return [part for part in members(guide) if isinstance(part, CopulaGuide)]


class Sighting(NamedTuple):
    """One call of a guide, and what surrounded it."""

    call: Call
    loss: LossCall | None
    #: The ``DistributedDataParallel`` around it, if there is one.
    parallel: Any
    #: Whether the loss is being compiled, so that no more calls will come.
    is_compiled: bool
    #: Lightning sets it for the length of a forward pass alone.
    default_dtype: torch.dtype


class Starter:
    """Decides when a guide gets its warm start.

    Under ``DistributedDataParallel``, the first process decides and fits for all.
    """

    def __init__(self, guide: Any) -> None:
        self.guide = guide
        #: Whether a warm start may still come.
        self.is_waiting = True
        #: By id, the leaves of the model, and of any guides in a list that are not ours.
        self.others: dict[int, Tensor] = {}
        self.steps_per_pass = 1.0
        #: Whether the guide's steps began at its start, and nothing has fitted it since.
        self.is_cold = False
        self._has_shared_values = False
        self._survey = Survey()
        self._surveyed: Sighting | None = None
        self._sightings: list[Sighting] = []
        self._processes = OneProcess()
        self._pass: Pass | None = None
        self._has_met = self._is_ready = self._follows_loss = False
        self._has_started_on_a_part = False
        self._default_dtype = torch.get_default_dtype()
        #: The ids of the others that an optimiser moves, that are to miss their next step, and
        #: whose optimiser remembers gradients from before the warm start.
        self._trained: set[int] = set()
        self._stale: set[int] = set()
        self._outdated: set[int] = set()

    def for_new_values(self) -> "Starter":
        """An untrained guide is due a warm start again, however its values came back."""
        if self._has_shared_values:  # they were only the first process's
            self._has_shared_values = False
            return self
        self.is_cold = False
        return Starter(self.guide) if self._has_met and self._is_fresh else self

    def on_draw(self, latent: Tensor, call: Call) -> None:
        """Take note of a training draw.

        A call counts once a gradient comes back through it, unlike one that is only logged.
        """
        if not self.is_waiting:
            return
        is_compiled, dtype = torch.jit.is_tracing(), torch.get_default_dtype()
        sighting = Sighting(call, running_loss(), enclosing_parallel(), is_compiled, dtype)
        if is_compiled:
            self._note(sighting)
            return
        # The model's optimiser may step first, so its parameters must be known by then.
        if self._surveyed is None or (sighting.loss and not self._surveyed.loss):
            self._take_survey(sighting)
        latent.register_hook(lambda gradient: self._note(sighting))

    def before_step(self, moving: set[int], *, is_own: bool) -> None:
        """Take in the calls of this step.

        :param moving: The ids of the parameters that it moves.
        :param is_own: Whether it is a step of the guide's own parameters.
        """
        self._trained |= moving
        if self._sightings and not self._has_met:
            self._meet(self._sightings[0])
        if self.is_waiting and moving and self._sightings and not self._is_ready:
            self._gather()
        if self.is_waiting and is_own and self._has_met:
            self._set_state(TrainingState.WAITING, _GATHERING)

    def awaited(self) -> set[int]:
        """The others that ``SVI`` will step."""
        return {key for key in self._survey.announced if self.others[key].grad is not None}

    def take_stale(self, ids: set[int]) -> set[int]:
        """The others whose gradient comes from just before the warm start, each once.

        It can be thousands of times larger than all later ones.
        """
        found, self._stale = self._stale & ids, self._stale - ids
        return found

    def take_outdated(self, ids: set[int]) -> set[int]:
        """The others whose optimiser still remembers such gradients, each once."""
        found, self._outdated = self._outdated & ids, self._outdated - ids
        return found

    def wait_for_rate(self) -> None:
        self._set_state(TrainingState.WAITING, _LOW_RATE)
        self._sightings = self._sightings[:1]

    def give_way(self, reason: str) -> None:
        """The user's way of training rules a warm start out."""
        if self.is_waiting:
            self._conclude(reason)

    def start_if_ready(self) -> bool:
        """Whether the guide has now had its warm start."""
        if not self._is_ready:
            return False
        ruled_out, fitted = self._ruled_out(), self._survey.fitted_among(self._trained)

        def start() -> None:
            assert self._pass is not None
            warm_start(self.guide, self._pass, fitted, self._survey.cost)

        obstacle = self._in_first_process(start)
        if self._processes.count > 1:
            shared = self._processes.from_first([leaf.detach().cpu() for leaf in fitted])
            for leaf, value in zip(fitted, shared, strict=True):
                leaf.detach().copy_(value)
        gathered, was_warm = self._pass, self._has_started_on_a_part
        if self._conclude(obstacle or ruled_out, is_failure=bool(obstacle) and not was_warm):
            return False
        self._outdated, self.is_cold = set(self.others), False
        if self._processes.from_first(gathered is not None and gathered.has_more_to_come):
            self.is_waiting, self._has_started_on_a_part, self._pass = True, True, gathered
        return True

    @property
    def _parts(self) -> list[CopulaGuide]:
        return our_parts(self.guide)

    @property
    def _is_fresh(self) -> bool:
        return all(part.training_state.is_fresh for part in self._parts)

    def _note(self, sighting: Sighting) -> None:
        if self.is_waiting:
            earlier = self._sightings[-_MAX_CALLS_IN_A_STEP:]
            self._sightings = [sighting, *(x for x in earlier if not x.call.is_same(sighting.call))]

    def _call_of(self, sighting: Sighting) -> Call:
        loss = sighting.loss
        return Call(loss.args, loss.kwargs) if loss and self._follows_loss else sighting.call

    def _reader(self, sighting: Sighting) -> Reader:
        loss = sighting.loss
        model = loss.model if loss and self._follows_loss else unblocked(self.guide.model)
        return Reader(model, self._call_of(sighting), looks_past_annealing=True)

    def _take_survey(self, sighting: Sighting) -> None:
        """Survey the loss's model, unless it has another guide and ours has its own data."""
        loss, self._surveyed = sighting.loss, sighting
        is_ours = loss is not None and without_handlers(loss.guide) is self.guide
        for self._follows_loss in [True] if is_ours else [False, True][: 1 + bool(loss)]:
            # The user's loss meets any fault of the model, and a pickled guide may have none.
            with self._as_in_the_loop(sighting.default_dtype), suppress(Exception):
                self._survey = survey(self.guide, self._reader(sighting), sighting.call)
            if self._survey.has_data:
                break
        self.others = {id(leaf): leaf for leaf in self._survey.leaves}

    def _meet(self, sighting: Sighting) -> None:
        """Meet the loop, at the first step after a gradient has reached the guide."""
        self._has_met, self._default_dtype = True, sighting.default_dtype
        if sighting.parallel is not None:
            self._processes = ManyProcesses(sighting.parallel.process_group)
        if self._surveyed is None or not self._surveyed.call.is_same(sighting.call):
            self._take_survey(sighting)
        news = self._survey.steps_per_pass, self._is_fresh, self._ruled_out()
        self.steps_per_pass, self.is_cold, reason = self._processes.from_first(news)
        if reason:
            self._conclude(reason)

    def _gather(self) -> None:
        obstacle = self._in_first_process(self._add_calls)
        self._sightings = []
        news = self._is_ready, obstacle or self._ruled_out()
        self._is_ready, reason = self._processes.from_first(news)
        if reason:
            self._conclude(reason, is_failure=bool(obstacle))
        elif self._is_ready:
            self._stale = set(self.others)

    def _add_calls(self) -> None:
        latest = self._sightings[0]
        if self._pass is None:
            insists = any(part.warm_start for part in self._parts)
            if has_other_processes() and not (latest.parallel is not None or insists):
                raise NoWarmStartError(_UNSHARED)
            self._pass = Pass(self._reader(latest))
            check_repeats(self._pass.batches.reader)
            if not (self._survey.has_data or self._follows_loss):
                raise NoWarmStartError(
                    "the guide's model observes nothing, and the loss is not one of Pyro's. Build "
                    "the guide on the model that has the data"
                )
        calls = map(self._call_of, self._sightings)
        self._is_ready = any(map(self._pass.add, calls)) or latest.is_compiled

    @contextmanager
    def _as_in_the_loop(self, dtype: torch.dtype) -> Iterator[None]:
        present = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            with apart_from_the_loop():
                yield
        finally:
            torch.set_default_dtype(present)

    def _in_first_process(self, action: Callable[[], None]) -> str:
        """Why the action failed, if it was still wanted and did."""
        try:
            if self._processes.rank == 0 and not self._ruled_out():
                with self._as_in_the_loop(self._default_dtype):
                    action()
        except NoWarmStartError as reason:
            return str(reason)
        except Exception as error:  # the model is the user's code, and runs here in new ways
            return f"it failed with {error!r}. Call fit to see the whole error"
        return ""

    def _ruled_out(self) -> str:
        for part in self._parts:
            if self._has_started_on_a_part and part.warm_started:
                continue
            if part.warm_start is False or not part.training_state.is_fresh:
                return part.cold_start_reason or "it has had one"
        return ""

    def _set_state(self, state: TrainingState, reason: str) -> None:
        for part in self._parts:
            if part.training_state.is_fresh:
                part.note_training(state, reason)

    def _conclude(self, reason: str, *, is_failure: bool = False) -> str:
        """Stop waiting, and give the first process's reason why there has been no warm start."""
        self.is_waiting = False
        if reason:
            self._set_state(TrainingState.TRAINED, reason)
        if self._processes.count > 1:
            reason, state = self._processes.from_first((reason, self.guide.state_dict()))
            self.guide.load_state_dict(state)
            self._has_shared_values = True
        self._is_ready, self._sightings, self._pass, self._surveyed = False, [], None, None
        if is_failure:
            warnings.warn(
                f"{type(self._parts[0]).__name__} has had no warm start, so it may need many more "
                f"steps. The reason is that {reason}. To do without, pass warm_start=False.",
                stacklevel=2,
            )
        return reason
