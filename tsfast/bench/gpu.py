"""What a fair measurement takes on a GPU: known precision, a cold cache, and CUDA graphs."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._timing import Call


@contextlib.contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    """Sets whether float32 products and convolutions may round to TF32, and restores it.

    torch has two sets of flags, and refuses to read the older if the newer contradicts it.
    """
    flags: Any = torch.backends
    on_gpu = flags.cuda.matmul, flags.cudnn.conv, flags.cudnn.rnn
    newer = [(owner, owner.fp32_precision) for owner in (*on_gpu, flags.mkldnn.matmul)]
    with contextlib.ExitStack() as restore:
        for owner, precision in newer:
            restore.callback(setattr, owner, "fp32_precision", precision)
        with contextlib.suppress(RuntimeError):
            restore.callback(setattr, flags.cudnn, "allow_tf32", flags.cudnn.allow_tf32)
        with contextlib.suppress(RuntimeError):
            previous = torch.get_float32_matmul_precision()
            restore.callback(torch.set_float32_matmul_precision, previous)
        torch.set_float32_matmul_precision("high" if allowed else "highest")
        flags.cudnn.allow_tf32 = allowed
        for owner in on_gpu:
            owner.fp32_precision = "tf32" if allowed else "ieee"
        yield


def is_gpu(device: str) -> bool:
    return device.startswith("cuda")


@functools.cache
def _larger_than_l2(device: str) -> Tensor:
    # AMD's last cache, of up to 256 MB, is not the one that it reports.
    size = max(4 * torch.cuda.get_device_properties(device).L2_cache_size, 2**29)
    return torch.empty(size, dtype=torch.uint8, device=device)


def cold_seconds(call: Call, device: str) -> float:
    """The time of one call on an idle GPU that has none of its data in cache."""
    with torch.cuda.device(device):
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        _larger_than_l2(device).zero_()
        torch.cuda.synchronize()  # Or the host's time would hide behind the flush.
        start.record()
        call()
        end.record()
        torch.cuda.synchronize()
    return start.elapsed_time(end) / 1000


def _captured(call: Call) -> Call:
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):  # Compiling, tuning and first allocations cannot be captured.
        for _ in range(3):
            call()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        call()
    return graph.replay


def as_graphs(calls: Mapping[str, Call], device: str) -> dict[str, Call]:
    """Each call as the replay of a CUDA graph. One that cannot be captured is left out."""
    replays = {}
    with torch.cuda.device(device):
        for name, call in calls.items():
            try:
                replays[name] = _captured(call)
            except RuntimeError as error:
                cause = str(error).partition("\n")[0]
                warnings.warn(f"{name} cannot be captured in a CUDA graph: {cause}", stacklevel=1)
    return replays
