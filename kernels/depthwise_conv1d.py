"""A depthwise convolution with a stride and a dilation of 1. A program has one channel.

The input's gradient is the same convolution of the output's, from the last tap to the first.
"""

import math
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .channelwise.filters import THREADS, Cut, cut, store_vectors
from .channelwise.segments import Rows, add_taps, load_segments, load_shifted, rows
from .channelwise.tiles import Coords, segment_sum
from .common.activation import activate
from .common.launch import ceil_div, count_splits, launch
from .common.memory import block
from .common.partials import add_partials, new_partials

__all__ = ["depthwise_conv1d_backward", "depthwise_conv1d_forward"]

_BLOCK = tl.constexpr(64)  # The taps that are unrolled at a time.
_SUM_THREADS = tl.constexpr(32)


class _Filter(NamedTuple):
    """Tap `k` multiplies `x[w + k - LEFT]`. With a `STEP` of -1, the weights are read backwards."""

    weight: Any
    bias: Any
    CHANNELS: tl.constexpr
    TAPS: tl.constexpr
    LEFT: tl.constexpr
    STEP: tl.constexpr


def _filter(weight: Tensor, bias: Tensor | None, left: int, step: int) -> _Filter:
    channels, _, taps = weight.shape
    return _Filter(weight, bias, *map(tl.constexpr, (channels, taps, left, step)))


@triton.jit
def _coords(row: Cut, segment: tl.tensor, c: tl.tensor, samples: tl.tensor) -> Coords:
    n = segment[:, None] // row.SEGMENTS
    w = (segment[:, None] - n * row.SEGMENTS).to(tl.int32) * row.SEGMENT
    return Coords(n, c, w, n < samples)


@triton.jit(do_not_specialize=["samples"])
def depthwise_kernel(
    x: Rows,
    x_row: Cut,
    conv: _Filter,
    y: Rows,
    y_row: Cut,
    samples: tl.tensor,
    ACTIVATION: tl.constexpr,
) -> None:
    LOOPED: tl.constexpr = (conv.TAPS - 1) // _BLOCK * _BLOCK
    c, item = tl.program_id(0) % conv.CHANNELS, tl.program_id(0) // conv.CHANNELS
    at = _coords(y_row, block(item, THREADS), c, samples)
    weights = conv.weight + c.to(tl.int64) * conv.TAPS + (0 if conv.STEP == 1 else conv.TAPS - 1)
    u = tl.full((THREADS, y_row.SEGMENT), 0, tl.float32)
    if LOOPED > 0:
        for tap in range(0, LOOPED, _BLOCK):
            shifted = load_shifted(x, x_row, at, tap, -conv.LEFT, _BLOCK)
            u = add_taps(u, weights + tap * conv.STEP, shifted, conv.STEP)
    rest = load_shifted(x, x_row, at, 0, LOOPED - conv.LEFT, conv.TAPS - LOOPED)
    u = add_taps(u, weights + LOOPED * conv.STEP, rest, conv.STEP)
    if conv.bias is not None:
        u += tl.load(conv.bias + c)
    store_vectors(y, y_row, at, activate(u, ACTIVATION, y.data.dtype.element_ty)[0])


@triton.jit(do_not_specialize=["samples"])
def depthwise_sums_kernel(
    x: Rows,
    x_row: Cut,
    conv: _Filter,
    dy: Rows,
    y_row: Cut,
    partial_weight: tl.tensor,
    partial_bias: tl.tensor,
    samples: tl.tensor,
    TAPS: tl.constexpr,
) -> None:
    """A program keeps the gradients of one block of a channel's taps, `TAPS` of them."""
    BLOCKS: tl.constexpr = (conv.TAPS + TAPS - 1) // TAPS
    GROUPS: tl.constexpr = conv.CHANNELS * BLOCKS
    group, split = tl.program_id(0) % GROUPS, tl.program_id(0) // GROUPS
    c, first_tap = group // BLOCKS, group % BLOCKS * TAPS
    dbias, dweight = tl.full((_SUM_THREADS, 1), 0, tl.float32), ()  # type: Any, Any
    for _ in tl.static_range(TAPS):
        dweight += (dbias,)
    items = tl.cdiv(samples.to(tl.int64) * y_row.SEGMENTS, _SUM_THREADS).to(tl.int32)
    for item in range(split, items, tl.num_programs(0) // GROUPS):
        own = _coords(y_row, block(item, _SUM_THREADS), c, samples)
        # The last segment ends with its row, or a NaN in x could meet an output that is not there.
        at = Coords(own.n, c, tl.minimum(own.w, y_row.WIDTH - y_row.SEGMENT), own.exists)
        is_own = at.w + tl.arange(0, y_row.SEGMENT)[None, :] >= own.w
        grad = tl.where(is_own, load_segments(dy, y_row, at), 0.0)
        shifted, updated = load_shifted(x, x_row, at, first_tap, -conv.LEFT, TAPS), ()  # type: Any, Any
        for k in tl.static_range(TAPS):
            updated += (dweight[k] + segment_sum(grad * shifted[k]),)
        dweight, dbias = updated, dbias + segment_sum(grad)

    row = split.to(tl.int64) * conv.CHANNELS + c
    tl.store(partial_bias + row, tl.sum(dbias), first_tap == 0)
    for k in tl.static_range(TAPS):
        tap = first_tap + k
        tl.store(partial_weight + row * conv.TAPS + tap, tl.sum(dweight[k]), tap < conv.TAPS)


def _cuts(x: Tensor, y: Tensor) -> tuple[Cut, Cut]:
    shortest = min(x.shape[2], y.shape[2])
    return cut(x.shape[2], shortest), cut(y.shape[2], shortest)


def _convolve(x: Tensor, conv: _Filter, y: Tensor, activation: int) -> None:
    (samples, channels, _), (x_row, y_row) = x.shape, _cuts(x, y)
    items = ceil_div(samples * y_row.SEGMENTS.value, THREADS.value)
    operands = rows(x, x_row), x_row, conv, rows(y, y_row), y_row
    launch(depthwise_kernel, items * channels, *operands, samples, activation)


def depthwise_conv1d_forward(
    x: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: int,
    dilation: int,
    left: int,
    activation: int,
    y: Tensor,
) -> None:
    _convolve(x, _filter(weight, bias, left, 1), y, activation)


def depthwise_conv1d_backward(
    x: Tensor,
    weight: Tensor,
    dy: Tensor,
    stride: int,
    dilation: int,
    left: int,
    dx: Tensor | None,
    dweight: Tensor,
    dbias: Tensor,
) -> None:
    samples, (channels, _, taps) = len(x), weight.shape
    if dx is not None:
        _convolve(dy, _filter(weight, None, taps - 1 - left, -1), dx, 0)
    x_row, y_row = _cuts(x, dy)
    blocks = ceil_div(taps, _BLOCK.value)
    block_taps = taps if blocks == 1 else 8 * ceil_div(taps, 8 * blocks)  # Whole vectors apart.
    groups = channels * ceil_div(taps, block_taps)
    items = ceil_div(samples * y_row.SEGMENTS.value, _SUM_THREADS.value)
    splits = count_splits(x, items, ceil_div(groups, 4))  # It counts on four warps a program.
    partials = new_partials(splits, dweight, dbias)
    # The last segment moves back by a multiple of dy's vector, so x's may be no longer.
    inputs = rows(x, x_row)
    inputs = inputs._replace(VECTOR=tl.constexpr(math.gcd(inputs.VECTOR.value, dy.shape[2])))
    operands = inputs, x_row, _filter(weight, None, left, 1), rows(dy, y_row), y_row
    launch(
        depthwise_sums_kernel, splits * groups, *operands, *partials, samples, block_taps, warps=1
    )
    add_partials(partials, (dweight, dbias))
