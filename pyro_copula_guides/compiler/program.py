"""A program for one draw: statements that each apply one rule along some lists of addresses."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .elementwise import maximum, minimum, same
from .vectors import DOUBLE, SINGLE, Precision, Vector


class UncompilableError(Exception):
    """Raised for a function that must stay with torch. The message says why."""


#: Truth values and whole numbers are held as floating point numbers too.
_PRECISIONS = {torch.float32: SINGLE, torch.float64: DOUBLE, torch.bool: SINGLE, torch.long: DOUBLE}
#: The most statements, and the most bytes of constants and addresses. They bound the time and the
#: memory that compiling takes, to some seconds and a few times these bytes.
MAX_STATEMENTS, MAX_BYTES = 200_000, 2**28


def precision_of(dtype: torch.dtype) -> Precision:
    if dtype not in _PRECISIONS:
        raise UncompilableError(f"the compiler lacks {dtype}")
    return _PRECISIONS[dtype]


@dataclass(eq=False)
class Buffer:
    """Stands for a tensor's storage, with a vector in the place of each number."""

    size: int
    dtype: torch.dtype


class Access(NamedTuple):
    """Some entries of a buffer: evenly spaced ones, or else those in a table of int32."""

    buffer: Buffer
    length: int
    start: int = 0
    step: int = 0
    table: bytes = b""


class Constant(NamedTuple):
    """What all draws share: one number, or one for each pass of a loop."""

    precision: Precision
    data: bytes


class Shared(NamedTuple):
    """Evenly spaced numbers that all draws share, and that may change between calls."""

    precision: Precision
    address: int
    step: int


Source = Access | Constant | Shared

#: Stands for the next input among a rule's arguments.
INPUT = ...


@dataclass(frozen=True)
class Rule:
    """A function of vectors, and its other arguments. Equal rules share their machine code."""

    function: Callable[..., Any]
    #: By default, they are the inputs.
    args: tuple[Any, ...] | None = None
    kwargs: tuple[tuple[str, Any], ...] = ()

    def __call__(self, *inputs: Vector) -> Any:
        remaining = iter(inputs)
        args = inputs if self.args is None else self.args
        return self.function(
            *(next(remaining) if x is INPUT else x for x in args), **dict(self.kwargs)
        )


class Fold(NamedTuple):
    """A way to reduce many numbers to one."""

    combine: Callable[[Vector, Vector], Vector]
    initial: float


SUM, PRODUCT = Fold(operator.add, 0), Fold(operator.mul, 1)
MAXIMUM, MINIMUM = Fold(maximum, -math.inf), Fold(minimum, math.inf)


@dataclass(frozen=True)
class Accumulate:
    """A rule that folds the result of another into its first input."""

    fold: Fold
    rule: Callable[..., Any]

    def __call__(self, total: Vector, *inputs: Vector) -> Vector:
        return self.fold.combine(total, self.rule(*inputs).to(total.precision))


class Statement(NamedTuple):
    """Sets ``target[i] = rule(inputs[0][i], inputs[1][i], ...)`` for each ``i`` in turn."""

    target: Access
    rule: Callable[..., Any]
    inputs: tuple[Source, ...]
    #: To which the inputs are converted.
    precision: Precision
    #: If there is one, the target is a single number, and gets the fold of all results.
    fold: Fold | None = None
    #: Whether a pass may read or overwrite what an earlier pass wrote.
    is_serial: bool = False

    @property
    def reads(self) -> list[Access]:
        return [each for each in self.inputs if isinstance(each, Access)]


class Program(NamedTuple):
    """Holds the statements that work out a function, with its inputs and outputs."""

    statements: list[Statement]
    #: Each covers its entries in order.
    inputs: list[Access]
    outputs: list[Access]
    #: The statements that run as many times as the caller asks.
    repeated: slice = slice(0, 0)
    #: The tensors that ``Shared`` points into.
    shared: Sequence[Tensor] = ()


class Entries(NamedTuple):
    """Any entries of a tensor's storage, by their addresses in it."""

    tensor: Tensor
    addresses: Tensor


def addresses_of(tensor: Tensor) -> Tensor:
    """Give the place of each of a tensor's entries in its storage."""
    found = torch.tensor(tensor.storage_offset(), device="cpu")
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        found = found.unsqueeze(-1) + stride * torch.arange(size, device="cpu")
    return found


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _whole(tensor: Tensor) -> Tensor:
    return tensor.as_strided([tensor.untyped_storage().nbytes() // tensor.element_size()], [1], 0)


def _even_step(tensor: Tensor) -> int | None:
    """Find the distance between successive entries, if it is always the same."""
    dims = [pair for pair in zip(tensor.shape, tensor.stride(), strict=True) if pair[0] > 1]
    is_even = all(a[1] == b[0] * b[1] for a, b in pairwise(dims))
    return (dims[-1][1] if dims else 0) if is_even else None


def unexpanded(tensors: Sequence[Tensor]) -> tuple[slice, ...]:
    """Give the index that drops the repeats which broadcasting has made in all of the tensors."""
    strides = zip(*(tensor.stride() for tensor in tensors), strict=True)
    return tuple(slice(None if any(own) else 1) for own in strides)


Operand = Tensor | Entries | float


class Builder:
    """Writes statements about tensors. A tensor that no statement has written is a constant."""

    def __init__(self, shared: Sequence[Tensor] = ()) -> None:
        """Begin an empty program.

        :param shared: Tensors that are read where they lie, and never written.
        """
        self.statements: list[Statement] = []
        self._shared = set(map(_storage, shared))
        # The tensors are held because a storage's address names it only while it lives.
        self._buffers: dict[int, tuple[Buffer, Tensor]] = {}
        self._bytes: dict[bytes, bytes] = {}
        self._num_bytes = 0

    def varies(self, tensor: Tensor) -> bool:
        return (storage := _storage(tensor)) in self._buffers or storage in self._shared

    def declare(self, tensor: Tensor) -> Access:
        """Let a tensor vary from draw to draw."""
        if not self.varies(tensor):
            precision_of(tensor.dtype)
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._buffers[_storage(tensor)] = Buffer(size, tensor.dtype), tensor
        return self._access(tensor)

    def leave_unknown(self, tensor: Tensor) -> None:
        """Note that a tensor varies in a way that no statement works out, so none may read it."""
        self._buffers[_storage(tensor)] = Buffer(0, tensor.dtype), tensor

    def prepare_to_change(self, tensor: Tensor) -> None:
        """Give each draw its own copy of a constant that is about to be written in place."""
        if not self.varies(tensor):
            self.copy(_whole(tensor), _whole(tensor))

    def copy(self, target: Tensor | Entries, source: Operand) -> None:
        """Copy, and convert as torch does."""
        rule: Callable[..., Any] = same
        dtype, given = _tensor_of(target).dtype, _tensor_of(source)
        if given is not None and given.dtype not in (dtype, torch.bool):
            rule = {torch.bool: is_nonzero, torch.long: _whole_part}.get(dtype, same)
        is_converted = given is not None and rule is not same
        self.assign(target, rule, source, dtype=given.dtype if is_converted else dtype)

    def assign(
        self,
        target: Tensor | Entries,
        rule: Callable[..., Any],
        *operands: Operand,
        dtype: torch.dtype | None = None,
        is_serial: bool = False,
    ) -> None:
        """Apply a rule to operands that broadcast to the target.

        :param dtype: In which the rule works, if that is not the target's.
        """
        shape = (target if isinstance(target, Tensor) else target.addresses).shape
        if not shape.numel():
            return
        precision = precision_of(dtype or _tensor_of(target).dtype)
        inputs = tuple(self._input(x, shape, precision) for x in operands)
        self.declare(_tensor_of(target))
        self._add(Statement(self._access(target), rule, inputs, precision, None, is_serial))

    def include(self, other: Program, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        """Run another program on these tensors."""
        for port, tensor in zip(other.inputs, inputs, strict=True):
            precision = precision_of(port.buffer.dtype)
            self._add(
                Statement(port, same, (self._input(tensor, tensor.shape, precision),), precision)
            )
        self.statements += other.statements
        for port, tensor in zip(other.outputs, outputs, strict=True):
            self._add(Statement(self.declare(tensor), same, (port,), precision_of(tensor.dtype)))

    def reduce(
        self, target: Tensor, fold: Fold, rule: Callable[..., Any], operands: list[Tensor]
    ) -> None:
        """Fold a rule's results over the dimensions that the operands have after the target's.

        A loop runs along the longer of the two sets of dimensions, and the other is unrolled.
        """
        kept, folded = target.shape, operands[0].shape[target.dim() :]
        dtype = operands[0].dtype if target.dtype == torch.bool else target.dtype
        if not folded.numel():
            self.copy(target, fold.initial)
        elif folded.numel() <= kept.numel():
            for count, index in enumerate(product(*map(range, folded))):
                terms = [x[(slice(None),) * target.dim() + index] for x in operands]
                if count:
                    self.assign(target, Accumulate(fold, rule), target, *terms, dtype=dtype)
                else:
                    self.assign(target, rule, *terms, dtype=dtype)
        else:
            precision = precision_of(dtype)
            for index in product(*map(range, kept)):
                inputs = tuple(self._input(x[index], folded, precision) for x in operands)
                # Folds into one buffer could not share a loop.
                total = target.new_empty(()) if kept.numel() > 1 else target
                access = self.declare(total)._replace(length=folded.numel())
                self._add(Statement(access, rule, inputs, precision, fold))
                if total is not target:
                    self.copy(target[index], total)

    def _add(self, statement: Statement) -> None:
        self.statements.append(statement)
        if len(self.statements) > MAX_STATEMENTS:
            raise UncompilableError("it has too many operations")

    def _input(self, x: Operand, shape: torch.Size, precision: Precision) -> Source:
        if (tensor := _tensor_of(x)) is None:
            numbers = np.array([x])
        elif _storage(tensor) in self._shared:
            step = _even_step(tensor.expand(shape)) if isinstance(x, Tensor) else None
            if step is None or not tensor.is_floating_point():
                raise UncompilableError("it reads a shared tensor out of order")
            return Shared(precision_of(tensor.dtype), tensor.data_ptr(), step)
        elif self.varies(tensor):
            return self._access(x if isinstance(x, Entries) else tensor.expand(shape))
        elif isinstance(x, Entries):
            numbers = _whole(tensor)[x.addresses].numpy().ravel()
        else:
            numbers = (tensor if tensor.numel() == 1 else tensor.expand(shape)).numpy().ravel()
        with np.errstate(over="ignore"):
            numbers = numbers.astype(precision.dtype, casting="same_kind")
        bits = numbers.view(f"int{precision.bits}")
        is_uniform = len(bits) == 1 or (bits == bits[0]).all()
        return Constant(precision, self._stored((numbers[:1] if is_uniform else numbers).tobytes()))

    def _access(self, x: Tensor | Entries) -> Access:
        """Make the addresses of some entries, and check them. No other place makes any."""
        tensor = _tensor_of(x)
        buffer, _ = self._buffers[_storage(tensor)]
        if isinstance(x, Tensor) and (step := _even_step(x)) is not None:
            access = Access(buffer, x.numel(), int(x.storage_offset()), step)
            lowest, highest = access.start, access.start + step * (access.length - 1)
        else:
            table = (addresses_of(x) if isinstance(x, Tensor) else x.addresses).numpy().ravel()
            lowest, highest, steps = int(table.min()), int(table.max()), np.diff(table)
            if (steps == steps[:1]).all():
                access = Access(buffer, len(table), int(table[0]), int(steps[:1].sum()))
            else:
                access = Access(
                    buffer, len(table), table=self._stored(table.astype("i4").tobytes())
                )
        if not (0 <= lowest <= highest < buffer.size <= MAX_BYTES and buffer.dtype == tensor.dtype):
            raise UncompilableError("it reads numbers that the compiler does not hold")
        return access

    def _stored(self, data: bytes) -> bytes:
        if data not in self._bytes:
            self._bytes[data] = data
            self._num_bytes += len(data)
            if self._num_bytes > MAX_BYTES:
                raise UncompilableError("it is too large")
        return self._bytes[data]


def _tensor_of(x: Operand) -> Any:
    return x.tensor if isinstance(x, Entries) else x if isinstance(x, Tensor) else None


def is_nonzero(x: Vector) -> Any:
    return x.ne(0)


def _whole_part(x: Vector) -> Vector:
    return x.intrinsic("trunc")
