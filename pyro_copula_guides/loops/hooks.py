"""Hooks around the steps of those torch optimisers that hold a parameter of a guide or its model.

For the length of a step, such a parameter gives its place in the optimiser to a proxy. So the
parameter and its gradient stay as they are, even if the step is interrupted. Our hooks are the
innermost ones, so the optimiser's other hooks never see a proxy.
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, Protocol
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from ..util.arguments import uncompiled
from ..util.devices import without_autocast

#: By the id of a parameter, what takes its place in a step. ``None`` leaves it out.
Replacements = dict[int, Tensor | None]


class Listener(Protocol):
    """Is told of each step of an optimiser that holds one of its parameters."""

    def before_step(self, step: "Step") -> Replacements: ...

    def after_step(self, step: "Step") -> None: ...


#: Both are by the id of a parameter.
_watched: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
_listeners: WeakValueDictionary[int, Any] = WeakValueDictionary()
#: The keys of each optimiser's two hooks.
_hooked: WeakKeyDictionary[Optimizer, tuple[int, int]] = WeakKeyDictionary()
_open_steps: dict[Optimizer, "Step"] = {}


def watch(parameters: Iterable[Tensor]) -> None:
    """Hook the optimisers that hold any of these, from their next step on."""
    _look_at_every_step()
    _watched.update({id(parameter): parameter for parameter in parameters})


def listen(listener: Listener, parameters: Iterable[Tensor]) -> None:
    """Tell it of the steps of these parameters, in place of any earlier listener."""
    for parameter in parameters:
        if _listeners.get(id(parameter)) is not listener:
            _listeners[id(parameter)] = listener
            watch([parameter])


def close_interrupted_steps(listener: Listener) -> None:
    """Give its parameters their places back, after an error or Ctrl-C within a step."""
    for optimizer in [
        each for each, step in _open_steps.copy().items() if listener in step.listeners
    ]:
        _open_steps.pop(optimizer).take_out()


class Step:
    """One step of an optimiser, whose gradients are ready."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer
        #: What a fused optimiser under ``GradScaler`` will divide the gradients by.
        self.loss_scale = 1.0 if (s := getattr(optimizer, "grad_scale", None)) is None else float(s)
        #: The learning rate of each of its parameters, by id.
        self.rates: dict[int, float] = {}
        for group in optimizer.param_groups:
            rate = group.get("lr", group.get("eta"))  # as Pyro's AdagradRMSProp calls it
            self.rates |= dict.fromkeys(
                map(id, group["params"]), 1.0 if rate is None else float(rate)
            )
        found = (_listeners.get(key) for key in self.rates)
        self.listeners = list(dict.fromkeys(each for each in found if each is not None))
        self.replacements: Replacements = {}
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self._averages: list[tuple[Tensor, Tensor | None, float]] = []

    def put_in(self) -> None:
        for group in self.optimizer.param_groups:
            for parameter in (x for x in group["params"] if id(x) in self.replacements):
                # An optimiser passes over a tensor that has no gradient.
                proxy = self.replacements[id(parameter)]
                self._pairs.append((parameter, parameter.detach() if proxy is None else proxy))
                if isinstance(self.optimizer, torch.optim.ASGD) and proxy is not None:
                    state = self.optimizer.state.get(parameter)
                    earlier = (state["ax"].clone(), float(state["mu"])) if state else (None, 1.0)
                    self._averages.append((parameter, *earlier))
        self._swap(self._pairs)

    def take_out(self) -> None:
        self._swap([(proxy, parameter) for parameter, proxy in self._pairs])

    def update_averages(self) -> None:
        """Turn ASGD's averages into those of the parameters.

        ASGD's state holds an average of the values, which it has taken of the proxies.
        """
        for parameter, earlier, weight in self._averages:
            value = parameter.detach()
            average = value if earlier is None else earlier.lerp(value, weight)
            self.optimizer.state[parameter]["ax"].copy_(average)

    def _swap(self, pairs: list[tuple[Tensor, Tensor]]) -> None:
        """Swap parameters in the present groups, which ``load_state_dict`` may have replaced."""
        takers = {id(giver): taker for giver, taker in pairs}
        for group in self.optimizer.param_groups if pairs else []:
            group["params"][:] = [takers.get(id(each), each) for each in group["params"]]
        for giver, taker in pairs:
            if (state := self.optimizer.state.pop(giver, None)) is not None:
                self.optimizer.state[taker] = state


def forget_gradients(optimizer: Optimizer, parameter: Tensor) -> None:
    """Make the optimiser start afresh with this parameter."""
    state = optimizer.state.get(parameter, {})
    if "sum" in state:  # Adagrad makes its state only once, when it is built
        state["sum"].fill_(optimizer.defaults.get("initial_accumulator_value", 0))
        state["step"] *= 0
    else:
        optimizer.state.pop(parameter, None)


@cache
def _look_at_every_step() -> None:
    register_optimizer_step_pre_hook(_hook_if_ours)


@uncompiled
def _hook_if_ours(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    """Add our hooks to an optimiser that holds one of our parameters.

    It runs before the optimiser's own hooks, so those that it adds serve this very step.
    """
    if (keys := _hooked.get(optimizer)) is None:
        held = (parameter for group in optimizer.param_groups for parameter in group["params"])
        if not any(id(parameter) in _watched for parameter in held):
            return
        keys = _hooked[optimizer] = (
            optimizer.register_step_pre_hook(_before_step).id,
            optimizer.register_step_post_hook(_after_step).id,
        )
    hooks: Any = optimizer._optimizer_step_pre_hooks, optimizer._optimizer_step_post_hooks
    hooks[0].move_to_end(keys[0])
    hooks[1].move_to_end(keys[1], last=False)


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
    """Show the optimiser the proxies in the place of our parameters.

    ``args`` begins with the optimiser. With a closure, the gradients come once that has run.
    """
    closure: Callable[..., Any] | None = args[1] if len(args) > 1 else kwargs.get("closure")
    if not callable(closure):
        _open(optimizer)
        return None

    @uncompiled
    def run_closure_and_open(*args: Any, **kwargs: Any) -> Any:
        if step := _open_steps.pop(optimizer, None):  # a line search runs it several times
            step.take_out()
        loss = closure(*args, **kwargs)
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
        step.update_averages()
