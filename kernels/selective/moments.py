"""The residuals' running moments.

Windows overlap, so scattering them would need atomics. Instead a program owns a tile of the table,
looks for the windows that reach it, and adds them in the batch's order.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..common.launch import ceil_div, fit_pow2, launch, register_limit
from ..common.memory import block
from ..common.series import HALF_OCCUPANCY, Chunk, Series, masked, series_view
from .windows import Windows, error_of

_TILE, _STARTS_PER_SCAN = 128, 64  # For one warp, whose search then needs no barrier.


class _Table(NamedTuple):
    num_steps: int
    horizon: int
    variables: int
    STEPS: tl.constexpr
    VARIABLES: tl.constexpr
    STARTS: tl.constexpr


class _Moments(NamedTuple):
    """The mean is the first value plus an offset, so that a large mean costs no precision."""

    n: tl.tensor
    pivot: tl.tensor
    offset: tl.tensor
    squares: tl.tensor


@triton.jit
def _overlap(
    first: tl.tensor, step: tl.tensor, series: Series, windows: Windows, table: _Table
) -> Chunk:
    """The tile as a chunk of a window that reaches it. It may start before the window does."""
    begin = tl.maximum(-first, 0).to(tl.int32)
    end = tl.minimum(table.horizon - first, table.STEPS).to(tl.int32)
    inside = series.exists & (step >= begin) & (step < end)
    return masked(Chunk(first, step, inside, inside), series, windows.mask)


@triton.jit
def _add(seen: _Moments, value: tl.tensor, valid: tl.tensor) -> _Moments:
    """Welford's update."""
    pivot = tl.where(valid & (seen.n == 0), value, seen.pivot)
    n = seen.n + valid.to(tl.float32)
    deviation = tl.where(valid, value - pivot - seen.offset, 0.0)
    shift = deviation / tl.maximum(n, 1.0)
    return _Moments(n, pivot, seen.offset + shift, seen.squares + deviation * (deviation - shift))


@triton.jit
def _merge(cell: tl.tensor, plane: tl.tensor, seen: _Moments) -> None:
    """Cells that no window reached are neither read nor written."""
    reached = seen.n > 0
    n = tl.load(cell, reached, other=0.0)
    mean = tl.load(cell + plane, reached, other=0.0)
    squares = tl.load(cell + 2 * plane, reached, other=0.0)
    weight = tl.where(n > 0, seen.n / tl.maximum(n + seen.n, 1.0), 1.0)
    gap = seen.pivot - mean + seen.offset
    tl.debug_barrier()  # Threads may hold copies of a cell: all must read it before one writes.
    tl.store(cell, n + seen.n, reached)
    tl.store(cell + plane, mean + weight * gap, reached)
    tl.store(cell + 2 * plane, squares + seen.squares + n * weight * gap * gap, reached)


@triton.jit(do_not_specialize=["batch"])
def residual_moments_kernel(
    moments: tl.tensor,
    windows: Windows,
    starts: tl.tensor,
    batch: tl.tensor,
    table: _Table,
    ABSOLUTE: tl.constexpr,
) -> None:
    variable_tiles = tl.cdiv(table.variables, table.VARIABLES)
    top = (tl.program_id(0) // variable_tiles).to(tl.int64) * table.STEPS
    step = tl.arange(0, table.STEPS)[:, None]
    c = block(tl.program_id(0) % variable_tiles, table.VARIABLES)[None, :]
    earliest = tl.maximum(top - table.horizon + 1, 0)
    latest = tl.minimum(top + table.STEPS - 1, table.num_steps - table.horizon)

    zero = tl.full((table.STEPS, table.VARIABLES), 0, tl.float32)
    seen, slots = _Moments(zero, zero, zero, zero), tl.arange(0, table.STARTS)
    for scan in range(tl.cdiv(batch, table.STARTS)):
        first = tl.cast(scan, tl.int64) * table.STARTS
        start = tl.load(starts + first + slots, slots < batch - first, other=-1)
        pending = tl.where((start >= earliest) & (start <= latest), slots, table.STARTS)
        slot = tl.min(pending)
        while slot < table.STARTS:
            series = Series(first + slot, c, c, c < table.variables)
            chunk = _overlap(top - tl.load(starts + series.b), step, series, windows, table)
            residual = -error_of(windows, series, chunk)
            valid = chunk.valid & (tl.abs(residual) < float("inf"))
            seen = _add(seen, tl.abs(residual) if ABSOLUTE else residual, valid)
            pending = tl.where(pending == slot, table.STARTS, pending)
            slot = tl.min(pending)

    plane = tl.cast(table.num_steps, tl.int64) * table.variables
    _merge(moments + (top + step) * table.variables + c, plane, seen)


def selective_moments(
    moments: Tensor,
    prediction: Tensor,
    target: Tensor,
    mask: Tensor | None,
    start: Tensor,
    absolute: bool,
) -> None:
    batch, horizon, variables = prediction.shape
    num_steps, tile_width = moments.shape[1], fit_pow2(variables, 32)
    steps = _TILE // tile_width
    tile = map(tl.constexpr, (steps, tile_width, _STARTS_PER_SCAN))
    programs = ceil_div(num_steps, steps) * ceil_div(variables, tile_width)
    windows = Windows(*map(series_view, (prediction, target, mask)))
    table = _Table(num_steps, horizon, variables, *tile)
    args = moments, windows, start, batch, table, absolute
    limit = register_limit(moments, HALF_OCCUPANCY)
    launch(residual_moments_kernel, programs, *args, warps=1, **limit)
