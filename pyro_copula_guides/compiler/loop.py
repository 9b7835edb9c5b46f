"""A function that calls a compiled one in a loop, as a trajectory calls a gradient."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from ..recording.tape import Operation, Tape
from .compiled import Compiled
from .lowering import Stages

Step = Callable[..., list[Tensor]]
#: Takes a step and its first arguments, and gives the step's results in the last pass.
Repeat = Callable[[Step, list[Tensor]], list[Tensor]]

#: In counted seconds. A longer call is left to Python's loop, where Ctrl-C can break in.
_LONGEST_CALL = 1.0


def repeat(times: int, step: Step, carried: list[Tensor]) -> list[Tensor]:
    for _ in range(times):
        carried = step(*carried)
    return carried


class CompiledLoop(Compiled):
    """Set ``times`` before a call. Torch's cost for each small operation is then paid only once.

    :param fn: Takes a ``Repeat``, which it calls once, and then the inputs.
    :param inner: The compiled function that it calls.
    :param shared: Tensors that all draws share, and that change between calls in place.
    """

    def __init__(self, fn: Step, inner: Compiled, shared: Sequence[Tensor]) -> None:
        super().__init__(self._unrolled, inner.state, worthwhile=lambda: inner.kernel is not None)
        self._with_loop, self.shared = fn, shared

    def _unrolled(self, *inputs: Tensor) -> list[Tensor]:
        return self._with_loop(partial(repeat, self.times), *inputs)

    def _can_run(self, inputs: Sequence[Tensor]) -> bool:
        is_brief = self.kernel and self.kernel.seconds(1, self.times) < _LONGEST_CALL
        return bool(is_brief) and self.worthwhile() and super()._can_run(inputs)

    def _by_torch(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return self.fn(*inputs)

    def _check(self, inputs: Sequence[Tensor]) -> None:
        """Compare two compiled passes with two plain ones.

        Two passes show that one hands on to the next. Many would magnify the rounding.
        """
        times, self.times = self.times, 2
        try:
            super()._check(inputs)
        finally:
            self.times = times

    def _trace(self, example: list[Tensor], varying: list[Tensor]) -> tuple[Stages, list[Tensor]]:
        ends: list[int] = []
        carried: list[Tensor] = []

        def one_pass(step: Step, first: list[Tensor]) -> list[Tensor]:
            carried.extend(tensor.clone() for tensor in first)
            ends.append(len(tape.calls))
            for old, new in zip(carried, [x.clone() for x in step(*carried)], strict=True):
                old.copy_(new)
            ends.append(len(tape.calls))
            return carried

        with Tape() as tape:
            outputs = self._with_loop(one_pass, *example)
        kept = set(map(id, tape.essential_calls([*varying, *self.shared], [*outputs, *carried])))
        parts = tape.calls[: ends[0]], tape.calls[ends[0] : ends[1]], tape.calls[ends[1] :]
        before, repeated, after = ([call for call in part if id(call) in kept] for part in parts)
        return Stages(before, repeated, after, carried), outputs

    def _check_cost(self, calls: list[Operation]) -> int:
        """Accept any cost, as the caller has judged it and the inner function's stays the same."""
        return 1
