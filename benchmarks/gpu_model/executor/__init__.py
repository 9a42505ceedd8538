"""Executes sm_80 machine code on the CPU, and counts what it does."""

import ctypes
import functools
import math
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .. import device
from ..cubin import Instruction, Kernel
from ..native import shared_library

Buffer = tuple[int, int]
"""The address and the size of memory that a kernel may touch."""

_BANKS = 5


class ExecutionError(Exception):
    """A kernel made a bad access, cannot end, or holds an instruction that is not known."""


@dataclass(frozen=True)
class Launch:
    kernel: Kernel
    grid: tuple[int, int, int]
    block: tuple[int, int, int]
    dynamic_shared: int
    arguments: bytes

    @property
    def shared(self) -> int:
        return -(-self.kernel.static_shared // 16) * 16 + self.dynamic_shared

    @property
    def warps(self) -> int:
        return math.ceil(math.prod(self.block) / 32)

    @property
    def resident_blocks(self) -> int:
        return device.resident_blocks(self.warps, self.kernel.registers, self.shared)


@dataclass(frozen=True)
class Counts:
    executed: list[int]
    """How often a warp issued each instruction of the kernel."""
    opcodes: Counter[str]
    """The same, by opcode with its modifiers."""
    read_bytes: int
    written_bytes: int
    global_wavefronts: int
    shared_wavefronts: int
    clocks: int
    """How long the first multiprocessor takes, with every stall."""


_TOTALS = list(Counts.__annotations__)[2:]


class _Processor(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int32) for name in ("count", "resident_blocks", "l1_bytes")),
        *((name, ctypes.c_int32) for name in device.Latencies._fields),
        ("dram_bytes_per_clock", ctypes.c_double),
    )


def _processor(launch: Launch) -> _Processor:
    l1_bytes = device.L1_BYTES - launch.resident_blocks * launch.shared
    sizes = device.PROCESSORS, launch.resident_blocks, l1_bytes
    return _Processor(*sizes, *device.Latencies(), device.BYTES_PER_US / device.CLOCKS_PER_US)


def _timing(instruction: Instruction) -> tuple[int, ...]:
    """The fields of `Timing` in stalls.h. A scoreboard of -1 is none."""
    control, opcode, operands = instruction.control, instruction.opcode, instruction.operands
    boards = [-1 if board == 7 else board for board in (control >> 5 & 7, control >> 8 & 7)]
    partly = (int(operands[0][2:]), int(operands[1], 16)) if opcode == "DEPBAR.LE" else (-1, 0)
    pipe, clocks = device.pipe_of(opcode)
    held = [None, *device.PIPES].index(pipe), int(clocks * device.SCHEDULERS)
    return control & 15, *boards, control >> 11 & 63, *partly, *held, opcode == "LDGDEPBAR"


class _Job(ctypes.Structure):
    _fields_ = (
        ("listing", ctypes.c_char_p),
        ("banks", ctypes.c_char_p * _BANKS),
        ("bank_sizes", ctypes.c_int64 * _BANKS),
        ("buffers", ctypes.c_void_p),
        ("buffer_count", ctypes.c_int64),
        ("grid", ctypes.c_uint32 * 3),
        ("threads", ctypes.c_uint32 * 3),
        ("shared_size", ctypes.c_uint32),
        ("local_size", ctypes.c_uint32),
        ("timings", ctypes.c_void_p),
        ("processor", _Processor),
        ("executed", ctypes.c_void_p),
        *((name, ctypes.c_int64) for name in _TOTALS),
        ("failed_at", ctypes.c_int64),
        ("error", ctypes.c_char * 200),
    )


@functools.cache
def _library() -> ctypes.CDLL:
    level = os.environ.get("TSFAST_EXECUTOR_FLAGS", "-O3")
    flags = f"{level} -march=native -fno-math-errno -fno-trapping-math -Wno-psabi"
    library = ctypes.CDLL(str(shared_library("executor.so", Path(__file__).parent, flags)))
    library.execute.restype = ctypes.c_bool
    return library


def execute(launch: Launch, buffers: Iterable[Buffer]) -> Counts:
    """Run every block of `launch`, on this process's memory."""
    kernel = launch.kernel
    code = kernel.instructions
    lines = ("\t".join((i.guard, i.opcode, i.immediate, *i.operands)) for i in code)
    # Loads of 16 bytes may reach past the last argument.
    first = bytes(kernel.first_argument) + launch.arguments + bytes(16)
    banks = [first, *(kernel.constants.get(bank, b"") for bank in range(1, _BANKS))]
    spans = np.array(list(buffers), np.uint64)
    executed = np.zeros(len(code), np.int64)
    timings = np.array(list(map(_timing, code)), np.int32)
    job = _Job(
        "\n".join(lines).encode(),
        tuple(banks),
        tuple(map(len, banks)),
        spans.ctypes.data,
        len(spans),
        launch.grid,
        launch.block,
        launch.shared,
        kernel.stack,
        timings.ctypes.data,
        _processor(launch),
        executed.ctypes.data,
    )
    if not _library().execute(ctypes.byref(job)):
        where = f"{16 * job.failed_at:#x}: {code[min(job.failed_at, len(code) - 1)]}"
        raise ExecutionError(f"{kernel.title}: {job.error.decode()}, at {where}")
    opcodes: Counter[str] = Counter()
    for instruction, count in zip(code, executed.tolist(), strict=True):
        opcodes[instruction.opcode] += count
    return Counts(executed.tolist(), +opcodes, *(getattr(job, name) for name in _TOTALS))
