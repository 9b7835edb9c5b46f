"""From the operations on a tape to a program."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..recording.tape import Operation, Tape, memory, name_of, replay_of, tensors_in
from .definitions import BY_COMPARISON, DEFINITIONS, VARYING_INDEX
from .elementwise import COMPARISONS, ELEMENTWISE, POWERS, same
from .program import (
    INPUT,
    MAXIMUM,
    MINIMUM,
    PRODUCT,
    SUM,
    Builder,
    Entries,
    Fold,
    Program,
    Rule,
    UncompilableError,
    addresses_of,
    is_nonzero,
    unexpanded,
)


class Stages(NamedTuple):
    """The operations of a function with a loop, of which the tape has seen one pass."""

    before: list[Operation]
    repeated: Sequence[Operation] = ()
    after: Sequence[Operation] = ()
    #: What a pass changes in place, for the next.
    carried: Sequence[Tensor] = ()


def lower(
    stages: Stages,
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    shared: Sequence[Tensor] = (),
) -> Program:
    """Write a program in which all that is neither an input nor shared keeps its present value."""
    if not all(tensor.is_contiguous() for tensor in inputs):
        raise UncompilableError("one of its parameters is not contiguous")
    lowering = Lowering(shared)
    ports = [lowering.declare(tensor) for tensor in inputs]
    lowering.follow(stages.before)
    for tensor in stages.carried:
        lowering.prepare_to_change(tensor)
    start = len(lowering.statements)
    lowering.follow(stages.repeated)
    repeated = slice(start, len(lowering.statements))
    lowering.follow(stages.after)
    copies = [tensor.new_empty(tensor.shape) for tensor in outputs]
    for copy, tensor in zip(copies, outputs, strict=True):
        lowering.copy(copy, tensor)
    results = [lowering.declare(copy) for copy in copies]
    return Program(lowering.statements, ports, results, repeated, shared)


class Lowering(Builder):
    """Turns torch's operations into the statements of a program.

    Each method that serves an operator takes the result first, and then torch's arguments.
    """

    def __init__(self, shared: Sequence[Tensor] = ()) -> None:
        super().__init__(shared)
        #: For a storage that only repeats a smaller tensor, its own tensor and that one, expanded.
        self._repeats: dict[int, tuple[Tensor, Tensor]] = {}

    def follow(self, calls: Sequence[Operation]) -> None:
        for call in calls:
            if not call.results:  # it works in place
                for address in call.writes:
                    self._repeats.pop(address, None)
            given = tensors_in([call.args, list(call.kwargs.values())])
            if call.reads and any(self.varies(tensor) for tensor in given if tensor.numel()):
                self._lower(call)
            else:  # a later call may have changed its result in place
                replay_of(call)()

    def _lower(self, call: Operation) -> None:
        name, result = name_of(call), call.results[0] if call.results else call.args[0]
        if not name:  # a function that has been compiled already
            if getattr(call.op, "program", None) is None:
                raise UncompilableError("it calls a function that stays with torch")
            state = [tensor.detach() for tensor in call.op.state]
            return self.include(call.op.program, [*call.args, *state], call.results)
        if name == "_linalg_check_errors" or not result.numel():
            return
        name, options = name.removesuffix("_"), _options_of(call)
        if name.startswith("bitwise_") and result.dtype == torch.bool:
            name = name.replace("bitwise", "logical")
        if not call.results:
            self.prepare_to_change(result)
        if name in ("max", "min") and len(call.args) == 1:
            name = "a" + name
        if "out" in options or "reduce" in options:
            raise UncompilableError(f"the compiler lacks {call.op}")
        if name in ELEMENTWISE and options.keys() <= {"alpha", "value"}:
            self._elementwise(name, result, call.args, options)
        elif name in BY_COMPARISON and self.varies(call.args[2]):
            self._define(call, BY_COMPARISON[name])
        elif name in OPERATORS:
            OPERATORS[name](self, result, *call.args, **options)
        elif name in MOVES:
            self._move(result, call, options)
        elif name in DEFINITIONS:
            self._define(call, DEFINITIONS[name])
        else:
            raise UncompilableError(f"the compiler lacks {call.op}")

    def _define(self, call: Operation, definition: Callable[..., Any]) -> None:
        with Tape() as tape:
            found = list(tensors_in(definition(*call.args, **call.kwargs)))
        self.follow(tape.essential_calls(list(tensors_in(call.args)), found))
        for result, value in zip(call.results or call.args[:1], found, strict=False):
            self.copy(result, value.view(result.shape))
        for report in call.results[len(found) :]:  # such as Cholesky's, of a failure
            self.leave_unknown(report)

    def _elementwise(self, name: str, result: Tensor, args: Any, options: dict[str, Any]) -> None:
        function, dtype = ELEMENTWISE[name], result.dtype
        if name == "pow" and not isinstance(args[1], Tensor) and args[1] in POWERS:
            function, args = POWERS[args[1]], args[:1]
        args = args[:2] if name == "log_sigmoid_backward" else args  # the rest is torch's own cache
        operands = [x for x in args if x is not None]
        if name in COMPARISONS:
            dtype = torch.result_type(operands[0], operands[-1])
        elif dtype == torch.bool and name not in ("where", "masked_fill", "mul"):
            raise UncompilableError(f"the compiler lacks {name} of truth values")
        pattern = tuple(None if x is None else INPUT for x in args)
        rule = Rule(function, pattern, tuple(options.items()))
        if result.numel() == 1:
            return self.assign(result, rule, *operands, dtype=dtype)
        # A plate expands a scale to all of its rows. Its log need be taken only once.
        operands = [self._unrepeated(x, result.shape) for x in operands]
        index = unexpanded([x for x in operands if isinstance(x, Tensor)])
        if result[index].shape == result.shape:
            return self.assign(result, rule, *operands, dtype=dtype)
        small = result.new_empty(result[index].shape)
        parts = (x[index] if isinstance(x, Tensor) else x for x in operands)
        self.assign(small, rule, *parts, dtype=dtype)
        self.copy(result, small)
        self._repeats[min(memory(result))] = result, small.expand(result.shape)

    def _unrepeated(self, x: Any, shape: torch.Size) -> Any:
        """Broadcast an operand, and give it a stride of 0 wherever it is known to repeat."""
        if not isinstance(x, Tensor):
            return x
        if not self.varies(x) and x.numel() > 1 and bool((x == x[(0,) * x.dim()]).all()):
            x = x[(0,) * x.dim()]
        x = x.expand(shape)
        full, small = self._repeats.get(min(memory(x)), (None, None))
        if full is None or small is None or x.storage_offset() != full.storage_offset():
            return x
        known = dict(zip(zip(full.shape, full.stride(), strict=True), small.stride(), strict=True))
        dims = zip(shape, x.stride(), strict=True)
        strides = [known.get((n, step), -1) if n > 1 and step else 0 for n, step in dims]
        return x if -1 in strides else small.as_strided(shape, strides)

    def _move(self, result: Tensor, call: Operation, options: dict[str, Any]) -> None:
        """Run an operator that only moves numbers on their addresses, to learn where each goes."""
        source, *others = call.args
        self._check_fixed(others)
        filler = others.pop(1) if name_of(call) == "constant_pad_nd" and others[1:] else 0
        found = call.op(addresses_of(source) + 1, *others, **options) - 1
        if (is_moved := found >= 0).all():
            return self.copy(result, Entries(source, found))
        targets = addresses_of(result)
        self.copy(Entries(result, targets[is_moved]), Entries(source, found[is_moved]))
        self.copy(Entries(result, targets[~is_moved]), filler)

    def _check_fixed(self, indices: Any) -> None:
        if any(map(self.varies, tensors_in(indices))):
            raise UncompilableError(VARYING_INDEX)

    def _concatenate(self, result: Tensor, parts: list[Tensor], dim: int = 0) -> None:
        parts = [part for part in parts if part.numel()]
        pieces = result.split([part.shape[dim] for part in parts], dim)
        for piece, part in zip(pieces, parts, strict=True):
            self.copy(piece, part)

    def _stack(self, result: Tensor, parts: list[Tensor], dim: int = 0) -> None:
        for piece, part in zip(result.unbind(dim), parts, strict=True):
            self.copy(piece, part)

    def _embed(self, result: Tensor, gradient: Tensor, _: Any, *args: Any, view: Any) -> None:
        """Serve the gradient of a view, which is zero outside of it."""
        self.copy(result, 0.0)
        self.copy(view(result, *args), gradient)

    def _scatter(self, result: Tensor, before: Tensor, to: Tensor, values: Any, adds: bool) -> None:
        self.copy(result, before)
        entries = Entries(result, to)
        if adds:
            self.assign(entries, operator.add, entries, values, is_serial=True)
        else:
            self.assign(entries, same, values, is_serial=True)

    def _index_put(
        self, result: Tensor, x: Tensor, indices: Any, values: Any, adds: bool = False, *_: bool
    ) -> None:
        self._check_fixed(indices)
        to = torch.ops.aten.index(addresses_of(result), indices)
        padding = (0,) * (values.dim() - to.dim())  # torch allows leading dimensions of size 1
        self._scatter(result, x, to, values[padding], adds)

    def _index_add(self, result: Tensor, x: Tensor, dim: int, index: Tensor, values: Any) -> None:
        self._check_fixed(index)
        self._scatter(result, x, addresses_of(result).index_select(dim, index), values, True)

    def _index_fill(self, result: Tensor, x: Tensor, dim: int, index: Tensor, value: Any) -> None:
        self._check_fixed(index)
        self._scatter(result, x, addresses_of(result).index_select(dim, index), value, False)

    def _scatter_along(
        self, result: Tensor, x: Tensor, dim: int, index: Tensor, values: Any, *, adds: bool
    ) -> None:
        if isinstance(values, Tensor):
            values = values[tuple(map(slice, index.shape))]
        self._scatter(result, x, addresses_of(result).gather(dim, index), values, adds)

    def _fold(
        self, result: Tensor, x: Tensor, dims: Any = None, _: bool = False, *, fold: Fold
    ) -> None:
        dims = [dims] if isinstance(dims, int) else dims or range(x.dim())
        folded = sorted(dim % x.dim() for dim in dims) if x.dim() else []
        kept = [dim for dim in range(x.dim()) if dim not in folded]
        target = result.view([x.shape[dim] for dim in kept])
        rule = is_nonzero if result.dtype == torch.bool else same
        self.reduce(target, fold, rule, [x.permute([*kept, *folded])])

    def _scan(self, result: Tensor, x: Tensor, dim: int, *, combine: Any) -> None:
        result, x = (torch.atleast_1d(each).movedim(dim, 0) for each in (result, x))
        # As in torch, the running totals have twice the precision.
        totals = result.new_empty(result.shape, dtype=torch.float64)
        self.copy(totals[:1], x[:1])
        self.assign(totals[1:], combine, totals[:-1], x[1:], is_serial=True)
        self.copy(result, totals)

    def _product(self, result: Tensor, a: Tensor, b: Tensor) -> None:
        pair = (a, b) if b.dim() == 1 else (a.unsqueeze(-2), b.mT.unsqueeze(-3))
        self.reduce(result, SUM, operator.mul, list(torch.broadcast_tensors(*pair)))


#: What these say is plain from the result's own dtype and strides.
_IGNORED = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}


def _options_of(call: Operation) -> dict[str, Any]:
    return {name: x for name, x in call.kwargs.items() if name not in _IGNORED and x is not None}


MOVES = {"index", "index_select", "gather", "take", "flip", "roll", "repeat", "constant_pad_nd"}
MOVES |= {"tril", "triu", "diag_embed"}
PRODUCTS = ("mm", "bmm", "mv", "dot")

OPERATORS: dict[str, Callable[..., None]] = {
    "clone": Lowering.copy,
    "_to_copy": Lowering.copy,
    "copy": lambda self, result, _, source, *args: self.copy(result, source),
    "fill": lambda self, result, _, value: self.copy(result, value),
    "zero": lambda self, result, _: self.copy(result, 0.0),
    "cat": Lowering._concatenate,
    "stack": Lowering._stack,
    "select_backward": partial(Lowering._embed, view=torch.select),
    "slice_backward": partial(Lowering._embed, view=torch.ops.aten.slice),
    "diagonal_backward": partial(Lowering._embed, view=torch.diagonal),
    "index_put": Lowering._index_put,
    "_index_put_impl": Lowering._index_put,
    "index_add": Lowering._index_add,
    "index_fill": Lowering._index_fill,
    "scatter": partial(Lowering._scatter_along, adds=False),
    "scatter_add": partial(Lowering._scatter_along, adds=True),
    "sum": partial(Lowering._fold, fold=SUM),
    "prod": partial(Lowering._fold, fold=PRODUCT),
    **dict.fromkeys(["amax", "any"], partial(Lowering._fold, fold=MAXIMUM)),
    **dict.fromkeys(["amin", "all"], partial(Lowering._fold, fold=MINIMUM)),
    "cumsum": partial(Lowering._scan, combine=operator.add),
    "cumprod": partial(Lowering._scan, combine=operator.mul),
    "logcumsumexp": partial(Lowering._scan, combine=ELEMENTWISE["logaddexp"]),
    **dict.fromkeys(PRODUCTS, Lowering._product),
}
