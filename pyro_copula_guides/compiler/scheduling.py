"""Gather a program's statements into loops, so that most results never leave their registers."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .program import Access, Buffer, Fold, Program, Shared, Source, Statement, precision_of
from .vectors import Precision

#: A shorter statement gets a loop to itself. Such loops share their code, so a model with a long
#: loop in Python compiles as quickly as any other.
_FUSED_FROM = 24
#: LLVM's time grows faster than the size of a function.
_MOST_FUSED = 96
#: A processor has registers for about this many addresses. More would wait for memory.
_MOST_STREAMS = 10


class Operand(NamedTuple):
    """How a loop finds its numbers. Where they are is left to its arguments."""

    precision: Precision
    is_constant: bool
    #: Between the entries of successive passes; None if a table gives them.
    step: int | None
    #: Whether it is the same in all passes.
    is_invariant: bool = False


class Literal(NamedTuple):
    """A number with which LLVM can simplify the arithmetic."""

    precision: Precision
    value: float


class Step(NamedTuple):
    """Applies one rule to values inside a loop."""

    rule: Callable[..., Any]
    #: Positions among the loop's values.
    inputs: tuple[int, ...]
    precision: Precision
    result: Precision
    fold: Fold | None


class Body(NamedTuple):
    """All that a loop's machine code depends on."""

    #: What each pass loads or works out, in order.
    values: tuple[Operand | Literal | Step, ...]
    #: The position of each value that is stored, and how.
    stores: tuple[tuple[int, Operand], ...]
    #: Whether it has so many passes that its sums need twice the precision.
    is_long: bool


#: Past this many terms, a running sum in float32 is much worse than torch's sum by pairs.
_LONG_SUM = 4096


class Loop(NamedTuple):
    """Runs a body over some entries of its operands."""

    body: Body
    length: int
    #: For each operand that it loads, and then for each that it stores.
    places: list[Source]


def schedule(program: Program) -> list[list[Loop]]:
    """Give the loops before, within and after the repeated part, without any unused statement."""
    statements, middle = program.statements, program.repeated
    before, repeated, after = (
        statements[: middle.start],
        statements[middle],
        statements[middle.stop :],
    )
    needed = {access.buffer for access in program.outputs}
    last = _loops(after, needed)
    # A pass leaves to the next whatever was there before the first.
    earlier = {statement.target.buffer for statement in before}
    needed |= earlier.intersection(statement.target.buffer for statement in repeated)
    within = _loops(repeated, needed)
    return [_loops(before, needed), within, last]


def _loops(statements: list[Statement], loaded_later: set[Buffer]) -> list[Loop]:
    """Gather the statements that are needed into loops.

    :param loaded_later: The buffers that later loops load. It gains those that these load.
    """
    needed, kept = set(loaded_later), []
    for statement in reversed(statements):
        if statement.target.buffer in needed:
            needed.update(access.buffer for access in statement.reads)
            kept.append(statement)
    return [_loop_of(group, loaded_later) for group in list(_fused(kept[::-1]))[::-1]][::-1]


def _successors(statements: list[Statement]) -> list[list[int]]:
    """List, for each statement, those that must not come before it."""
    after: list[list[int]] = [[] for _ in statements]
    last_write: dict[Buffer, int] = {}
    reads_since: dict[Buffer, list[int]] = defaultdict(list)
    for index, statement in enumerate(statements):
        written, read = statement.target.buffer, [access.buffer for access in statement.reads]
        earlier = [last_write[buffer] for buffer in (written, *read) if buffer in last_write]
        for other in {*earlier, *reads_since.pop(written, ())}:
            after[other].append(index)
        for buffer in read:
            reads_since[buffer].append(index)
        last_write[written] = index
    return after


def _fused(statements: list[Statement]) -> Iterator[list[Statement]]:
    """Group the statements into as few loops as possible.

    Always take the shortest statements that are ready, so that the long ones pile up.
    """
    after, waiting = _successors(statements), [0] * len(statements)
    for index in (index for own in after for index in own):
        waiting[index] += 1
    ready: dict[int, list[int]] = defaultdict(list)
    for index in (index for index, count in enumerate(waiting) if not count):
        ready[statements[index].target.length].append(index)
    while ready:
        length = min(ready)
        queue, group, refused = ready[length], _Group(), list[int]()
        room = _MOST_FUSED if length >= _FUSED_FROM else 1
        while queue and len(group.statements) < room and len(refused) < room:
            index = heapq.heappop(queue)
            if not group.admit(statements[index]):
                refused.append(index)
                continue
            for other in after[index]:
                waiting[other] -= 1
                if not waiting[other]:
                    heapq.heappush(ready[statements[other].target.length], other)
        for index in refused:
            heapq.heappush(queue, index)
        if not queue:
            del ready[length]
        yield group.statements


class _Group:
    """Holds the statements of one loop.

    Statements can share a loop if a pass needs nothing that another pass writes.
    """

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self._read: dict[Buffer, set[Access]] = defaultdict(set)
        #: None stands for what is whole only once the loop has ended.
        self._written: dict[Buffer, Access | None] = {}
        self._streams: set[Shared] = set()

    def admit(self, statement: Statement) -> bool:
        target, reads = statement.target, statement.reads
        streams = self._streams | {x for x in statement.inputs if isinstance(x, Shared) and x.step}
        own = None if statement.fold or statement.is_serial else target
        if (
            any(self._written.get(access.buffer, access) != access for access in reads)
            or (
                target.buffer in self._written and not (own and self._written[target.buffer] == own)
            )
            or self._read[target.buffer] - {own}
            or (self.statements and len(streams) > _MOST_STREAMS)
        ):
            return False
        self.statements.append(statement)
        self._written[target.buffer], self._streams = own, streams
        for access in reads:
            self._read[access.buffer].add(access)
        return True


def _loop_of(statements: list[Statement], loaded_later: set[Buffer]) -> Loop:
    written = {statement.target.buffer for statement in statements}
    values: list[Operand | Literal | Step] = []
    loads: list[Source] = []
    positions: dict[Source, int] = {}
    stored: dict[Access, int] = {}
    for statement in statements:
        for source in (source for source in statement.inputs if source not in positions):
            positions[source] = len(values)
            values.append(_operand(source, written))
            loads += [source] if isinstance(values[-1], Operand) else []
        target, inputs = statement.target, tuple(positions[source] for source in statement.inputs)
        positions[target] = len(values)
        if statement.is_serial or target.buffer in loaded_later:
            stored[target] = len(values)
        result = precision_of(target.buffer.dtype)
        values.append(Step(statement.rule, inputs, statement.precision, result, statement.fold))
    loaded_later.update(source.buffer for source in loads if isinstance(source, Access))
    stores = tuple((position, _varying(access, written)) for access, position in stored.items())
    length = statements[0].target.length
    return Loop(Body(tuple(values), stores, length > _LONG_SUM), length, [*loads, *stored])


def _operand(source: Source, written: set[Buffer]) -> Operand | Literal:
    if isinstance(source, Access):
        return _varying(source, written)
    if isinstance(source, Shared):
        return Operand(source.precision, True, source.step, is_invariant=not source.step)
    numbers = np.frombuffer(source.data, source.precision.dtype)
    if len(numbers) > 1:
        return Operand(source.precision, True, 1)
    if numbers[0] in (1, -1, 2) or not any(source.data):
        return Literal(source.precision, float(numbers[0]))
    return Operand(source.precision, True, 0, is_invariant=True)


def _varying(access: Access, written: set[Buffer]) -> Operand:
    step = None if access.table else access.step
    is_invariant = step == 0 and access.buffer not in written
    return Operand(precision_of(access.buffer.dtype), False, step, is_invariant)
