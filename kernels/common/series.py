"""Tiles of `[B, L, C]`, for RevIN and the losses.

A tile is `[samples, steps, variables]`. A program owns some series and walks them a small chunk of
steps at a time. Its sums stay in their threads until the end, and a second walk reads from cache.
"""

import functools
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .launch import ceil_div, count_lanes, fit
from .memory import View, block, narrow, view

HALF_OCCUPANCY = 64
"""The register limit that keeps 32 warps on a multiprocessor. Without one, ptxas would spend
registers on starting every load at once."""

_LINE = 32  # float32 values in a cache line


class Tiling(NamedTuple):
    """Triton turns a 1 into a constant, so the loops over chunks vanish if there is one."""

    length: int
    variables: int
    chunks: int
    variable_tiles: int
    SAMPLES: tl.constexpr
    STEPS: tl.constexpr
    VARIABLES: tl.constexpr


class Plan(NamedTuple):
    tiling: Tiling
    warps: int

    def sample_tiles(self, batch: int) -> int:
        return ceil_div(batch, self.tiling.SAMPLES.value)

    def tiles(self, batch: int) -> int:
        return self.sample_tiles(batch) * self.tiling.variable_tiles

    def lanes(self, like: Tensor, items: int, groups: int = 1) -> int:
        """As `count_lanes`, which is for programs of 8 warps. Smaller ones must be more."""
        return min(items, count_lanes(like, items, groups) * max(1, 8 // self.warps))


@functools.lru_cache(maxsize=1024)
def plan_tiles(length: int, variables: int, across: int, warps: int, per_thread: int) -> Plan:
    """Tiles of `across` variables. Short series leave room for more, and for several samples."""
    size = 32 * warps * per_thread
    steps = fit(length, size // fit(variables, across))
    across = fit(variables, size // steps)
    counts = ceil_div(length, steps), ceil_div(variables, across)
    shape = size // (steps * across), steps, across
    return Plan(Tiling(length, variables, *counts, *map(tl.constexpr, shape)), warps)


def _across(x: Tensor) -> int:
    """Variables to a tile, for coalesced loads and for series of any length to fill their tiles."""
    return fit(x.shape[2], 8 if x.stride(1) == 1 else _LINE)


def plan_walk(x: Tensor) -> Plan:
    """For a kernel that sums over each series. A thread takes enough values to repay that."""
    _, length, variables = x.shape
    warps = 8 if length * _across(x) > 6000 else 4
    return plan_tiles(length, variables, _across(x), warps, 4)


def plan_stream(x: Tensor) -> Plan:
    """For one whose chunks are independent."""
    return plan_tiles(x.shape[1], x.shape[2], _across(x), 4, 8)


def series_view(x: Tensor | None) -> Any:
    """A model's number of variables is fixed, so a dense tensor's step can be a constant.

    A thread then keeps one address for all its values of a tile, instead of one for each.
    """
    if x is None or x.stride(1) != x.shape[2]:
        return view(x)
    return View(x, (x.stride(0), tl.constexpr(x.stride(1)), x.stride(2)))


class Series(NamedTuple):
    """The series of one tile: their indices, their place in `[B, 1, C]`, and which exist."""

    b: tl.tensor
    c: tl.tensor
    place: tl.tensor
    exists: tl.tensor


class Chunk(NamedTuple):
    """Its steps are `first + step`. `valid` is the part of `inside` that the mask leaves."""

    first: tl.tensor
    step: tl.tensor
    inside: tl.tensor
    valid: tl.tensor


@triton.jit
def variables_of(tiling: Tiling, variable_tile: tl.tensor) -> tl.tensor:
    return block(variable_tile, tiling.VARIABLES)[None, None, :]


@triton.jit
def series_of(tiling: Tiling, batch: tl.tensor, sample_tile: tl.tensor, c: tl.tensor) -> Series:
    b = block(sample_tile, tiling.SAMPLES)[:, None, None]
    return Series(b, c, b * tiling.variables + c, (b < batch) & (c < tiling.variables))


@triton.jit
def own_series(tiling: Tiling, batch: tl.tensor, tile: tl.tensor) -> Series:
    """Tiles in one flat order, variables fastest."""
    c = variables_of(tiling, tile % tiling.variable_tiles)
    return series_of(tiling, batch, tile // tiling.variable_tiles, c)


@triton.jit
def pointers(x: View, series: Series, chunk: Chunk) -> tl.tensor:
    """Only the last term differs from chunk to chunk, and it is the same for every thread."""
    origin = series.b * x.strides[0] + series.c * x.strides[2]
    return x.data + (origin + chunk.step.to(tl.int64) * x.strides[1]) + chunk.first * x.strides[1]


@triton.jit
def masked(chunk: Chunk, series: Series, mask: View) -> Chunk:
    if mask is not None:
        valid = tl.load(pointers(mask, series, chunk), chunk.inside, 0) != 0
        chunk = Chunk(chunk.first, chunk.step, chunk.inside, valid)
    return chunk


@triton.jit
def chunk_of(
    tiling: Tiling, series: Series, index: tl.tensor, mask: View, WHOLE: tl.constexpr = False
) -> Chunk:
    """`WHOLE` promises that the series do not end in it."""
    first, step = tl.cast(index, tl.int64) * tiling.STEPS, tl.arange(0, tiling.STEPS)[None, :, None]
    left = tiling.STEPS if WHOLE else tl.minimum(tiling.length - first, tiling.STEPS).to(tl.int32)
    inside = series.exists & (step < left)
    return masked(Chunk(first, step, inside, inside), series, mask)


@triton.jit
def own_chunk(
    tiling: Tiling, batch: tl.tensor, item: tl.tensor, mask: View
) -> tuple[Series, Chunk]:
    """The chunks of all tiles in one flat order, for a kernel whose chunks are independent."""
    series = own_series(tiling, batch, item // tiling.chunks)
    return series, chunk_of(tiling, series, item % tiling.chunks, mask)


@triton.jit
def read(x: View, series: Series, chunk: Chunk) -> tl.tensor:
    """0 where not valid: what lies there, NaN included, is never read."""
    return tl.load(pointers(x, series, chunk), chunk.valid, other=0.0).to(tl.float32)


@triton.jit
def write(y: View, series: Series, chunk: Chunk, values: tl.tensor) -> None:
    tl.store(pointers(y, series, chunk), narrow(values, y.data.dtype.element_ty), chunk.inside)


@triton.jit
def zeros(tiling: Tiling, DTYPE: tl.constexpr = tl.float32) -> tl.tensor:
    return tl.full((tiling.SAMPLES, tiling.STEPS, tiling.VARIABLES), 0, DTYPE)


@triton.jit
def over_time(values: tl.tensor) -> tl.tensor:
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def survey(tiling: Tiling, series: Series, mask: View) -> tuple[tl.tensor, tl.tensor]:
    """Each series' number of valid steps, or 1 if it has none, and the last of them, or -1."""
    if mask is None:
        last = tl.full(series.place.shape, -1, tl.int64) + tiling.length
        n = tl.cast(tiling.length, tl.float32)
    else:
        counts, latest = zeros(tiling), zeros(tiling, tl.int32) - 1
        for index in range(tiling.chunks):
            valid = chunk_of(tiling, series, index, mask).valid
            counts += valid.to(tl.float32)
            latest = tl.where(valid, tl.cast(index, tl.int32), latest)
        steps = latest.to(tl.int64) * tiling.STEPS + tl.arange(0, tiling.STEPS)[None, :, None]
        last = tl.maximum(tl.max(steps, 1, keep_dims=True), -1)
        n = tl.maximum(over_time(counts), 1.0)
    return n, last
