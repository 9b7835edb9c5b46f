"""Link a program's loops, and run them on blocks of rows."""

import ctypes
import itertools
import math
import os
import struct
import threading
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..util.numerics import flushes_subnormals
from .assembly import Driver, Function, Processor, Transfer, machine_code, this_processor
from .program import (
    MAX_BYTES,
    Access,
    Buffer,
    Constant,
    Program,
    Shared,
    Source,
    UncompilableError,
    precision_of,
)
from .scheduling import schedule

#: In counted seconds: one instruction on a vector, and the call of one loop.
_PER_INSTRUCTION, _PER_LOOP = 0.12e-9, 4e-9
#: Waking another thread pays only if it gets this many seconds of work.
_WORTH_A_THREAD = 1e-4
#: Python gets a turn, and so can see Ctrl-C, after about this many seconds.
_LONGEST_RUN = 0.05
#: Enough for a vector of the widest numbers.
_ALIGNMENT = 128

_Call = tuple[Function, int, list[Source]]
_CPU = torch.device("cpu")
_DRIVER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)


class _Job(NamedTuple):
    #: The number of repeats, and then the address and the row length of each tensor.
    table: bytes
    #: Holding these keeps their addresses valid.
    tensors: list[Tensor]
    blocks_per_run: int


class Kernel:
    """Runs a program for each row of its inputs. A row's results depend on that row alone.

    :param shapes: Of one row of each output; by default they are flat.
    """

    def __init__(
        self,
        program: Program,
        shapes: Sequence[Sequence[int]] | None = None,
        processor: Processor | None = None,
    ) -> None:
        processor = processor or this_processor()
        self.lanes, self._shared = processor.lanes, program.shared
        self._inputs = [(port.length, port.buffer.dtype) for port in program.inputs]
        self._outputs = [(port.length, port.buffer.dtype) for port in program.outputs]
        self._shapes = shapes or [[port.length] for port in program.outputs]
        before, repeated, after = (list[_Call](loops) for loops in schedule(program))
        before = [_transfer(port, is_output=False) for port in program.inputs] + before
        after += [_transfer(port, is_output=True) for port in program.outputs]
        self._offsets, self._arena_bytes = _allocate(before, repeated, after, self.lanes)
        functions = (function for function, _, _ in (*before, *repeated, *after))
        self.code = machine_code([Driver(True), Driver(False), *functions], processor)
        self._run = _DRIVER(self.code[Driver(True)].address)
        self._held: dict[bytes, np.ndarray] = {}
        self._matrices = itertools.count(1)
        middle = self._drive(Driver(False), self._link(repeated)) if repeated else []
        whole = self._drive(Driver(True), self._link(before) + middle + self._link(after))
        self._start = self._address_of(np.array(whole, np.uint64).tobytes())
        self._arenas = threading.local()
        self._once, self._each_time = self._seconds_of(before + after), self._seconds_of(repeated)
        #: The size of its machine code, in instructions.
        self.size = sum(code.cost for code in self.code.values())

    def seconds(self, rows: int, times: int = 1) -> float:
        """Count, and do not time, what a call takes on one thread."""
        return math.ceil(rows / self.lanes) * (self._once + times * self._each_time)

    def __call__(self, inputs: Sequence[Tensor], rows: int, times: int = 1) -> list[Tensor]:
        """Give the outputs. An input has that many rows, or one that all share.

        :param times: How often the program's repeated part runs; at least once.
        """
        tensors, table = [x.contiguous() for x in inputs], [times, 0]
        for x, (length, dtype) in zip(tensors, self._inputs, strict=True):
            if (
                x.dtype != dtype
                or not x.is_cpu
                or (size := x.numel()) not in (length, rows * length)
            ):
                raise ValueError("The kernel was compiled for other inputs.")
            table += x.data_ptr(), length * (size > length)
        for (length, dtype), shape in zip(self._outputs, self._shapes, strict=True):
            tensors.append(output := torch.empty((rows, *shape), dtype=dtype, device=_CPU))
            table += output.data_ptr(), length
        each = self.seconds(1, times)
        job = _Job(struct.pack(f"{len(table)}Q", *table), tensors, math.ceil(_LONGEST_RUN / each))
        blocks = math.ceil(rows / self.lanes)
        threads = min(torch.get_num_threads(), blocks, int(blocks * each / _WORTH_A_THREAD))
        if threads > 1:
            self._share_out(job, rows, self.lanes * math.ceil(blocks / threads))
        else:
            self._run_rows(job, 0, rows)
        return tensors[len(inputs) :]

    def _share_out(self, job: _Job, rows: int, share: int) -> None:
        is_flushing, stop = flushes_subnormals(), threading.Event()

        def work(first: int) -> None:
            torch.set_flush_denormal(is_flushing)  # each thread has its own setting
            self._run_rows(job, first, min(rows, first + share), stop)

        pool = _pool(os.getpid(), torch.get_num_threads() - 1)
        others = [pool.submit(work, first) for first in range(share, rows, share)]
        try:
            self._run_rows(job, 0, share)
            for other in others:
                other.result()
        except BaseException:
            stop.set()
            wait(others)
            raise

    def _run_rows(
        self, job: _Job, first: int, end: int, stop: threading.Event | None = None
    ) -> None:
        if not hasattr(self._arenas, "start"):
            self._arenas.memory = memory = np.empty(self._arena_bytes + _ALIGNMENT, np.uint8)
            self._arenas.start = -(-memory.ctypes.data // _ALIGNMENT) * _ALIGNMENT
        step = self.lanes * job.blocks_per_run
        for start in range(first, end, step):
            if stop is None or not stop.is_set():
                self._run(self._arenas.start, self._start, job.table, start, min(end, start + step))

    def _link(self, calls: Sequence[_Call]) -> list[int]:
        words: list[int] = []
        for function, length, places in calls:
            words += self.code[function].address, length
            for place in places:
                words += self._words_for(place)
            words += [next(self._matrices)] if isinstance(function, Transfer) else []
        return words

    def _drive(self, driver: Driver, words: list[int]) -> list[int]:
        listed = np.array([*words, 0], np.uint64).tobytes()
        return [self.code[driver].address, 0, self._address_of(listed)]

    def _words_for(self, place: Source) -> list[int]:
        if isinstance(place, Shared):
            return [place.address]
        if isinstance(place, Constant):
            return [self._address_of(place.data)]
        start = self._offsets[place.buffer] + place.start * _bytes_per_entry(
            place.buffer, self.lanes
        )
        return [start, self._address_of(place.table)] if place.table else [start]

    def _address_of(self, data: bytes) -> int:
        if data not in self._held:
            self._held[data] = np.frombuffer(data, np.uint8)
        return self._held[data].ctypes.data

    def _seconds_of(self, calls: Sequence[_Call]) -> float:
        instructions = sum(length * self.code[function].cost for function, length, _ in calls)
        return instructions * _PER_INSTRUCTION + len(calls) * _PER_LOOP


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """A forked process needs its own, as it has none of its parent's threads."""
    return ThreadPoolExecutor(size, thread_name_prefix="pyro-copula-guides")


def _transfer(access: Access, *, is_output: bool) -> _Call:
    if not access.buffer.dtype.is_floating_point:
        raise UncompilableError("it takes or gives whole numbers")
    return Transfer(precision_of(access.buffer.dtype), is_output), access.length, [access]


def _bytes_per_entry(buffer: Buffer, lanes: int) -> int:
    return lanes * precision_of(buffer.dtype).bits // 8


def _allocate(
    before: list[_Call], repeated: list[_Call], after: list[_Call], lanes: int
) -> tuple[dict[Buffer, int], int]:
    """Give each buffer an offset in the arena, where possible that of the one freed last."""

    def buffers_of(calls: list[_Call]) -> list[dict[Buffer, None]]:
        return [{x.buffer: None for x in own if isinstance(x, Access)} for *_, own in calls]

    earlier, within = buffers_of(before), buffers_of(repeated)
    # What the repeated part finds at its start must last until its end.
    found = {buffer for buffers in earlier for buffer in buffers}
    lasting = {buffer: None for buffers in within for buffer in buffers if buffer in found}
    uses = [*earlier, *within, lasting, *buffers_of(after)]
    last_use = {buffer: index for index, buffers in enumerate(uses) for buffer in buffers}
    offsets, free, total = dict[Buffer, int](), defaultdict[int, list[int]](list), 0
    for index, buffers in enumerate(uses):
        sizes = {buffer: buffer.size * _bytes_per_entry(buffer, lanes) for buffer in buffers}
        for buffer in (buffer for buffer in buffers if buffer not in offsets):
            if free[sizes[buffer]]:
                offsets[buffer] = free[sizes[buffer]].pop()
            else:
                offsets[buffer] = total
                total += math.ceil(sizes[buffer] / _ALIGNMENT) * _ALIGNMENT
        for buffer in (buffer for buffer in buffers if last_use[buffer] == index):
            free[sizes[buffer]].append(offsets[buffer])
    if total > MAX_BYTES:
        raise UncompilableError("it is too large")
    return offsets, total
