"""A moving average. The kernels see `[B, L, C]` as rows of L steps, padded with zeros.

What the repeated first and last steps add to that is a term of its own.
"""

import triton
import triton.language as tl
from torch import Tensor

from .channelwise.filters import THREADS, Cut, cut, store_vectors
from .channelwise.segments import Rows, load_shifted, rows
from .channelwise.tiles import Coords
from .common.launch import ceil_div, launch
from .common.memory import block

__all__ = ["decompose_backward", "decompose_forward"]


@triton.jit
def _own_segment(row: Cut, batch: tl.tensor, VARIABLES: tl.constexpr) -> Coords:
    """Neighbouring threads have the same steps of neighbouring variables."""
    index = block(tl.program_id(0), THREADS)[:, None]
    b = index // (row.SEGMENTS * VARIABLES)
    within = index - b * (row.SEGMENTS * VARIABLES)
    within = within.to(tl.int32 if row.WIDTH * VARIABLES < 2**30 else tl.int64)
    return Coords(b, within % VARIABLES, within // VARIABLES * row.SEGMENT, b < batch)


@triton.jit
def _repeats(x: Rows, at: Coords, STEP: tl.constexpr, count: tl.tensor) -> tl.tensor:
    """`count` times the series' value at one step, where that count is positive."""
    offset = at.n * x.strides[0] + at.c.to(tl.int64) * x.strides[1]
    value = tl.load(x.data + offset + tl.cast(STEP, tl.int64) * x.strides[2], at.exists, other=0.0)
    return tl.where(count > 0, count.to(tl.float32) * value.to(tl.float32), 0.0)


@triton.jit(do_not_specialize=["batch"])
def decompose_kernel(
    x: Rows,
    remainder: Rows,
    trend: Rows,
    row: Cut,
    batch: tl.tensor,
    VARIABLES: tl.constexpr,
    WINDOW: tl.constexpr,
) -> None:
    BEFORE: tl.constexpr = (WINDOW - 1) // 2
    at = _own_segment(row, batch, VARIABLES)
    t = at.w + tl.arange(0, row.SEGMENT)[None, :]
    shifted = load_shifted(x, row, at, 0, -BEFORE, WINDOW)
    total = _repeats(x, at, 0, BEFORE - t)
    for k in tl.static_range(WINDOW):
        total += shifted[k]
    total += _repeats(x, at, row.WIDTH - 1, t + WINDOW // 2 - (row.WIDTH - 1))
    average = total * (1 / WINDOW)
    store_vectors(trend, row, at, average)
    store_vectors(remainder, row, at, shifted[BEFORE] - average)


@triton.jit(do_not_specialize=["batch"])
def decompose_backward_kernel(
    dremainder: Rows,
    dtrend: Rows,
    dx: Rows,
    row: Cut,
    batch: tl.tensor,
    VARIABLES: tl.constexpr,
    WINDOW: tl.constexpr,
) -> None:
    AFTER: tl.constexpr = WINDOW // 2
    at = _own_segment(row, batch, VARIABLES)
    t = at.w + tl.arange(0, row.SEGMENT)[None, :]
    direct = load_shifted(dremainder, row, at, 0, -AFTER, WINDOW)
    smooth = load_shifted(dtrend, row, at, 0, -AFTER, WINDOW)
    total = tl.full(t.shape, 0, tl.float32)
    to_first, to_last = total, total
    for k in tl.static_range(WINDOW):
        daverage = smooth[k] - direct[k]
        total += daverage
        # How often the window of step `t - AFTER + k` repeats step t, if that is an end.
        to_first += daverage * (WINDOW - 1 - k)
        to_last += daverage * k
    total += tl.where(t == 0, to_first, 0.0) + tl.where(t == row.WIDTH - 1, to_last, 0.0)
    store_vectors(dx, row, at, direct[AFTER] + total * (1 / WINDOW))


def _launch(kernel: triton.JITFunction, window: int, *series: Tensor) -> None:
    batch, length, variables = series[0].shape
    row = cut(length, length)
    programs = ceil_div(batch * row.SEGMENTS.value * variables, THREADS.value)
    launch(kernel, programs, *[_as_rows(one, row) for one in series], row, batch, variables, window)


def _as_rows(series: Tensor, row: Cut) -> Rows:
    """Constant strides let a thread keep one address for all its steps."""
    # A replay could not tell which argument a view is of, if two are one tensor.
    found = rows(series.mT, row)._replace(data=series)
    if not series.is_contiguous():
        return found
    _, length, variables = series.shape
    return found._replace(strides=tuple(map(tl.constexpr, (length * variables, 1, variables))))


def decompose_forward(
    x: Tensor, window: int, alpha: float, remainder: Tensor, trend: Tensor
) -> None:
    _launch(decompose_kernel, window, x, remainder, trend)


def decompose_backward(
    dremainder: Tensor, dtrend: Tensor, window: int, alpha: float, dx: Tensor
) -> None:
    _launch(decompose_backward_kernel, window, dremainder, dtrend, dx)
