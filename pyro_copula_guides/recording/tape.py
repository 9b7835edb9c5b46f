"""Note the operations that reach torch's kernels, and do the needed ones again."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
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


def name_of(call: Operation) -> str:
    return call.op.overloadpacket.__name__ if hasattr(call.op, "overloadpacket") else ""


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
    """Make aliases that later changes of shape, and autograd, do not touch."""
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


_ARITHMETIC = {"add", "sub", "mul", "div", "rsub"}
_COPIES = {"clone", "_to_copy"}


def replay_of(call: Operation) -> Callable[[], Any]:
    """Give a quick function that repeats one operation.

    Torch's Python functions are several times quicker to call than its operators.
    """
    if not hasattr(call.op, "overloadpacket"):
        return partial(_call_function, call)
    name, args = call.op.overloadpacket.__name__, call.args
    if (
        name.rstrip("_") in _ARITHMETIC
        and isinstance(args[0], Tensor)
        and args[0].is_floating_point()
    ):
        # Or torch would make a tensor of the number at each call.
        is_number = isinstance(args[1], float | int) and all(
            result.dtype == args[0].dtype for result in call.results
        )
        args = (args[0], args[0].new_tensor(args[1]), *args[2:]) if is_number else args
    if not call.results:
        is_method = name.rstrip("_") in _ARITHMETIC | {"copy", "addcmul", "lerp", "clamp"}
        is_method = is_method and name.endswith("_")  # and not a function with out=
        return partial(getattr(Tensor, name) if is_method else call.op, *args, **call.kwargs)
    # On a GPU they gain nothing, and an index that has turned negative would end the process.
    if name in QUICKER and call.results[0].is_cpu and (quicker := QUICKER[name](call)):
        return quicker
    if name in _COPIES:
        return partial(call.results[0].copy_, args[0])
    if name == "rsub" and isinstance(args[1], Tensor):
        name, args = "sub", (args[1], args[0], *args[2:])
    if len(call.results) == 1 and hasattr(torch, name):
        direct = partial(getattr(torch, name), *args, **call.kwargs)
        if _writes_alike(direct, call.results[0]):
            return partial(direct, out=call.results[0])

    def copy_results() -> None:
        output = call.op(*args, **call.kwargs)
        tensors = [output] if isinstance(output, Tensor) else [t for t in output if t is not None]
        for result, tensor in zip(call.results, tensors, strict=True):
            result.copy_(tensor)

    return copy_results


def _call_function(call: Operation) -> None:
    with torch.inference_mode(False), torch.no_grad():  # the function may use autograd
        outputs = call.op(*call.args)
    for result, output in zip(call.results, outputs, strict=True):
        result.copy_(output)


def _writes_alike(direct: Callable[..., Any], result: Tensor) -> bool:
    trial = torch.empty_like(result)
    with suppress(TypeError, RuntimeError, IndexError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        direct(out=trial)
        return trial.shape == result.shape and trial.stride() == result.stride()
    return False


def share_memory(calls: list[Operation], kept: set[int]) -> None:
    """Point each temporary at the storage that was freed last, unless its address is ``kept``."""
    uses = [
        list(tensors_in([call.args, list(call.kwargs.values()), call.results])) for call in calls
    ]
    last_use = {address: i for i, tensors in enumerate(uses) for address in memory(tensors)}
    # Addresses are names only while their storages live.
    originals = [[tensor.untyped_storage() for tensor in tensors] for tensors in uses]
    free: dict[tuple[int, torch.device], list[torch.UntypedStorage]] = defaultdict(list)
    homes: dict[int, torch.UntypedStorage] = {}
    for i, (call, tensors, storages) in enumerate(zip(calls, uses, originals, strict=True)):
        for storage in (result.untyped_storage() for result in call.results if result.numel()):
            if storage.data_ptr() not in kept:
                pool = free[storage.nbytes(), storage.device]
                homes[storage.data_ptr()] = pool.pop() if pool else storage
        for tensor, storage in zip(tensors, storages, strict=True):
            if (home := homes.get(storage.data_ptr())) is not None:
                tensor.set_(home, tensor.storage_offset(), tensor.shape, tensor.stride())
        for address in {storage.data_ptr() for storage in storages} & homes.keys():
            if last_use[address] == i:
                home = homes.pop(address)
                free[home.nbytes(), home.device].append(home)


#: A way to do a call again, or None where the usual one must serve.
Step = Callable[[], Any] | None

#: With fewer numbers, three kernels cost more than the one that they stand in for.
_MIN_SELECTED_BY_BITS = 4096
_BITS = {torch.float32: torch.int32, torch.float64: torch.int64}


def _index(call: Operation) -> Step:
    """``effects[group]``."""
    source, indices = call.args
    if not _is_along_one_dimension(indices):
        return None
    return _selection(source, len(indices) - 1, indices[-1], call.results[0])


def _index_put(call: Operation) -> Step:
    """The gradient of ``effects[group]``."""
    source, indices, added, *accumulate = call.args
    if not (_is_along_one_dimension(indices) and accumulate == [True]):
        return None
    dim, index = len(indices) - 1, indices[-1]
    if added.shape != (*source.shape[:dim], len(index), *source.shape[dim + 1 :]):
        return None
    return partial(torch.index_add, source, dim, index, added, out=call.results[0])


def _is_along_one_dimension(indices: list[Any]) -> bool:
    *skipped, index = indices
    is_plain = all(each is None for each in skipped) and index.dtype == torch.long
    return is_plain and index.dim() == 1 and not (index < 0).any()


def _index_select(call: Operation) -> Step:
    source, dim, index = call.args
    return _selection(source, dim, index, call.results[0])


def _selection(source: Tensor, dim: int, index: Tensor, result: Tensor) -> Step:
    """Replay an ``index_select``.

    torch picks from the last dimension several times quicker if there are only two.
    """
    is_last = source.dim() > 2 and dim % source.dim() == source.dim() - 1
    if is_last and source.is_contiguous() and result.is_contiguous():
        source, dim, result = source.flatten(0, -2), 1, result.flatten(0, -2)
    return partial(torch.index_select, source, dim, index, out=result)


def _where(call: Operation) -> Step:
    """Replay a ``where``.

    torch branches on each entry, which is ten times slower if the condition has no pattern.
    """
    result = call.results[0]
    condition, *choices = call.args
    is_worthwhile = result.numel() >= _MIN_SELECTED_BY_BITS
    is_plain = all(isinstance(x, Tensor) and x.dtype == result.dtype for x in choices)
    if not (is_worthwhile and is_plain and result.dtype in _BITS):
        return None
    # Products of the numbers themselves would let a NaN through from the side not chosen.
    chosen, other, bits = (x.view(_BITS[x.dtype]).expand_as(result) for x in (*choices, result))
    is_chosen = condition.view(torch.uint8)
    return lambda: torch.bitwise_xor(chosen, other, out=bits).mul_(is_chosen).bitwise_xor_(other)


#: By the name of torch's operator.
QUICKER: dict[str, Callable[[Operation], Step]] = {
    "index": _index,
    "index_put": _index_put,
    "index_select": _index_select,
    "where": _where,
}
