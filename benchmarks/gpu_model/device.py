"""The A100 that is modelled. docs/internals/gpu-model.md says where each figure comes from."""

from typing import NamedTuple

PROCESSORS = 108
SCHEDULERS = 4
CLOCKS_PER_US = 1410
BYTES_PER_US = 1.4e6
L1_BYTES = 192 * 1024
"""Of a multiprocessor. Its blocks' shared memory is taken out of it."""


class Latencies(NamedTuple):
    """In clocks. Arithmetic has none here, since the compiler writes its own into the code."""

    # Measured by Luo et al., arXiv 2402.13499, table IV.
    dram: int = 466
    l2: int = 262
    l1: int = 38
    shared: int = 29
    # Assumed.
    special: int = 20  # A special function, a conversion or a special register.
    barrier: int = 20
    l1_backlog: int = 32  # How far ahead of the L1 cache the warps may issue accesses.


# The clocks for which one warp's instruction holds a multiprocessor's pipe.
PIPES = {
    "fma": (0.5, "FADD FFMA FMUL IMAD HADD2 HFMA2 HMUL2 HMNMX2 HSET2 HSETP2"),
    "alu": (
        0.5,
        "BMSK CS2R F2FP FCHK FMNMX FSEL FSET FSETP I2FP IABS IADD3 IMNMX ISETP LEA LOP3 MOV P2R "
        "PLOP3 PRMT R2P SEL SGXT SHF",
    ),
    "xu": (2, "BREV F2F F2I FLO FRND I2F MUFU POPC"),
    "fp64": (1, "DADD DFMA DMUL DSETP"),
    "mma": (2, "HMMA"),
}
_PIPE_OF = {op: (pipe, clocks) for pipe, (clocks, ops) in PIPES.items() for op in ops.split()}


def pipe_of(opcode: str) -> tuple[str | None, float]:
    """The pipe that an instruction holds, if any, and for how many clocks."""
    name, *modifiers = opcode.split(".")
    pipe, clocks = _PIPE_OF.get(name, (None, 0))
    half_depth = "1684" in modifiers or ("1688" in modifiers and "TF32" not in modifiers)
    return pipe, clocks / 2 if half_depth else clocks


def resident_blocks(warps: int, registers: int, shared: int) -> int:
    """How many blocks of so many warps fit on a multiprocessor at once."""
    by_registers = SCHEDULERS * (16384 // (32 * 8 * -(-registers // 8))) // warps
    return min(32, 64 // warps, by_registers, 164 * 1024 // (shared + 1024))


def dram_us(size: float) -> float:
    return size / BYTES_PER_US
