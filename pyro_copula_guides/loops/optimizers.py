"""The hooks around every optimiser's step, which concern only the guides that are in training.

For the length of a step, a guide's parameter gives its place in the optimiser to a stand-in. So the
parameter and its gradient stay as they are, even if the step is interrupted.
"""

from functools import cache
from typing import Any, Protocol
from weakref import WeakValueDictionary

from pyro.optim import adagrad_rmsprop, clipped_adam, dct_adam
from torch import Tensor, optim
from torch.optim import Optimizer
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from ..context import uncompiled
from ..devices import without_autocast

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
