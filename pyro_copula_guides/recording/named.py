"""A recording whose inputs and outputs have names."""

from collections.abc import Callable, Sequence

from torch import Tensor

from .recorded import Recorded

#: Tensors by group, and then by name.
Nested = dict[str, dict[str, Tensor]]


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
        self.recorded = Recorded(self._by_position, state, pure=pure, worthwhile=lambda: wanted)

    def _by_position(self, *tensors: Tensor) -> list[Tensor]:
        self._outputs = self.fn(_like(self._inputs, tensors))
        return _tensors(self._outputs)

    def __call__(self, inputs: Nested) -> Nested:
        self._inputs = inputs
        tensors = self.recorded(*_tensors(inputs))
        return _like(self._outputs, tensors)
