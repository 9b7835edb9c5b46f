"""Write each kind of loop as a function for LLVM, and have LLVM turn those into machine code.

A kernel is a list of 64-bit words: the address of a function, that function's arguments, the
address of the next, and so on until a 0. Each function returns the place where its arguments end.
"""

from collections.abc import Callable, Iterable
from functools import cache
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import llvmlite.binding as llvm

from .program import UncompilableError
from .scheduling import Body, Literal, Operand, Step
from .vectors import BRANCH_WEIGHTS, DOUBLE, Assembler, Precision, Vector


class Processor(NamedTuple):
    """Names the processor for which LLVM writes code."""

    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """Count the float32 numbers that one of its registers holds."""
        features = self.features.split(",")
        return 16 if "+avx512f" in features else 8 if "+avx2" in features else 4

    def machine(self) -> Any:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        target = llvm.Target.from_triple(self.triple)
        return target.create_target_machine(self.name, self.features, opt=1, jit=True)


@cache
def this_processor() -> Processor:
    features = llvm.get_host_cpu_features().flatten()
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


class Transfer(NamedTuple):
    """A function that copies some rows of one of the caller's matrices to the lanes, or back."""

    precision: Precision
    is_output: bool


class Driver(NamedTuple):
    """A function that runs another list of words: for each block of rows, or a number of times."""

    is_by_block: bool = True


Function = Body | Transfer | Driver

#: The scratch memory, the words, the address and the row length of each of the caller's matrices,
#: and the first row and the end of the rows.
_PARAMETERS = "ptr noalias %arena, ptr %words, ptr %matrices, i64 %first, i64 %end"


class _Writer(Assembler):
    """Writes a function that makes some passes. Its first argument is their number."""

    def __init__(self, lanes: int) -> None:
        super().__init__(lanes)
        self._num_words = 1
        self.length = self.next_word()

    def next_word(self, kind: str = "i64") -> str:
        self._num_words += 1
        return self.load(kind, self.offset("i64", "%words", self._num_words - 1))

    def offset(self, kind: str, pointer: str, index: str | int) -> str:
        return self.register(f"getelementptr {kind}, ptr {pointer}, i64 {index}")

    def load(self, kind: str, pointer: str) -> str:
        return self.register(f"load {kind}, ptr {pointer}, align 4")

    def passes(self, initial: list[Vector], one_pass: Callable[..., list[Vector]]) -> list[Vector]:
        """Write the loop. ``one_pass`` takes the running totals, and gives the next ones."""
        before, self.cost = self.block, 0
        self.write("br label %pass")
        self.begin_block("pass")
        top = len(self.lines)
        totals = [Vector(self, f"%total{n}", x.precision) for n, x in enumerate(initial)]
        final = one_pass(*totals)
        following = self.register("add nuw nsw i64 %index, 1")
        goes_on = self.register(f"icmp slt i64 {following}, {self.length}")
        self.write(f"br i1 {goes_on}, label %pass, label %done")
        self.lines[top:top] = [f"%index = phi i64 [0, %{before}], [{following}, %{self.block}]"] + [
            f"{total.name} = phi {total.type} [{a.name}, %{before}], [{b.name}, %{self.block}]"
            for total, a, b in zip(totals, initial, final, strict=True)
        ]
        self.begin_block("done")
        return final

    def finish(self) -> None:
        self.write(f"ret ptr {self.offset('i64', '%words', self._num_words)}")


class _Place:
    """Loads or stores an operand's numbers. Making one reads its arguments."""

    def __init__(self, writer: _Writer, operand: Operand) -> None:
        self.writer, self.operand = writer, operand
        self.blank = Vector(writer, "poison", operand.precision)
        if operand.is_constant:
            self.start = writer.next_word("ptr")
        else:
            self.start = writer.offset("i8", "%arena", writer.next_word())
        self.table = writer.next_word("ptr") if operand.step is None else ""

    def _pointer(self, kind: str) -> str:
        writer = self.writer
        if self.table:
            entry = writer.load("i32", writer.offset("i32", self.table, "%index"))
            return writer.offset(kind, self.start, writer.register(f"zext i32 {entry} to i64"))
        if not self.operand.step:
            return self.start
        return writer.offset(
            kind, self.start, writer.register(f"mul i64 %index, {self.operand.step}")
        )

    def load(self) -> Vector:
        if not self.operand.is_constant:
            return self.blank.derive(
                f"load {self.blank.type}, ptr {self._pointer(self.blank.type)}"
            )
        kind, lanes = self.operand.precision.name, self.writer.lanes
        first = self.writer.join(
            [self.writer.load(kind, self._pointer(kind))], self.blank.precision
        )
        return first.derive(f"shufflevector {first}, {self.blank}, <{lanes} x i32> zeroinitializer")

    def store(self, value: Vector) -> None:
        value = value.to(self.operand.precision)
        self.writer.write(f"store {value}, ptr {self._pointer(value.type)}")


def _write_loop(writer: _Writer, body: Body) -> None:
    numbered = list(enumerate(body.values))
    sources = {n: _Place(writer, value) for n, value in numbered if isinstance(value, Operand)}
    targets = {n: _Place(writer, operand) for n, operand in body.stores}
    known = {n: place.load() for n, place in sources.items() if place.operand.is_invariant}
    known |= {n: writer.number(x.value, x.precision) for n, x in numbered if isinstance(x, Literal)}
    folds = {
        n: writer.number(step.fold.initial, DOUBLE if body.is_long else step.result)
        for n, step in numbered
        if isinstance(step, Step) and step.fold
    }

    def one_pass(*running: Vector) -> list[Vector]:
        totals = dict(zip(folds, running, strict=True))
        for n, value in numbered:
            if isinstance(value, Step):
                inputs = (known[position].to(value.precision) for position in value.inputs)
                known[n] = value.rule(*inputs).to(value.result)
                if value.fold:
                    totals[n] = value.fold.combine(totals[n], known[n].to(totals[n].precision))
            elif n not in known:
                known[n] = sources[n].load()
        for n in (n for n in targets if n not in folds):
            targets[n].store(known[n])
        return list(totals.values())

    for n, total in zip(folds, writer.passes(list(folds.values()), one_pass), strict=True):
        if n in targets:
            targets[n].store(total)
    writer.finish()


def _write_transfer(writer: _Writer, transfer: Transfer) -> None:
    """Write a transfer, whose arguments are a place in the arena and the number of a matrix."""
    precision, register = transfer.precision, writer.register
    place = _Place(writer, Operand(precision, False, 1))
    entry = writer.offset("[2 x i64]", "%matrices", writer.next_word())
    start, stride = writer.load("ptr", entry), writer.load("i64", writer.offset("i64", entry, 1))
    last, rows = register("sub i64 %end, 1"), []
    for lane in range(writer.lanes):  # spare lanes repeat the last row
        row = register(f"add i64 %first, {lane}")
        row = writer.call("i64", "llvm.smin.i64", ("i64", row), ("i64", last))
        rows.append(writer.offset(precision.name, start, register(f"mul i64 {row}, {stride}")))

    def one_pass() -> list[Vector]:
        pointers = [writer.offset(precision.name, row, "%index") for row in rows]
        if transfer.is_output:
            for pointer, scalar in zip(pointers, place.load().lanes(), strict=True):
                writer.write(f"store {precision.name} {scalar}, ptr {pointer}")
        else:
            place.store(writer.join([writer.load(precision.name, x) for x in pointers], precision))
        return []

    writer.passes([], one_pass)
    writer.finish()


def _write_driver(writer: _Writer, driver: Driver) -> None:
    """Write a driver.

    Its argument is the list. The number of times heads the table of the matrices.
    """
    words, register = writer.next_word("ptr"), writer.register
    if driver.is_by_block:
        rows = register(f"add i64 {register('sub i64 %end, %first')}, {writer.lanes - 1}")
        writer.length = register(f"udiv i64 {rows}, {writer.lanes}")
    else:
        writer.length = writer.load("i64", "%matrices")

    def one_pass() -> list[Vector]:
        skipped = register(f"mul i64 %index, {writer.lanes * driver.is_by_block}")
        row = register(f"add i64 %first, {skipped}")
        writer.write("br label %word")
        writer.begin_block("word")
        writer.write(f"%place = phi ptr [{words}, %pass], [%next, %word]")
        arguments = f"ptr %arena, ptr %place, ptr %matrices, i64 {row}, i64 %end"
        writer.write(f"%next = call ptr {writer.load('ptr', '%place')}({arguments})")
        is_last = register(f"icmp eq ptr {writer.load('ptr', '%next')}, null")
        writer.write(f"br i1 {is_last}, label %last, label %word")
        writer.begin_block("last")
        return []

    writer.passes([], one_pass)
    writer.finish()


_WRITERS: dict[type, Callable[..., None]] = {
    Body: _write_loop,
    Transfer: _write_transfer,
    Driver: _write_driver,
}
#: LLVM takes a few seconds for this many lines.
_MAX_LINES = 150_000


def write_module(functions: list[Function], lanes: int) -> tuple[str, list[Assembler]]:
    """Give the text of a module, in which the functions are named ``f0``, ``f1`` and so on."""
    writers: list[Assembler] = []
    lines, width = [BRANCH_WEIGHTS], 32 * lanes
    for number, function in enumerate(functions):
        writers.append(writer := _Writer(lanes))
        _WRITERS[type(function)](writer, function)
        lines += [f"define ptr @f{number}({_PARAMETERS}) #0 {{", "entry:", *writer.lines, "}"]
        if len(lines) > _MAX_LINES:
            raise UncompilableError("it has too many kinds of operation")
    lines += sorted(set().union(*(writer.declarations for writer in writers)))
    widths = f'"min-legal-vector-width"="{width}" "prefer-vector-width"="{width}"'
    return "\n".join([*lines, f"attributes #0 = {{ nounwind {widths} }}"]), writers


class MachineCode:
    """One function. It keeps alive the engine that owns its memory."""

    def __init__(self, engine: Any, address: int, cost: int) -> None:
        self.engine, self.address = engine, address
        #: Roughly the instructions of one pass.
        self.cost = cost


#: Kernels share the functions that they have in common, for as long as one of them lives.
_KNOWN: WeakValueDictionary[tuple[Processor, Function], MachineCode] = WeakValueDictionary()
_LOCK = Lock()


def machine_code(
    functions: Iterable[Function], processor: Processor
) -> dict[Function, MachineCode]:
    with _LOCK:
        known = {function: _KNOWN.get((processor, function)) for function in functions}
        found = {function: code for function, code in known.items() if code is not None}
        if missing := [function for function in known if function not in found]:
            found |= dict(zip(missing, _compile(missing, processor), strict=True))
        _KNOWN.update({(processor, function): found[function] for function in missing})
    return found


def _compile(functions: list[Function], processor: Processor) -> list[MachineCode]:
    text, writers = write_module(functions, processor.lanes)
    machine, module = processor.machine(), llvm.parse_assembly(text)
    module.verify()
    engine = llvm.create_mcjit_compiler(module, machine)
    # LLVM ends the process if it cannot find a function.
    for name in set().union(*(writer.library for writer in writers)):
        if not llvm.address_of_symbol(name):
            raise UncompilableError(f"the C library's {name} was not found")
    engine.finalize_object()
    return [
        MachineCode(engine, engine.get_function_address(f"f{number}"), writer.cost)
        for number, writer in enumerate(writers)
    ]
