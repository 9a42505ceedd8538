"""The host's side of a launch: what the device offers, how many programs to start, and failure."""

import contextlib
import functools
import os
import re
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .internals import INTERPRETED as INTERPRETED
from .internals import InterpreterError

# Enough to hide one program's loads behind another's arithmetic, and few enough that the partial
# sums stay small.
_PROGRAMS_PER_PROCESSOR = 4

# NVIDIA's libraries obey this, whatever torch's flags say.
_TF32_FORBIDDEN = os.environ.get("NVIDIA_TF32_OVERRIDE") == "0"

# Driver errors that surface at a launch, but do not mean that this kernel is unusable.
_RUN_TIME_FAULT = re.compile(r"Triton Error \[.*(out of memory|illegal|assert|captur|launch fail)")


class CompileFailure(Exception):
    """Triton could not build, load or start a kernel."""


class Hardware(NamedTuple):
    processors: int
    architecture: int | str
    """An NVIDIA compute capability such as 80, or an AMD name such as "gfx942"."""
    warp_size: int = 32
    """64 on AMD's Instinct GPUs, but not on its Radeons."""

    @property
    def has_tf32(self) -> bool:
        name = self.architecture
        return name == "gfx942" if isinstance(name, str) else name >= 80


_WITHOUT_A_GPU = Hardware(processors=1, architecture=80)  # The interpreter.


@functools.cache
def hardware(device: torch.device) -> Hardware:
    if device.type != "cuda":
        return _WITHOUT_A_GPU
    gpu = torch.cuda.get_device_properties(device)
    name = gpu.gcnArchName.split(":")[0] if torch.version.hip else 10 * gpu.major + gpu.minor
    return Hardware(gpu.multi_processor_count, name, gpu.warp_size)


def count_splits(like: Tensor, items: int, groups: int = 1) -> int:
    """How many programs share the `items` of each group, on a persistent grid of `groups`."""
    programs = hardware(like.device).processors * _PROGRAMS_PER_PROCESSOR
    return max(1, min(items, programs // groups))


def register_limit(like: Tensor, registers: int) -> dict[str, int]:
    """The launch option that caps a thread's registers. AMD's back end has none."""
    return {} if isinstance(hardware(like.device).architecture, str) else {"maxnreg": registers}


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def fit_pow2(size: int, most: int, least: int = 1) -> int:
    """The power of two that covers `size`, kept between `least` and `most`."""
    return max(least, min(most, 1 << (size - 1).bit_length()))


class Recording(NamedTuple):
    """An entry point's effects, for a replay. It sees only what uses `scratch` and `launch`."""

    scratch: list[Tensor]
    launches: list[tuple[Any, Any, int, tuple[Any, ...], dict[str, Any]]]
    """Each kernel, its compiled form, and its programs, arguments and options."""
    tf32: dict[bool, bool]
    """The results of `allows_tf32`, by its argument."""


class _ThreadState(threading.local):
    recording: Recording | None = None


_current = _ThreadState()


@contextlib.contextmanager
def recording() -> Iterator[Recording]:
    _current.recording = Recording([], [], {})
    try:
        yield _current.recording
    finally:
        _current.recording = None


def allows_tf32(convolution: bool = False) -> bool:
    """torch's flag for matrix products, or for convolutions. Entry points read no other setting."""
    flags: Any = torch.backends
    owner = flags.cudnn.conv if convolution else flags.cuda.matmul
    allowed = owner.fp32_precision == "tf32" and not _TF32_FORBIDDEN
    if _current.recording is not None:
        _current.recording.tf32[convolution] = allowed
    return allowed


def scratch(like: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """An uninitialised dense workspace for one call. A replay would miss any other allocation."""
    memory = like.new_empty(shape, dtype=dtype)
    if _current.recording is not None:
        _current.recording.scratch.append(memory)
    return memory


def launch(kernel: Any, programs: int, *args: Any, warps: int = 4, **options: int) -> None:
    """Start `kernel` on the current device and stream.

    Every grid is flat, because the other axes stop at 65,535. Loads are not pipelined: nearly all
    operands of `tl.dot` are computed, so further stages would only take shared memory.
    """
    try:
        settings = {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True}
        compiled = kernel[(programs,)](*args, **settings, **options)
    except (InterpreterError, MemoryError):
        raise
    except Exception as error:  # The compiler, ptxas, cc and the driver share no narrower class.
        if _RUN_TIME_FAULT.match(str(error)):
            raise
        cause = str(error).strip().rpartition("\n")[2]
        raise CompileFailure(f"{kernel.__name__}: {type(error).__name__}: {cause}") from error
    if _current.recording is not None:
        _current.recording.launches.append((kernel, compiled, programs, args, options))
