"""How `tsfast bench` takes a sample: short calls are repeated, and a GPU's cache is cold."""

import gc
import math
import statistics
import time
from collections.abc import Mapping
from typing import Any

import torch

from .._timing import Call, time_in_turns
from . import gpu

_MIN_SAMPLE_SECONDS = 0.004


def _synchronize(device: str) -> None:
    if device != "cpu" and torch.device(device).type != "cpu":
        torch.accelerator.synchronize(device)


def _seconds_each(call: Call, repeats: int, device: str) -> float:
    if gpu.is_gpu(device):
        return statistics.median(gpu.cold_seconds(call, device) for _ in range(min(repeats, 10)))
    _synchronize(device)
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    _synchronize(device)
    return (time.perf_counter() - start) / repeats


def median_ms(calls: Mapping[str, Call], seconds: float, device: str) -> dict[str, float]:
    """Each call's median time, over rounds that last about `seconds` in all."""
    return timings(calls, seconds, device)["ms"]


def timings(calls: Mapping[str, Call], seconds: float, device: str) -> dict[str, Any]:
    """`median_ms` under "ms", and under "noise" each interquartile range over its median."""
    repeats = {}
    for call in calls.values():
        once = _seconds_each(call, 1, device)
        if once < 10 * _MIN_SAMPLE_SECONDS:  # A first call can be many times slower than the rest.
            once = _seconds_each(call, 2, device)
        repeats[call] = math.ceil(_MIN_SAMPLE_SECONDS / once)
    gc.disable()
    try:
        samples = time_in_turns(
            calls, seconds, timer=lambda call: _seconds_each(call, repeats[call], device)
        )
    finally:
        gc.enable()
    return {
        "ms": {name: 1000 * statistics.median(times) for name, times in samples.items()},
        "noise": {name: _spread(times) for name, times in samples.items()},
    }


def _spread(times: list[float]) -> float:
    """Not a standard error: more samples do not make two processes' medians any closer."""
    low, median, high = statistics.quantiles(times, n=4, method="inclusive")
    return (high - low) / median
