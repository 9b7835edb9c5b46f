"""Vectors whose arithmetic writes LLVM's assembly language. All of it follows IEEE 754."""

import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Precision(NamedTuple):
    """A type of floating point number, by LLVM's name for it."""

    name: str
    bits: int
    mantissa_bits: int
    exponent_bias: int

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"float{self.bits}")


SINGLE, DOUBLE = Precision("float", 32, 23, 127), Precision("double", 64, 52, 1023)

#: A call of the C library takes about as long as this many instructions.
_LIBRARY_CALL = 60


class Assembler:
    """Collects the lines of one function."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        #: The functions of the C library that it calls.
        self.library: set[str] = set()
        #: The label of the block that is being written.
        self.block = "entry"
        #: Roughly how many instructions one pass through the lines takes.
        self.cost = 0

    def register(self, instruction: str) -> str:
        name = f"%r{len(self.lines)}"
        self.write(f"{name} = {instruction}")
        return name

    def write(self, line: str) -> None:
        self.lines.append(line)
        self.cost += 1

    def begin_block(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def call(self, result: str, function: str, *arguments: tuple[str, str]) -> str:
        """Write a call, and give the register of its result.

        :param arguments: The type and the register of each.
        """
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations.add(f"declare {result} @{function}({types})")
        return self.register(f"call {result} @{function}({', '.join(map(' '.join, arguments))})")

    def number(self, value: float, precision: Precision) -> "Vector":
        rounded = float(precision.dtype.type(value))
        literal = f"splat ({precision.name} 0x{struct.pack('>d', rounded).hex()})"
        return Vector(self, literal, precision)

    def join(self, registers: list[str], precision: Precision) -> "Vector":
        """Make a vector of one scalar for each lane."""
        vector = Vector(self, "poison", precision)
        for lane, scalar in enumerate(registers):
            vector = vector.derive(f"insertelement {vector}, {precision.name} {scalar}, i32 {lane}")
        return vector


class Mask:
    """A truth value for each lane."""

    def __init__(self, assembler: Assembler, name: str) -> None:
        self.assembler, self.name, self.type = assembler, name, f"<{assembler.lanes} x i1>"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self.assembler, self.assembler.register(f"and {self}, {other.name}"))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(self.assembler, self.assembler.register(f"or {self}, {other.name}"))

    def __invert__(self) -> "Mask":
        return Mask(self.assembler, self.assembler.register(f"xor {self}, splat (i1 true)"))

    def to(self, precision: Precision) -> "Vector":
        """Give 1 where it is true, and 0 elsewhere."""
        return where(self, self.assembler.number(1, precision), 0)


def _arithmetic(instruction: str, *, is_reflected: bool = False) -> Callable[..., "Vector"]:
    def operator(self: "Vector", other: "Vector | float") -> "Vector":
        first, second = (self.like(other), self) if is_reflected else (self, self.like(other))
        return self.derive(f"{instruction} {first}, {second.name}")

    return operator


def _comparison(predicate: str) -> Callable[..., Mask]:
    def operator(self: "Vector", other: "Vector | float") -> Mask:
        name = self.assembler.register(f"fcmp {predicate} {self}, {self.like(other).name}")
        return Mask(self.assembler, name)

    return operator


class Vector:
    """A number for each lane. It prints as an operand of LLVM: its type, and then its name."""

    def __init__(self, assembler: Assembler, name: str, precision: Precision) -> None:
        self.assembler, self.name, self.precision = assembler, name, precision
        self.type = f"<{assembler.lanes} x {precision.name}>"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", is_reflected=True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", is_reflected=True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", is_reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", is_reflected=True)
    __lt__, __le__, __gt__, __ge__ = (_comparison(name) for name in ("olt", "ole", "ogt", "oge"))
    eq, ne = _comparison("oeq"), _comparison("une")

    def __neg__(self) -> "Vector":
        return self.derive(f"fneg {self}")

    def __abs__(self) -> "Vector":
        return self.intrinsic("fabs")

    def derive(self, instruction: str) -> "Vector":
        """Write an instruction whose result has this vector's type."""
        return Vector(self.assembler, self.assembler.register(instruction), self.precision)

    def like(self, other: "Vector | float") -> "Vector":
        return other if isinstance(other, Vector) else self.assembler.number(other, self.precision)

    def to(self, precision: Precision) -> "Vector":
        if precision is self.precision:
            return self
        converted = Vector(self.assembler, "", precision)
        instruction = "fpext" if precision is DOUBLE else "fptrunc"
        return converted.derive(f"{instruction} {self} to {converted.type}")

    def is_nan(self) -> Mask:
        return self.ne(self)

    def intrinsic(self, name: str, *others: "Vector | float") -> "Vector":
        """Call one of LLVM's own functions, such as ``sqrt``."""
        function = f"llvm.{name}.v{self.assembler.lanes}f{self.precision.bits}"
        arguments = [(self.type, self.like(x).name) for x in (self, *others)]
        result = self.assembler.call(self.type, function, *arguments)
        return Vector(self.assembler, result, self.precision)

    def multiply_add(self, factor: "Vector | float", term: "Vector | float") -> "Vector":
        return self.intrinsic("fmuladd", factor, term)

    def lanes(self) -> list[str]:
        """Give the register of each lane's scalar."""
        return [
            self.assembler.register(f"extractelement {self}, i32 {lane}")
            for lane in range(self.assembler.lanes)
        ]

    def library(self, name: str, *others: "Vector") -> "Vector":
        """Call a function of the C library for one lane after another, which is slow."""
        assembler = self.assembler
        assembler.library.add(name)
        assembler.cost += _LIBRARY_CALL * assembler.lanes
        results = [
            assembler.call("double", name, *(("double", scalar) for scalar in scalars))
            for scalars in zip(*(x.to(DOUBLE).lanes() for x in (self, *others)), strict=True)
        ]
        return assembler.join(results, DOUBLE).to(self.precision)

    def with_bits(self, *operations: tuple[str, int]) -> "Vector":
        """Apply instructions for integers, each with a constant, to the bits of these numbers."""
        integer, register = f"i{self.precision.bits}", self.assembler.register
        kind = f"<{self.assembler.lanes} x {integer}>"
        bits = register(f"bitcast {self} to {kind}")
        for instruction, constant in operations:
            bits = register(f"{instruction} {kind} {bits}, splat ({integer} {constant})")
        return self.derive(f"bitcast {kind} {bits} to {self.type}")


def where(mask: Mask, chosen: Vector | float, other: Vector | float) -> Vector:
    """Choose lane by lane. One of the choices must be a vector."""
    model = next(x for x in (chosen, other) if isinstance(x, Vector))
    return model.derive(f"select {mask}, {model.like(chosen)}, {model.like(other)}")


def rarely(mask: Mask, compute: Callable[[], Vector], usual: Vector) -> Vector:
    """Choose as ``where`` does, but run the code of the first choice only if some lane needs it."""
    assembler = mask.assembler
    function = f"llvm.vector.reduce.or.v{assembler.lanes}i1"
    is_needed = assembler.call("i1", function, (mask.type, mask.name))
    before, cost = assembler.block, assembler.cost
    rare, after = f"rare{len(assembler.lines)}", f"after{len(assembler.lines)}"
    assembler.write(f"br i1 {is_needed}, label %{rare}, label %{after}, !prof !0")
    assembler.begin_block(rare)
    mended, rare_end = where(mask, compute(), usual), assembler.block
    assembler.write(f"br label %{after}")
    assembler.begin_block(after)
    assembler.cost = cost
    return usual.derive(f"phi {usual.type} [{usual.name}, %{before}], [{mended.name}, %{rare_end}]")


#: Tells LLVM which way the branches of ``rarely`` usually go. A module needs it once.
BRANCH_WEIGHTS = '!0 = !{!"branch_weights", i32 1, i32 2000}'
