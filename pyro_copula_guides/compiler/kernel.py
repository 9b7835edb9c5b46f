"""Link a program's loops, and run them on blocks of rows."""

import ctypes
import math
import os
import threading
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..numerics import flushes_subnormals
from .assembly import Driver, Function, Processor, Transfer, machine_code, this_processor
from .program import MAX_BYTES, Access, Buffer, Constant, Program, UncompilableError, precision_of
from .scheduling import schedule

#: In counted seconds: one instruction on a vector, and the call of one loop.
_PER_INSTRUCTION, _PER_LOOP = 0.12e-9, 4e-9
#: Waking another thread pays only if it gets this many seconds of work.
_WORTH_A_THREAD = 1e-4
#: Python gets a turn, and so can see Ctrl-C, after about this many seconds.
_LONGEST_RUN = 0.05
#: Enough for a vector of the widest numbers.
_ALIGNMENT = 128

_Call = tuple[Function, int, list[Access | Constant]]
_DRIVER = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64)


class Kernel:
    """Runs a program for each row of its inputs. A row's results depend on that row alone."""

    def __init__(self, program: Program, processor: Processor | None = None) -> None:
        processor = processor or this_processor()
        self.lanes, self._program = processor.lanes, program._replace(statements=[])
        calls = [_transfer(access, is_output=False) for access in program.inputs]
        calls += [(loop.body, loop.length, loop.places) for loop in schedule(program)]
        calls += [_transfer(access, is_output=True) for access in program.outputs]
        offsets, self._arena_bytes = _allocate(calls, self.lanes)
        self.code = machine_code([Driver(), *(function for function, _, _ in calls)], processor)
        self._run = _DRIVER(self.code[Driver()].address)
        self._data: dict[bytes, np.ndarray] = {}
        words, matrix, instructions = [], 0, 0
        for function, length, places in calls:
            code = self.code[function]
            words += [code.address, length]
            for place in places:
                words += self._words_for(place, offsets)
            if isinstance(function, Transfer):
                words, matrix = [*words, matrix], matrix + 1
            instructions += length * code.cost
        self._words = np.array([*words, 0], np.uint64)
        self._arenas = threading.local()
        self._seconds_per_block = instructions * _PER_INSTRUCTION + len(calls) * _PER_LOOP
        #: The size of its machine code, in instructions.
        self.size = sum(code.cost for code in self.code.values())

    def seconds(self, rows: int) -> float:
        """Count, and do not time, what a call takes on one thread."""
        return math.ceil(rows / self.lanes) * self._seconds_per_block

    def __call__(self, inputs: Sequence[Tensor], rows: int) -> list[Tensor]:
        """Give a matrix for each output. An input has that many rows, or one that all share."""
        matrices, table = [x.contiguous() for x in inputs], []
        for x, (buffer, length, *_) in zip(matrices, self._program.inputs, strict=True):
            if x.dtype != buffer.dtype or not x.is_cpu or x.numel() not in (length, rows * length):
                raise ValueError("The kernel was compiled for other inputs.")
            table += [x.data_ptr(), length * (x.numel() > length)]
        for buffer, length, *_ in self._program.outputs:
            matrices.append(torch.empty(rows, length, dtype=buffer.dtype, device="cpu"))
            table += [matrices[-1].data_ptr(), length]
        job = (ctypes.c_uint64 * len(table))(*table), matrices
        blocks = math.ceil(rows / self.lanes)
        threads = min(torch.get_num_threads(), blocks, int(self.seconds(rows) / _WORTH_A_THREAD))
        if threads > 1:
            self._share_out(job, rows, self.lanes * math.ceil(blocks / threads))
        else:
            self._run_rows(job, 0, rows)
        return matrices[len(inputs) :]

    def _share_out(self, job: tuple, rows: int, share: int) -> None:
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
        self, job: tuple, first: int, end: int, stop: threading.Event | None = None
    ) -> None:
        """:param job: The table of the matrices, and those matrices, which it keeps alive."""
        if not hasattr(self._arenas, "start"):
            self._arenas.memory = memory = np.empty(self._arena_bytes + _ALIGNMENT, np.uint8)
            self._arenas.start = -(-memory.ctypes.data // _ALIGNMENT) * _ALIGNMENT
            self._arenas.words = self._words.ctypes.data
        step = self.lanes * math.ceil(_LONGEST_RUN / self._seconds_per_block)
        for start in range(first, end, step):
            if stop is None or not stop.is_set():
                self._run(
                    self._arenas.start, self._arenas.words, job[0], start, min(end, start + step)
                )

    def _words_for(self, place: Access | Constant, offsets: dict[Buffer, int]) -> list[int]:
        if isinstance(place, Constant):
            return [self._address_of(place.data)]
        start = offsets[place.buffer] + place.start * _bytes_per_entry(place.buffer, self.lanes)
        return [start, self._address_of(place.table)] if place.table else [start]

    def _address_of(self, data: bytes) -> int:
        return self._data.setdefault(data, np.frombuffer(data, np.uint8)).ctypes.data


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


def _allocate(calls: list[_Call], lanes: int) -> tuple[dict[Buffer, int], int]:
    """Give each buffer an offset in the arena, where possible that of the one freed last."""
    uses = [dict.fromkeys(x.buffer for x in own if isinstance(x, Access)) for *_, own in calls]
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
