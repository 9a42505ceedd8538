"""The running statistics of one or two batch norms, in a single program."""

from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .common.launch import launch
from .common.memory import block, narrow

__all__ = ["running_stats_freeze", "running_stats_update"]

_CHANNELS = 128  # One to a thread, so that no thread holds a copy of what another one writes.


class _Norm(NamedTuple):
    mean: Any
    variance: Any
    statistics: Any
    """Both as `[2, channels]` float32: the frozen ones, or the batch's."""
    channels: int


def _norm(mean: Tensor | None, variance: Tensor | None, statistics: Tensor | None) -> Any:
    return None if mean is None else _Norm(mean, variance, statistics, mean.shape[0])


@triton.jit
def _freeze(norm: _Norm, CHANNELS: tl.constexpr) -> None:
    for index in range(tl.cdiv(norm.channels, CHANNELS)):
        c = block(index, CHANNELS)
        inside = c < norm.channels
        mean, variance = tl.load(norm.mean + c, inside), tl.load(norm.variance + c, inside)
        tl.store(norm.statistics + c, mean.to(tl.float32), inside)
        tl.store(norm.statistics + norm.channels + c, variance.to(tl.float32), inside)


@triton.jit
def running_stats_freeze_kernel(first: _Norm, second: _Norm, CHANNELS: tl.constexpr) -> None:
    _freeze(first, CHANNELS)
    if second is not None:
        _freeze(second, CHANNELS)


@triton.jit
def _move_towards(
    running: tl.tensor, value: tl.tensor, weight: tl.tensor, inside: tl.tensor
) -> None:
    moved = (1 - weight) * tl.load(running, inside, other=0.0).to(tl.float32) + weight * value
    tl.store(running, narrow(moved, running.dtype.element_ty), inside)


@triton.jit
def _update(
    norm: _Norm,
    count: tl.tensor,
    momentum: tl.tensor,
    correction: tl.tensor,
    CHANNELS: tl.constexpr,
) -> None:
    weight = tl.cast(momentum, tl.float32)
    if count is not None:
        batches = tl.load(count) + 1
        tl.debug_barrier()  # Every thread reads the count before one writes it.
        tl.store(count, batches)
        weight = tl.where(weight < 0, tl.div_rn(1.0, batches.to(tl.float32)), weight)
    for index in range(tl.cdiv(norm.channels, CHANNELS)):
        c = block(index, CHANNELS)
        inside = c < norm.channels
        mean = tl.load(norm.statistics + c, inside, other=0.0)
        variance = tl.load(norm.statistics + norm.channels + c, inside, other=0.0)
        _move_towards(norm.mean + c, mean, weight, inside)
        _move_towards(norm.variance + c, variance * correction, weight, inside)


@triton.jit
def running_stats_update_kernel(
    first: _Norm,
    count1: tl.tensor,
    momentum1: tl.tensor,
    second: _Norm,
    count2: tl.tensor,
    momentum2: tl.tensor,
    correction: tl.tensor,
    CHANNELS: tl.constexpr,
) -> None:
    _update(first, count1, momentum1, correction, CHANNELS)
    if second is not None:
        tl.debug_barrier()  # The norms may share their state.
        _update(second, count2, momentum2, correction, CHANNELS)


def running_stats_freeze(
    mean1: Tensor,
    variance1: Tensor,
    mean2: Tensor | None,
    variance2: Tensor | None,
    frozen1: Tensor,
    frozen2: Tensor | None,
) -> None:
    norms = _norm(mean1, variance1, frozen1), _norm(mean2, variance2, frozen2)
    launch(running_stats_freeze_kernel, 1, *norms, _CHANNELS)


def running_stats_update(
    batch1: Tensor,
    mean1: Tensor,
    variance1: Tensor,
    count1: Tensor | None,
    momentum1: float,
    batch2: Tensor | None,
    mean2: Tensor | None,
    variance2: Tensor | None,
    count2: Tensor | None,
    momentum2: float,
    correction: float,
) -> None:
    first = _norm(mean1, variance1, batch1), count1, float(momentum1)
    second = _norm(mean2, variance2, batch2), count2, float(momentum2)
    launch(running_stats_update_kernel, 1, *first, *second, float(correction), _CHANNELS)
