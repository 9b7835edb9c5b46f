"""A function that records itself, and checks its recording."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..util.numerics import agree
from ..util.work import numbers_in_products, spend
from .tape import Operation, Tape, memory, name_of, replay_of, share_memory

#: The first call fills caches, and shows whether ``vmap`` takes the model.
_PLAIN_CALLS = 1
#: Which replays are compared with the function: some early ones, and then one in so many.
_EARLY_CHECKS, _CHECK_EVERY = (1, 4, 16), 64

#: Relative. A replay runs the same kernels, so only their order of summation can differ.
_TOLERANCE = 1e-4
#: Calling a kernel takes about as long as handling this many numbers.
_NUMBERS_PER_CALL = 5000
#: In seconds: handling one number in a replay, and noting one operation and preparing its replay.
_PER_NUMBER, _PER_RECORDED_CALL = 0.7e-9, 150e-6
#: Tensors by group, and then by name.
Nested = dict[str, dict[str, Tensor]]

_IS_PLAIN = ContextVar("is_plain", default=False)
runs_plainly = _IS_PLAIN.get


@contextmanager
def plainly() -> Iterator[None]:
    """Make every recorded or compiled function in this block run its own Python."""
    token = _IS_PLAIN.set(True)
    try:
        yield
    finally:
        _IS_PLAIN.reset(token)


class Recorded:
    """Calls ``fn``, then replays its operations for as long as that gives the same results.

    A recording freezes whatever Python decided. So there is none of a function that branches on a
    varying tensor or draws random numbers, and it is compared with ``fn`` from time to time.

    :param fn: Takes tensors of fixed shapes, and returns a list of tensors.
    :param state: The other tensors that change between calls, in place.
    :param pure: False if ``fn`` itself changes the state. It is then not run twice to check it.
    :param worthwhile: Asked once, before recording.
    """

    def __init__(
        self,
        fn: Callable[..., list[Tensor]],
        state: Sequence[Tensor] = (),
        *,
        pure: bool = True,
        worthwhile: Callable[[], bool] = lambda: True,
    ) -> None:
        self.fn, self.state, self.pure, self.worthwhile = fn, list(state), pure, worthwhile
        #: Why ``fn`` itself is called from now on; empty unless it is.
        self.refusal = ""
        #: How many calls the recording has served.
        self.replays = 0
        self._counted_seconds = 0.0
        self._count = -_PLAIN_CALLS - 1
        self._steps: list[Callable[[], Any]] = []
        self._inputs: list[Tensor] = []
        self._outputs: list[Tensor] = []

    @property
    def is_replaying(self) -> bool:
        return bool(self._steps)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        if runs_plainly():
            return self.fn(*inputs)
        if Tape.running:  # to another recording, this one is a single step
            return Tape.running[-1].call_unseen(self, inputs, self.state)
        self._count += 1
        count = self._count
        if not count and not self.worthwhile():
            self._give_up("no recording was wanted or possible")
        if self.refusal or count < 0:
            return self.fn(*inputs)
        if not count:
            self._count -= 1  # until it has returned, as a budget may end it halfway
            outputs = self._record(inputs)
            self._count += 1
            return outputs
        spend(self._counted_seconds)
        try:
            outputs = self._replay(inputs)
        except Exception:
            if not self.pure:
                raise
            return self.fn(*inputs)  # which knows what to do about an error at one draw
        self.replays += 1
        if self.pure and (count in _EARLY_CHECKS or not count % _CHECK_EVERY):
            plain = self.fn(*inputs)
            if not all(map(partial(agree, tolerance=_TOLERANCE, floor=0.0), outputs, plain)):
                self._give_up("a replay differed from it")
            return plain
        return outputs

    def _record(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        self._inputs = [tensor.detach().clone() for tensor in inputs]
        try:
            with Tape() as tape:
                outputs = self.fn(*self._inputs)
        except Exception as error:
            self._give_up(f"it failed while it was recorded: {error}")
            if not self.pure:
                raise
            return self.fn(*inputs)
        spend(len(tape.calls) * _PER_RECORDED_CALL)
        self._outputs = [output.detach() for output in outputs]
        outputs = [output.clone() for output in self._outputs]
        if self.pure and not all(_has_finite_entries(output) for output in outputs):
            self._count -= 1  # a failed call may have taken a short cut, so try the next
            return self.fn(*inputs)
        try:
            calls = tape.essential_calls(self._inputs + self.state, self._outputs)
            self._note(calls)
            with torch.no_grad():
                share_memory(calls, memory(self._outputs))
                self._steps = [replay_of(call) for call in calls]
            self._counted_seconds = sum(map(_numbers_in, calls)) * _PER_NUMBER
        except Exception as error:
            self._give_up(str(error) or type(error).__name__)
        return outputs

    def _note(self, calls: list["Operation"]) -> None:
        """Lets a subclass see the calls that will be replayed."""

    def _replay(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        with torch.inference_mode():
            for kept, given in zip(self._inputs, inputs, strict=True):
                kept.copy_(given)
            for step in self._steps:
                step()
        return [output.clone() for output in self._outputs]

    def _give_up(self, reason: str) -> None:
        self.refusal = reason
        self._steps, self._inputs, self._outputs = [], [], []


def _numbers_in(call: Operation) -> int:
    """Count the replay of one operation as so many numbers handled."""
    products = numbers_in_products(name_of(call), call.args, call.results[0]) if call.results else 0
    return _NUMBERS_PER_CALL + sum(x.numel() for x in call.results) + products


class RecordedInHalves(Recorded):
    """Records a function of two tensors, of which the second is known only after some results are.

    A gradient is such a function. Where ``begin`` has just run, a call does only the rest.

    :param first_half: Gives the leading results of ``fn`` from its first argument.
    """

    def __init__(
        self,
        first_half: Callable[[Tensor], list[Tensor]],
        fn: Callable[[Tensor, Tensor], list[Tensor]],
        state: Sequence[Tensor],
    ) -> None:
        super().__init__(fn, state)
        self.first_half = first_half
        self._middle, self._num_leading = 0, 0
        self._begun: Tensor | None = None

    def begin(self, first: Tensor) -> list[Tensor]:
        if not self.is_replaying:
            results = self.first_half(first)
            self._num_leading = len(results)
            return results
        with torch.inference_mode():
            self._inputs[0].copy_(first)
            for step in self._steps[: self._middle]:
                step()
        self._begun = first
        return [output.clone() for output in self._outputs[: self._num_leading]]

    def _note(self, calls: list["Operation"]) -> None:
        second = memory(self._inputs[1])
        self._middle = next(i for i, call in enumerate(calls) if call.reads & second)

    def _replay(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        has_begun, self._begun = self._begun is inputs[0], None
        if not has_begun:
            return super()._replay(inputs)
        with torch.inference_mode():
            self._inputs[1].copy_(inputs[1])
            for step in self._steps[self._middle :]:
                step()
        return [output.clone() for output in self._outputs]


def recording_obstacle() -> str:
    """Why nothing can be recorded with this version of torch, if that is so."""

    def differentiate(x: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return list(torch.autograd.grad(x.square().sum(), x))

    trial = Recorded(differentiate)
    for value in range(_PLAIN_CALLS + 2):
        trial(torch.full((2,), float(value), device="cpu"))
    return "" if trial.is_replaying else f"this version of torch does not allow it: {trial.refusal}"


def _has_finite_entries(output: Tensor) -> bool:
    """Say whether it has no NaN, and not only the infinities that stand for a model's failure."""
    return not (output.isnan().any() or (output.numel() and output.isinf().all()))


def _tensors(nested: Nested) -> list[Tensor]:
    return [tensor for group in nested.values() for tensor in group.values()]


def _like(outline: Nested, tensors: Sequence[Tensor]) -> Nested:
    remaining = iter(tensors)
    return {key: {name: next(remaining) for name in group} for key, group in outline.items()}


class RecordedByName:
    """:class:`Recorded`, for a function whose names come in the same order at every call."""

    def __init__(
        self,
        fn: Callable[[Nested], Nested],
        state: Sequence[Tensor] = (),
        *,
        pure: bool = True,
        wanted: bool = True,
    ) -> None:
        self.fn = fn
        self._shapes: list[torch.Size] | None = None
        self.recorded = Recorded(self._by_position, state, pure=pure, worthwhile=lambda: wanted)

    def _by_position(self, *tensors: Tensor) -> list[Tensor]:
        self._outputs = self.fn(_like(self._inputs, tensors))
        return _tensors(self._outputs)

    def __call__(self, inputs: Nested) -> Nested:
        shapes = [tensor.shape for tensor in _tensors(inputs)]
        if shapes != (self._shapes or shapes):  # as for a short last batch
            return self.fn(inputs)
        self._inputs, self._shapes = inputs, shapes
        tensors = self.recorded(*_tensors(inputs))
        return _like(self._outputs, tensors)
