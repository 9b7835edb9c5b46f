"""Follow a guide through the steps of whichever optimisers hold its parameters.

For the length of a step, a guide's parameter gives its place in the optimiser to a stand-in. So the
parameter and its gradient stay as they are, even if the step is interrupted.
"""

from collections import deque
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol
from weakref import WeakValueDictionary

import torch
from pyro import infer
from pyro.optim import adagrad_rmsprop, clipped_adam, dct_adam
from torch import Tensor, optim
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from ..arguments import uncompiled
from ..devices import without_autocast
from ..fitting.guide import VectorGuide
from ..fitting.start import is_at_start
from ..model.sites import calling_methods
from ..settings import PACE
from .starter import Starter
from .steps import StandIn, StepSize

#: Their steps follow from the gradients alone, weight decay aside, so they can move a stand-in.
#: The first kind moves each entry by about the rate, and the second in proportion to its gradient.
ADAPTIVE = (
    *(optim.Adadelta, optim.Adagrad, optim.Adam, optim.Adamax, optim.AdamW, optim.NAdam),
    *(optim.RAdam, optim.RMSprop, optim.Rprop),
    *(adagrad_rmsprop.AdagradRMSProp, clipped_adam.ClippedAdam, dct_adam.DCTAdam),
)
PROPORTIONAL = (optim.ASGD, optim.SGD)


#: By the id of a parameter, what takes its place in a step. ``None`` leaves it out.
Replacements = dict[int, Tensor | None]

#: Pyro's estimators of the plain ELBO. Any other loss, a subclass included, may weigh its draws,
#: and then the score term's mean is not zero.
_PLAIN_ELBOS = {
    getattr(infer, prefix + name)
    for name in ("Trace_ELBO", "TraceEnum_ELBO", "TraceGraph_ELBO", "TraceMeanField_ELBO")
    for prefix in ("", "Jit")
}
_ELBO_MODULES = {elbo.__module__ for elbo in _PLAIN_ELBOS}


def loss_is_plain_elbo() -> bool:
    # A loss of the user's own may borrow _get_trace from one of Pyro's.
    losses = (caller for caller, name in calling_methods(_ELBO_MODULES) if "loss" in name)
    return type(next(losses, None)) in _PLAIN_ELBOS


class Listener(Protocol):
    def before_step(self, step: "Step") -> Replacements: ...

    def after_step(self, step: "Step") -> None: ...


_listeners: WeakValueDictionary[int, Any] = WeakValueDictionary()
_open_steps: dict[Optimizer, "Step"] = {}


def listen(listener: Listener) -> None:
    """Tell it of every optimiser's steps, for as long as it lives."""
    _register_hooks()
    _listeners[id(listener)] = listener


def listeners() -> list[Any]:
    return [each for ref in _listeners.valuerefs() if (each := ref()) is not None]


@cache
def _register_hooks() -> None:
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)


class Step:
    """One step of an optimiser, whose gradients are ready."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer, self.listeners = optimizer, listeners()
        #: What a fused optimiser under ``GradScaler`` will divide the gradients by.
        self.loss_scale = 1.0 if (s := getattr(optimizer, "grad_scale", None)) is None else float(s)
        #: The learning rate of each of its parameters, by id.
        self.rates: dict[int, float] = {}
        for group in optimizer.param_groups:
            rate = group.get("lr", group.get("eta"))  # as Pyro's AdagradRMSProp calls it
            self.rates |= dict.fromkeys(
                map(id, group["params"]), 1.0 if rate is None else float(rate)
            )
        self.replacements: Replacements = {}
        self._groups = [(group, group["params"]) for group in optimizer.param_groups]
        self._pairs: list[tuple[Tensor, Tensor]] = []

    def put_in(self) -> None:
        for group, parameters in self._groups if self.replacements else []:
            pairs = [(each, self.replacements.get(id(each), each)) for each in parameters]
            group["params"] = [shown for _, shown in pairs if shown is not None]
            self._pairs += [
                (x, shown) for x, shown in pairs if shown is not None and shown is not x
            ]
        self._pass_state(self._pairs)

    def take_out(self) -> None:
        for group, parameters in self._groups:
            group["params"] = parameters
        self._pass_state([(stand_in, parameter) for parameter, stand_in in self._pairs])

    def _pass_state(self, pairs: list[tuple[Tensor, Tensor]]) -> None:
        for giver, taker in pairs:
            if (state := self.optimizer.state.pop(giver, None)) is not None:
                self.optimizer.state[taker] = state


@without_autocast()
def _open(optimizer: Optimizer) -> None:
    # A subclass's step calls its parent's, and both have the hooks.
    is_open = optimizer in _open_steps
    # GradScaler leaves it to a fused optimiser to skip a step that has overflowed.
    if not (is_open or getattr(optimizer, "found_inf", False)):
        step = Step(optimizer)
        for listener in step.listeners:
            step.replacements |= listener.before_step(step)
        _open_steps[optimizer] = step
        step.put_in()


@uncompiled
def _before_step(optimizer: Optimizer, args: Any, kwargs: Any) -> Any:
    """``args`` begins with the optimiser. With a closure, the gradients come once that has run."""
    if not _listeners:
        return None
    closure = args[1] if len(args) > 1 else kwargs.get("closure")
    if not callable(closure):
        _open(optimizer)
        return None

    @uncompiled
    def run_closure_and_open() -> Any:
        if step := _open_steps.pop(optimizer, None):  # a line search runs it several times
            step.take_out()
        loss = closure()
        _open(optimizer)
        return loss

    if len(args) > 1:
        return (optimizer, run_closure_and_open, *args[2:]), kwargs
    return args, kwargs | {"closure": run_closure_and_open}


@uncompiled
@without_autocast()
def _after_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    if step := _open_steps.pop(optimizer, None):
        step.take_out()
        for listener in step.listeners:
            listener.after_step(step)


class Training:
    """There is one for each guide, or list of guides, that has drawn with gradients.

    Pyro has an optimiser for each parameter, and steps them in no fixed order. A *round* lasts
    until a parameter comes up again, and no result depends on the order within it.
    """

    def __init__(self, guide: Any) -> None:
        self.guide, self.starter = guide, Starter(guide)
        self._measures: dict[VectorGuide, Callable[[bool], dict[str, StepSize]]] = {}
        self._own: dict[int, Tensor] = {}
        self._outline: list[Any] = []
        #: By id, the rate of each parameter that has been stepped in this round.
        self._rates: dict[int, float] = {}
        #: Whether the last round moved all of the parameters.
        self._is_whole = False
        self._failures: deque[bool] = deque([False], maxlen=PACE.watched_steps)
        self.restart()
        listen(self)

    @staticmethod
    def of(guide: Any) -> "Training":
        return next((each for each in listeners() if each.guide is guide), None) or Training(guide)

    def add(
        self, part: VectorGuide, measure: Callable[[bool], dict[str, StepSize]], own: Any
    ) -> None:
        """Call it at each draw, as a parameter may have been replaced or cast.

        :param measure: Gives the step sizes for the part's present posterior.
        :param own: The part's parameters.
        """
        if any((id(x), x.dtype, x.device) not in self._outline for x in own):
            self._measures[part] = measure
            self._own = {
                id(x): x for each in self._measures for x in each.parameters(recurse=False)
            }
            self._outline, self._rates = [(k, x.dtype, x.device) for k, x in self._own.items()], {}
            self.restart()

    def restart(self) -> None:
        """Forget the units and paces, as the parameters have been given other values."""
        self._stand_ins: dict[int, StandIn] = {}
        self._moved: list[int] = []
        self._rounds, self._is_cold = 0, False
        #: The log scales at the last look, while they are still growing from the plain start.
        self._growing: Tensor | None = None

    @property
    def is_widening(self) -> bool:
        return self._growing is not None

    def before_step(self, step: Step) -> Replacements:
        starter, rates = self.starter, step.rates
        own = rates.keys() & self._own.keys()
        if starter.is_waiting:
            starter.meet_model(is_stepped=bool(own))
        others = rates.keys() & starter.other_parameters.keys()
        if starter.is_waiting and any(rates[key] > PACE.idle_rate for key in own | others):
            starter.gather()
        if own and not (self._stand_ins and own.isdisjoint(self._rates)):
            self._begin_round()
        replacements: Replacements = dict.fromkeys(self._left_out(others, step)) if others else {}
        for key in (
            key for key in own if self._own[key].grad is not None and self._own[key].requires_grad
        ):
            replacements |= self._replace(key, step)
        return replacements

    def after_step(self, step: Step) -> None:
        if not (own := step.rates.keys() & self._own.keys()):
            return
        self._rates |= {key: step.rates[key] for key in own if self._own[key].requires_grad}
        self._moved += [key for key in own if step.replacements.get(key) is not None]
        is_over = len(self._rates) == len(self._own)
        # One parameter's step may move another, so they are taken together and in one order.
        if is_over or not self._is_whole:
            self._take_steps()
        if is_over and self.starter.is_waiting:
            self._start_if_due()

    def _left_out(self, others: set[int], step: Step) -> set[int]:
        """The model's parameters that are not to take this step."""
        left_out, parameters = self.starter.stale_among(others), self.starter.other_parameters
        for key in left_out:  # after a pass of batches, Adam remembers such gradients already
            if "exp_avg_sq" in step.optimizer.state.get(parameters[key], ()):
                del step.optimizer.state[parameters[key]]
        # A draw that overflows must not reach them either.
        if not all(_is_finite(parameter.grad) for parameter in self._own.values()):
            left_out |= {key for key in others if not _is_finite(parameters[key].grad)}
        return left_out

    def _replace(self, key: int, step: Step) -> Replacements:
        # In small units, SGD would move a cold guide far more slowly than it moves Pyro's.
        is_due = self.starter.is_waiting and step.rates[key] > PACE.idle_rate
        served = ADAPTIVE if self._is_cold and not is_due else ADAPTIVE + PROPORTIONAL
        if isinstance(step.optimizer, served):
            if self._stand_ins[key].needs_whitening(step.loss_scale):
                ahead = (x for k, x in self._stand_ins.items() if k == key or k not in self._rates)
                due = [each for each in ahead if each.needs_whitening(step.loss_scale)]
                StandIn.whiten_together(due, step.loss_scale)
            if self._stand_ins[key].show_gradient(step.loss_scale):
                return {key: self._stand_ins[key].tensor}
        elif _is_finite(self._own[key].grad):
            return {}
        self._failures[-1] = True
        return {key: None}

    def _take_steps(self) -> None:
        moved, self._moved = self._moved, []
        for key in (key for key in self._stand_ins if key in moved):
            self._stand_ins[key].take_step(self._rates[key])

    def _start_if_due(self) -> None:
        if min(self._rates.values()) <= PACE.idle_rate:
            self.starter.wait_for_rate()
            return
        state = self._stand_ins, self._rounds, self._is_cold, self._growing
        if not self.starter.start_if_ready():  # a failed one leaves the values as they were
            self._stand_ins, self._rounds, self._is_cold, self._growing = state

    def _begin_round(self) -> None:
        self._take_steps()
        rates, self._rates = self._rates, {}
        self._is_whole = len(rates) == len(self._own) and min(rates.values()) > 0
        if 0 < len(rates) < len(self._own):
            self.starter.give_way("the optimiser moves only some of its parameters")
        if self._failures[-1] and 2 * sum(self._failures) > PACE.watched_steps:
            self._failures = deque([False], maxlen=PACE.watched_steps)
            raise ValueError(
                "The model's gradient was NaN or infinite at most of the guide's last draws. Those "
                "steps were skipped, so the parameters are intact. Check the model's constraints "
                "and priors, lower the learning rate, or try float64."
            )
        self._failures.append(False)
        if not self._rounds % PACE.window:
            self._measure()
        self._rounds += 1

    @torch.no_grad()
    def _measure(self) -> None:
        scales = torch.cat([part.margin[0] for part in self._measures])
        if not self._rounds:
            self._is_cold = all(map(is_at_start, self._measures))
            self._growing = scales if self._is_cold else None
        elif self._growing is not None:
            is_growing = (scales > self._growing).float().mean() > PACE.growing_share
            self._growing = scales if is_growing else None
        for part, measure in self._measures.items():
            sizes = measure(self._is_whole)
            for name, parameter in part.named_parameters(recurse=False):
                if (key := id(parameter)) not in self._stand_ins:
                    steps = self.starter.steps_per_pass
                    self._stand_ins[key] = StandIn(parameter, sizes[name], steps, self._is_cold)
                self._stand_ins[key].step_size = sizes[name]


def _is_finite(gradient: Tensor | None) -> bool:
    if gradient is None:
        return True
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    return bool(values.sum().isfinite() or values.isfinite().all())  # the sum is much quicker
