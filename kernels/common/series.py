"""Tiles of `[B, L, C]`, for RevIN and the losses.

A tile is `[samples, steps, variables]`. A program owns some series and loops over them, a *chunk*
of steps at a time. Its sums stay in registers until the end, and later passes hit the cache.
"""

import functools
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from .launch import ceil_div, count_splits, fit_pow2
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


class LaunchConfig(NamedTuple):
    tiling: Tiling
    warps: int

    def sample_tiles(self, batch: int) -> int:
        return ceil_div(batch, self.tiling.SAMPLES.value)

    def tiles(self, batch: int) -> int:
        return self.sample_tiles(batch) * self.tiling.variable_tiles

    def splits(self, like: Tensor, items: int, groups: int = 1) -> int:
        """As `count_splits`, which assumes 8 warps. Smaller programs take more splits."""
        return min(items, count_splits(like, items, groups) * max(1, 8 // self.warps))


@functools.lru_cache(maxsize=1024)
def tiled(length: int, variables: int, width: int, warps: int, per_thread: int) -> LaunchConfig:
    """Tiles of `width` variables. Short series leave room for more, and for several samples."""
    size = 32 * warps * per_thread
    steps = fit_pow2(length, size // fit_pow2(variables, width))
    width = fit_pow2(variables, size // steps)
    counts = ceil_div(length, steps), ceil_div(variables, width)
    shape = size // (steps * width), steps, width
    return LaunchConfig(Tiling(length, variables, *counts, *map(tl.constexpr, shape)), warps)


def _tile_width(x: Tensor) -> int:
    """Variables to a tile, for coalesced loads and for series of any length to fill their tiles."""
    return fit_pow2(x.shape[2], 8 if x.stride(1) == 1 else _LINE)


def reduction_config(x: Tensor) -> LaunchConfig:
    """For a kernel that sums over each series. A thread's values amortise the reduction."""
    _, length, variables = x.shape
    warps = 8 if length * _tile_width(x) > 6000 else 4
    return tiled(length, variables, _tile_width(x), warps, 4)


def elementwise_config(x: Tensor) -> LaunchConfig:
    """For a kernel whose chunks are independent."""
    return tiled(x.shape[1], x.shape[2], _tile_width(x), 4, 8)


def series_view(x: Tensor | None) -> Any:
    """A model's number of variables is fixed, so a dense tensor's step can be a constant.

    A thread then keeps one address for all its values of a tile, instead of one for each.
    """
    if x is None or x.stride(1) != x.shape[2]:
        return view(x)
    return View(x, (x.stride(0), tl.constexpr(x.stride(1)), x.stride(2)))


class Series(NamedTuple):
    """The series of one tile: their indices, their offset in `[B, 1, C]`, and which exist."""

    b: tl.tensor
    c: tl.tensor
    flat: tl.tensor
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
    """`WHOLE` promises that the chunk lies before the series' end."""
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
def count_valid(tiling: Tiling, series: Series, mask: View) -> tuple[tl.tensor, tl.tensor]:
    """Each series' number of valid steps, or 1 if it has none, and the last of them, or -1."""
    if mask is None:
        last = tl.full(series.flat.shape, -1, tl.int64) + tiling.length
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
