"""Note the operations that reach torch's kernels, and keep those that a replay needs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

#: A tape holds every intermediate tensor. Past this size the kernels' own time dominates anyway.
_MAX_BYTES = 2**28
_BRANCHING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class UnrecordableError(Exception):
    """A replay could differ from the function."""


class Operation(NamedTuple):
    """One operation, with its tensors as they were shaped at the time."""

    #: One of torch's operators, or a function that the tape did not look into.
    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    #: The tensors that it made, and the memory that it read and wrote.
    results: list[Tensor]
    reads: set[int]
    writes: set[int]


def memory(tensors: Any) -> set[int]:
    """The storages behind some tensors. A tape keeps them alive, so an address is a name."""
    return {tensor.untyped_storage().data_ptr() for tensor in tensors_in(tensors)} - {0}


def tensors_in(nest: Any) -> Iterator[Tensor]:
    if isinstance(nest, Tensor):
        yield nest
    elif isinstance(nest, list | tuple):
        for item in nest:
            yield from tensors_in(item)


def _frozen(nest: Any) -> Any:
    """Aliases that later changes of shape, and autograd, do not touch."""
    if isinstance(nest, list | tuple):
        return [_frozen(item) for item in nest]
    return nest.detach() if isinstance(nest, Tensor) else nest


class _Escapes(TorchFunctionMode):
    """Notes the memory that is read without a kernel, and so behind a tape's back."""

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func.__name__ in ("tolist", "numpy", "__array__"):
            self.tensors.append(args[0])
        elif func.__name__ in ("tensor", "as_tensor", "new_tensor"):
            self.tensors += tensors_in([item for item in args if isinstance(item, list | tuple)])
        return result


class Tape(TorchDispatchMode):
    """Sees operations after ``vmap`` and autograd have done their work. Views cost it nothing."""

    #: The tape that is running, if any is.
    running: ClassVar[list["Tape"]] = []

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Operation] = []
        self._bytes = 0
        self._problem = ""
        self._escapes = _Escapes()

    def __enter__(self) -> "Tape":
        super().__enter__()
        self._escapes.__enter__()
        Tape.running.append(self)
        return self

    def __exit__(self, *args: Any) -> None:
        Tape.running.pop()
        self._escapes.__exit__(*args)
        super().__exit__(*args)

    def call_unseen(
        self, fn: Callable[..., list[Tensor]], inputs: Sequence[Tensor], state: Sequence[Tensor]
    ) -> list[Tensor]:
        """Note a whole function as one call, which a replay makes again."""
        self.__exit__(None, None, None)
        try:
            outputs = [output.clone() for output in fn(*inputs)]
            args, results = tuple(_frozen(inputs)), _frozen(outputs)
            self.calls.append(
                Operation(fn, args, {}, results, memory([inputs, state]), memory(outputs))
            )
        finally:
            self.__enter__()
        return outputs

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes longer than most fits

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        output = op(*args, **kwargs)
        if self._problem or op.is_view or torch.Tag.inplace_view in op.tags:
            return output
        if torch.Tag.nondeterministic_seeded in op.tags:
            self._problem = "it draws random numbers"
        elif any(t.layout != torch.strided for t in tensors_in([output, args])):
            self._problem = "it uses sparse tensors"
        else:
            try:
                self._note(op, args, kwargs, output)
            except Exception as error:  # ours, so the function must not see it
                self._problem = f"{op} could not be noted: {error}"
        if self._bytes > _MAX_BYTES:
            self._problem = "it is too large"
            self.calls.clear()
        return output

    def _note(self, op: Any, args: Any, kwargs: dict[str, Any], output: Any) -> None:
        reads = memory([args, list(kwargs.values())])
        changed = [
            args[i] if i < len(args) else kwargs.get(argument.name)
            for i, argument in enumerate(op._schema.arguments)
            if argument.alias_info is not None and argument.alias_info.is_write
        ]
        results = [] if changed else _frozen(list(tensors_in(output)))
        if results and memory(results) <= reads:
            return  # a view in all but name
        name = op.overloadpacket.__name__
        if name.startswith("new_") or name.endswith("_like"):
            reads = set()
        self._bytes += sum(result.nbytes for result in results)
        kwargs = {key: _frozen(value) for key, value in kwargs.items()}
        writes = memory([changed, results])
        self.calls.append(Operation(op, tuple(_frozen(args)), kwargs, results, reads, writes))

    def essential_calls(
        self, varying: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> list[Operation]:
        """The calls that lead from what varies to the outputs, or to a change in what varies."""
        if self._problem:
            raise UnrecordableError(self._problem)
        made = {address for call in self.calls if call.results for address in call.writes}
        changed = {address for call in self.calls if not call.results for address in call.writes}
        if changed - made - memory(varying):
            raise UnrecordableError("it changes a tensor in place")
        live, calls = memory(varying) | changed, []
        for call in self.calls:
            if (call.reads | call.writes) & live:
                _check_repeatable(call, live)
                live |= call.writes
                calls.append(call)
        if memory(self._escapes.tensors) & live:
            raise UnrecordableError("it reads a tensor's values into Python")
        needed, kept = memory([outputs, varying]), []
        for call in reversed(calls):
            # A call that gives nothing is there to raise, as after a failed Cholesky.
            if call.writes & needed or not (call.writes or call.op._schema.returns):
                needed |= call.reads
                kept.append(call)
        return kept[::-1]


def _check_repeatable(call: Operation, live: set[int]) -> None:
    if call.op is torch.ops.aten.index.Tensor:  # only a mask makes its shape depend on values
        masks = [t for t in tensors_in(call.args[1]) if t.dtype in (torch.bool, torch.uint8)]
        if not memory(masks) & live:
            return
    if _BRANCHING.intersection(getattr(call.op, "tags", ())):
        raise UnrecordableError("its course depends on a tensor's values")
